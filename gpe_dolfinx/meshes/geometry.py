"""Where cells lie: each is an affine image of the reference cell, or bulges from one."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import basix
import dolfinx
import numpy as np

from gpe_dolfinx.meshes.cells import CELL_TYPES, barycentric

Array = np.ndarray

_ROUNDING = 1e-14  # of a coordinate


@cache
def equispaced(dim: int, order: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, CELL_TYPES[dim], order, variant)


def order_of(dim: int, nodes: int) -> int | None:
    """Of a simplex with so many nodes. None if some are left out."""
    order = next(k for k in count(1) if math.comb(dim + k, dim) >= nodes)
    return order if math.comb(dim + order, dim) == nodes else None


def bulges_of(nodes: Array) -> Array:
    """How far the nodes (cell, node, axis), in Basix's order, are from those of straight cells."""
    dim = nodes.shape[2]
    reference = equispaced(dim, order_of(dim, nodes.shape[1])).points
    return nodes - barycentric(reference) @ nodes[:, : dim + 1]


@dataclass(frozen=True)
class Geometry:
    vertices: Array  # (vertex, axis)
    cell_vertices: Array
    curved: Array  # the numbers of those cells, rising
    bulges: Array  # (curved cell, equispaced node, axis)

    @classmethod
    def straight(cls, vertices: Array, cell_vertices: Array) -> "Geometry":
        dim = vertices.shape[1]
        return cls(vertices, cell_vertices, np.empty(0, dtype=int), np.empty((0, dim + 1, dim)))

    @classmethod
    def through(cls, points: Array, cells: Array, to_equispaced: Array | None = None) -> "Geometry":
        """Of cells of any order, whose nodes are equispaced or are made so by this matrix."""
        corners = np.ascontiguousarray(cells[:, : points.shape[1] + 1])
        if cells.shape == corners.shape:
            return cls.straight(points, corners)
        nodes = points[cells] if to_equispaced is None else to_equispaced @ points[cells]
        bulges = bulges_of(nodes)
        noise = _ROUNDING * np.abs(nodes).max(axis=(1, 2))
        curved = np.flatnonzero(np.abs(bulges).max(axis=(1, 2)) > noise)
        return cls(points, corners, curved, bulges[curved])

    @classmethod
    def of(cls, mesh: dolfinx.mesh.Mesh) -> "Geometry":
        """Of this rank's own cells."""
        dim, shape = mesh.topology.dim, mesh.ufl_domain().ufl_coordinate_element()
        cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
        table = shape.basix_element.tabulate(0, equispaced(dim, shape.degree).points)[0, ..., 0]
        return cls.through(mesh.geometry.x[:, :dim].copy(), cells.copy(), table)

    @classmethod
    def joined(cls, dim: int, parts: list["Geometry"]) -> "Geometry":
        whole = cls.straight(np.empty((0, dim)), np.empty((0, dim + 1), dtype=int))
        for part in parts:
            whole = cls(
                np.vstack([whole.vertices, part.vertices]),
                np.vstack([whole.cell_vertices, part.cell_vertices + len(whole.vertices)]),
                np.r_[whole.curved, part.curved + len(whole.cell_vertices)],
                np.vstack([whole.bulges.reshape(-1, *part.bulges.shape[1:]), part.bulges]),
            )
        return whole

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    @property
    def order(self) -> int:
        return order_of(self.dim, self.bulges.shape[1]) or 1

    def _table(self, reference: Array, derivatives: int) -> Array:
        shape = equispaced(self.dim, self.order)
        return shape.tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]

    def curved_among(self, cells: slice | Array) -> tuple[Array, Array]:
        """Where the curved ones stand among these cells, and where in `curved`."""
        if not len(self.curved):
            return self.curved, self.curved
        if isinstance(cells, slice):
            cells = np.arange(*cells.indices(len(self.cell_vertices)))
        found = np.minimum(np.searchsorted(self.curved, cells), len(self.curved) - 1)
        rows = np.flatnonzero(self.curved[found] == cells)
        return rows, found[rows]

    def edges(self, cells: slice | Array) -> Array:
        """(cell, edge, axis), from the first corner to the others."""
        corners = self.vertices[self.cell_vertices[cells]]
        return corners[:, 1:] - corners[:, :1]

    def points(self, cells: slice | Array, reference: Array) -> Array:
        """(axis, cell, reference point)."""
        corners = self.vertices.take(self.cell_vertices[cells], axis=0)
        points = corners.transpose(2, 0, 1).copy() @ barycentric(reference).T
        rows, found = self.curved_among(cells)
        if len(rows):
            points[:, rows] += (
                self.bulges[found].transpose(2, 0, 1) @ self._table(reference, 0)[0].T
            )
        return points

    def tangents(self, found: slice | Array, reference: Array) -> Array:
        """`edges` at points within these of the curved cells: (cell, point, edge, axis)."""
        slopes = self._table(reference, 1)[1:].transpose(1, 0, 2)
        return self.edges(self.curved[found])[:, None] + slopes @ self.bulges[found][:, None]

    def unbent(self, found: Array, straight: Array) -> Array:
        """The reference coordinates in curved cells of points that have these in the straight ones.

        By Newton's method, with NaN where it fails, as it may outside the cell.
        """
        bulges = self.bulges[found] @ np.linalg.inv(self.edges(self.curved[found]))
        reference = straight
        for _ in range(30):
            bent = np.einsum("dna,nai->ndi", self._table(reference, 1), bulges)
            miss = reference + bent[:, 0] - straight
            is_found = np.abs(miss).max(axis=1, initial=0) < 1e-13
            if is_found.all():
                break
            slopes = np.eye(self.dim) + bent[:, 1:].transpose(0, 2, 1)
            slopes[np.abs(np.linalg.det(slopes)) < 1e-9] = np.eye(self.dim)
            step = np.linalg.solve(slopes, miss[..., None])[..., 0]
            reference = np.clip(reference - step, -0.25, 1.25)
        return np.where(is_found[:, None], reference, np.nan)
