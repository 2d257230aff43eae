"""The values of a distributed finite element function at arbitrary points."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np

from gpe_dolfinx.fem.element import Element
from gpe_dolfinx.fem.space import CHUNK, Space
from gpe_dolfinx.meshes.box_layout import BoxLayout
from gpe_dolfinx.meshes.cells import affine_domain, barycentric, cube_simplices
from gpe_dolfinx.runtime.parallel import exchange

Array = np.ndarray
# Gives the cell (-1 for none) and the reference coordinates of points (n, dim).
type Locator = Callable[[Array], tuple[Array, Array]]

# How far outside a cell a point may lie, in units of the cell.
_SLACK = 1e-8


def _box_locator(layout: BoxLayout) -> Locator:
    dim, cubes = layout.box.dim, np.array(layout.cubes)
    strides = np.cumprod([1, *cubes[:-1]])
    # A cube's simplex is told by the order of the point's coordinates in the cube.
    digits = dim ** np.arange(dim)
    orders = np.diff(cube_simplices(dim), axis=1).argmax(axis=2)
    simplex_of = np.zeros(dim**dim, dtype=int)
    simplex_of[orders @ digits] = np.arange(len(orders))

    def locate(points: Array) -> tuple[Array, Array]:
        scaled = (points - layout.vertices[0]) / layout.widths
        cube = np.clip(np.floor(scaled), 0, cubes - 1).astype(int)
        inside = scaled - cube
        is_within = (np.abs(inside - 0.5) <= 0.5 + _SLACK).all(axis=1)
        if layout.tiling.is_tensor:
            return np.where(is_within, cube @ strides, -1), inside
        order = np.argsort(-inside, axis=1)
        reference = -np.diff(np.take_along_axis(inside, order, axis=1), axis=1, append=0)
        cells = cube @ strides * len(orders) + simplex_of[order @ digits]
        return np.where(is_within, cells, -1), reference

    return locate


def mesh_locator(vertices: Array, cell_vertices: Array) -> Locator:
    """Finds points among any set of simplices."""
    dim = vertices.shape[1]
    if not len(cell_vertices):
        return lambda points: (np.full(len(points), -1), points)
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cell_vertices, affine_domain(dim), vertices)
    tree = dolfinx.geometry.bb_tree(mesh, dim, padding=1e-10 * np.ptp(vertices, axis=0).max())
    numbers = np.array(mesh.topology.original_cell_index)
    origins = vertices[cell_vertices[:, 0]]
    inverses = np.linalg.inv(vertices[cell_vertices[:, 1:]] - origins[:, None])

    def locate(points: Array) -> tuple[Array, Array]:
        padded = np.pad(points, ((0, 0), (0, 3 - dim)))
        candidates = dolfinx.geometry.compute_collisions_points(tree, padded)
        asked = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        tried = numbers[candidates.array]
        tried_reference = np.einsum("ni,nij->nj", points[asked] - origins[tried], inverses[tried])
        hit = barycentric(tried_reference).min(axis=1) >= -_SLACK
        cells, reference = np.full(len(points), -1), np.zeros_like(points)
        cells[asked[hit]], reference[asked[hit]] = tried[hit], tried_reference[hit]
        return cells, reference

    return locate


class Evaluator:
    """Sends each point to the ranks whose bounding box holds it. Outside, the value is NaN."""

    def __init__(
        self, comm: MPI.Comm, element: Element, vertices: Array, cell_nodes: Array, locate: Locator
    ) -> None:
        self._comm, self._element = comm, element
        self._cell_nodes, self._locate = cell_nodes, locate
        low, high = vertices.min(axis=0, initial=np.inf), vertices.max(axis=0, initial=-np.inf)
        margin = _SLACK * np.maximum(high - low, 0)
        self._boxes = comm.allgather((low - margin, high + margin))
        self.periods: dict[int, tuple[float, float]] = {}

    @classmethod
    def of(cls, space: Space) -> "Evaluator":
        if not isinstance(space.layout, BoxLayout):
            locate = mesh_locator(space.vertices, space.cell_vertices)
            return cls(space.comm, space.element, space.vertices, space.cell_nodes, locate)
        box, locate = space.layout.box, _box_locator(space.layout)
        evaluator = cls(space.comm, space.element, space.vertices, space.cell_nodes, locate)
        for axis, kind in enumerate(box.boundary):
            if kind == "periodic":
                evaluator.periods[axis] = box.bounds[axis]
        return evaluator

    def __call__(self, values: Array, x: Array) -> Array:
        """The function with nodal `values` at points (dim, n). Each rank asks for its own."""
        result = np.full(x.shape[1], complex(np.nan, np.nan))
        for start in range(0, self._comm.allreduce(len(result), MPI.MAX), CHUNK):
            points = x[:, start : start + CHUNK].T.copy()
            for axis, (low, high) in self.periods.items():
                points[:, axis] = low + (points[:, axis] - low) % (high - low)
            held = [
                np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
                for low, high in self._boxes
            ]
            questions = exchange(self._comm, [points[indices] for indices in held])
            answers = exchange(self._comm, [self._here(values, asked) for asked in questions])
            for indices, answer in zip(held, answers, strict=True):
                found = ~np.isnan(answer)
                result[start + indices[found]] = answer[found]
        return result

    def _here(self, values: Array, points: Array) -> Array:
        result = np.full(len(points), np.nan, dtype=complex)
        if len(points):
            cells, reference = self._locate(points)
            if (found := cells >= 0).any():
                nodal = values[self._cell_nodes[cells[found]]]
                result[found] = self._element.evaluate(nodal, reference[found])
        return result


def transfer(evaluate: Callable[[Array], Array], target: Space) -> Array:
    """Nodal values on `target` of a function from another mesh: zero where that has none."""
    values = np.zeros(target.size, dtype=complex)
    values[: target.owned] = evaluate(target.coordinates()[: target.owned].T)
    values[np.isnan(values)] = 0
    target.halo.update(values)
    return values
