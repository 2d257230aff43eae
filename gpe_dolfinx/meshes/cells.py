"""The shapes of cells."""

import itertools
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

CELL_TYPES = {
    1: basix.CellType.interval,
    2: basix.CellType.triangle,
    3: basix.CellType.tetrahedron,
}


CUBE_TYPES = {
    1: basix.CellType.interval,
    2: basix.CellType.quadrilateral,
    3: basix.CellType.hexahedron,
}


@dataclass(frozen=True)
class Tiling:
    """How an element fills each cube of a box. The arrays are indexed (cell, point, axis)."""

    corners: np.ndarray  # the origin and the ends of the reference axes
    vertices: np.ndarray
    nodes: np.ndarray  # as indices into `line`
    line: np.ndarray  # where the nodes lie along an edge of length one
    is_tensor: bool = False

    @property
    def degree(self) -> int:
        return len(self.line) - 1


def cube_simplices(dim: int) -> np.ndarray:
    """The corners (simplex, corner, axis) of the simplices around a unit cube's diagonal."""
    steps = np.eye(dim, dtype=int)
    paths = [steps[list(order)].cumsum(axis=0) for order in itertools.permutations(range(dim))]
    return np.pad(paths, ((0, 0), (1, 0), (0, 0)))


def barycentric(points: np.ndarray) -> np.ndarray:
    """The weights (..., dim + 1) of the corners at reference points (..., dim)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def affine_domain(dim: int, is_tensor: bool = False) -> ufl.Mesh:
    cell = (CUBE_TYPES if is_tensor else CELL_TYPES)[dim]
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))


def simplex_domain(dim: int, order: int) -> ufl.Mesh:
    """With equispaced nodes, as files have them."""
    if order == 1:
        return affine_domain(dim)
    variant = basix.LagrangeVariant.equispaced
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], order, variant, shape=(dim,)))
