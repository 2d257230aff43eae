"""From the contents of a file to a clean mesh of first-order simplices, on one rank."""

from dataclasses import dataclass

import numpy as np

from gpe_dolfinx.meshes.checks import (
    HIGHER_ORDER_ADVICE,
    require_simplices,
)
from gpe_dolfinx.meshes.formats.contents import Block, Contents
from gpe_dolfinx.meshes.formats.overlaps import check_overlaps, row_keys
from gpe_dolfinx.runtime.errors import InputError

_MIDPOINT_EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]  # in VTK's order
_ROUNDING = 1e-7  # relative; files may hold single-precision coordinates
_ONLY_BOUNDARY_ADVICE = (
    "Gmsh saves only the elements in physical groups, if there are any: add a Physical Surface "
    "(2D) or Physical Volume (3D), and mesh with `gmsh -2` or `gmsh -3`."
)


@dataclass(frozen=True)
class Simplices:
    """Distinct cells, the points that they use, and the groups of facets by number."""

    points: np.ndarray
    cells: np.ndarray
    facet_groups: dict[int, np.ndarray]  # a vertex that no cell uses is -1


def simplices_of(contents: Contents) -> Simplices:
    """Keep the cells of the highest dimension, in the order of the file."""
    blocks = [block for block in contents.blocks if len(block.nodes) and block.dim]
    if not blocks:
        raise InputError(f"it has no cells. {_ONLY_BOUNDARY_ADVICE}")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise InputError("an element refers to a node that is not in the file.")
    dim = max(block.dim for block in blocks)
    cell_blocks = [block for block in blocks if block.dim == dim]
    require_simplices({block.shape for block in cell_blocks})
    cells = _distinct(np.concatenate([_corners(block, contents.points) for block in cell_blocks]))

    used = np.zeros(len(contents.points), dtype=bool)
    used[cells] = True
    renumbered = np.where(used, np.cumsum(used) - 1, -1)
    points, cells = _flattened(contents.points[used], dim, contents.model_dim), renumbered[cells]
    check_overlaps(points, cells)

    parts: dict[int, list[np.ndarray]] = {}
    for block in contents.blocks:
        if block.dim == dim - 1:
            for number, rows in block.groups.items():
                parts.setdefault(number, []).append(renumbered[block.nodes[rows, :dim]])
    groups = {number: _distinct(np.concatenate(facets)) for number, facets in parts.items()}
    return Simplices(points, cells, groups)


def _corners(block: Block, points: np.ndarray) -> np.ndarray:
    """The vertices of cells that are of first order, or of second order with straight sides."""
    corners, others = np.hsplit(block.nodes, [block.dim + 1])
    if others.shape[1] not in (0, block.dim * (block.dim + 1) // 2):
        raise InputError(f"it has cells of order 3 or higher. {HIGHER_ORDER_ADVICE}")
    for middle, (first, second) in zip(others.T, _MIDPOINT_EDGES, strict=False):
        start, end = points[corners[:, first]], points[corners[:, second]]
        if np.abs(points[middle] - (start + end) / 2).max() > _ROUNDING * np.abs(start).max():
            raise InputError(f"it has curved second-order cells. {HIGHER_ORDER_ADVICE}")
    return corners


def _flattened(points: np.ndarray, dim: int, model_dim: int) -> np.ndarray:
    """Drop the coordinates beyond `dim`, which must be constant."""
    extent = np.ptp(points, axis=0)
    if model_dim > dim or np.any(extent[dim:] > _ROUNDING * extent.max()):
        found = (
            "lines, but is not an interval on the x axis"
            if dim == 1
            else "a surface in 3D, not a region of a plane z = constant"
        )
        raise InputError(
            f"it holds only {found}. Are these only boundary elements? {_ONLY_BOUNDARY_ADVICE}"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=np.float64)


def _distinct(elements: np.ndarray) -> np.ndarray:
    """Each element once: format 2.2 repeats it for every group that it is in."""
    _, first = np.unique(row_keys(np.sort(elements, axis=1)), return_index=True)
    return elements[np.sort(first)]
