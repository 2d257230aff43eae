"""The reference simplex: Lagrange basis, quadrature and subdivision."""

import itertools
from functools import cache, cached_property

import basix
import numpy as np

CELL_TYPES = {
    1: basix.CellType.interval,
    2: basix.CellType.triangle,
    3: basix.CellType.tetrahedron,
}


def cube_simplices(dim: int) -> np.ndarray:
    """The corners (simplex, corner, axis) of the simplices around a unit cube's diagonal."""
    steps = np.eye(dim, dtype=int)
    paths = [steps[list(order)].cumsum(axis=0) for order in itertools.permutations(range(dim))]
    return np.pad(paths, ((0, 0), (1, 0), (0, 0)))


def barycentric(points: np.ndarray) -> np.ndarray:
    """The weights (..., dim + 1) of the corners at reference points (..., dim)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and positive weights that sum to one. Checkpoints depend on this choice of rule."""
    is_tabulated = dim == 2 or (dim == 3 and degree <= 15)
    rule = "xiao_gimbutas" if is_tabulated else "gauss_jacobi"
    points, weights = basix.make_quadrature(CELL_TYPES[dim], degree, basix.QuadratureType[rule])
    return points, weights / weights.sum()


class Element:
    """Lagrange polynomials of degree k on equispaced nodes, with a rule exact for degree 4k."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self.basix = basix.create_element(
            basix.ElementFamily.P, CELL_TYPES[dim], degree, basix.LagrangeVariant.equispaced
        )
        self.nodes = self.basix.points
        self.points, self.weights = quadrature(dim, 4 * degree)
        self.basis, self.derivatives = self.tabulate(self.points)
        # Matrices are symmetric or antisymmetric, so only the pairs a ≤ b are integrated.
        self.pairs = np.triu_indices(len(self.nodes))
        self.mass_table = self.pair_table(self.basis, self.basis)

    def tabulate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis (point, node) and its derivatives (axis, point, node)."""
        table = self.basix.tabulate(1, np.ascontiguousarray(points))[..., 0]
        return np.ascontiguousarray(table[0]), np.ascontiguousarray(table[1:])

    def pair_table(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """weight · left[a] · right[b] for each (quadrature point, pair)."""
        a, b = self.pairs
        return np.ascontiguousarray(self.weights[:, None] * left[:, a] * right[:, b])

    @cached_property
    def sub_simplices(self) -> np.ndarray:
        """The nodes of the degree**dim linear simplices that fill the cell."""
        # In these coordinates the cell is one of a cube's simplices, and so are its parts.
        sheared = np.rint(self.degree * self.nodes[:, ::-1].cumsum(axis=1)).astype(int)
        number = {tuple(node): index for index, node in enumerate(sheared)}
        parts = (
            [number.get(tuple(corner + origin), -1) for corner in simplex]
            for origin in itertools.product(range(self.degree), repeat=self.dim)
            for simplex in cube_simplices(self.dim)
        )
        return np.array([part for part in parts if -1 not in part], dtype=np.int32)


element = cache(Element)
