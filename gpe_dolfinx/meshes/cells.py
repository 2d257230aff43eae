"""The shapes of cells."""

import itertools

import basix.ufl
import numpy as np
import ufl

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


def affine_domain(dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))
