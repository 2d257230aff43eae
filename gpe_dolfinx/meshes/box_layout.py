"""A box cut into blocks. Each rank builds only its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from gpe_dolfinx.meshes.blocks import Blocks
from gpe_dolfinx.meshes.cells import Tiling, affine_domain
from gpe_dolfinx.meshes.geometry import Geometry
from gpe_dolfinx.meshes.layout import Layout, outer_facets, staying
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.runtime.parallel import first_row

Array = np.ndarray


@dataclass(frozen=True)
class Lattice:
    """The nodes of a box, which form a grid. A rank's are numbered with x running fastest."""

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]  # a periodic axis omits its last plane
    periodic: tuple[bool, ...]
    spacing: tuple[float, ...]  # on average
    owned: tuple[range, ...]  # by this rank, along each axis


def _number_cells(cubes: Sequence[int], shape: Sequence[int], offsets: Array, stride: int) -> Array:
    """Grid numbers of the points `offsets` (cell, point, axis) in each cube, wrapping round."""
    numbers = np.zeros(offsets.shape[:2], dtype=np.int32)
    for axis, count in enumerate(cubes):
        unit, within = math.prod(shape[:axis]), offsets[..., axis].astype(np.int32)
        # Whole layers at once, of which only the last can wrap round.
        last = numbers + unit * ((stride * (count - 1) + within) % shape[axis])
        numbers = np.add.outer(
            np.arange(count, dtype=np.int32) * (stride * unit), numbers + unit * within
        )
        numbers[-1] = last
    return numbers.reshape(-1, offsets.shape[1])


def _flat(indices: Sequence[range], shape: Sequence[int]) -> Array:
    """The numbers in a grid of this shape of the points of a block."""
    strides = np.cumprod([1, *shape[:-1]])
    lines = np.ix_(
        *(
            stride * np.array(line)
            for stride, line in zip(strides[::-1], indices[::-1], strict=True)
        )
    )
    return np.ravel(sum(lines))


def _grid(lines: Sequence[Array]) -> Array:
    points = np.empty((*map(len, lines[::-1]), len(lines)))
    for axis, line in enumerate(lines):
        points[..., axis] = line.reshape((-1,) + (1,) * axis)
    return points.reshape(-1, len(lines))


class BoxLayout(Layout):
    """A rank owns its block's nodes but for the upper faces, which are ghosts or wrap round."""

    def __init__(self, box: Box, tiling: Tiling, comm: MPI.Comm) -> None:
        self.comm, self.box, self.tiling, degree = comm, box, tiling, tiling.degree
        self.blocks = Blocks(box.cells, degree, comm.size)
        self.block = self.blocks.cells(comm.rank)
        self.cubes = tuple(map(len, self.block))
        self.widths = np.diff(box.bounds).ravel() / box.cells
        periodic = tuple(kind == "periodic" for kind in box.boundary)
        shape = tuple(
            degree * n + (not closed) for n, closed in zip(box.cells, periodic, strict=True)
        )
        # The first node of each block along each axis, and the end.
        self._starts = [
            np.r_[degree * b[:-1], n] for b, n in zip(self.blocks.borders, shape, strict=True)
        ]
        spacing = tuple((self.widths / degree).tolist())
        self.lattice = Lattice(box.bounds, shape, periodic, spacing, self.owned_by(comm.rank))
        self._number_nodes()

        self.edges = tiling.corners[:, 1:] * self.widths
        corner_shape = tuple(count + 1 for count in self.cubes)
        self.vertices = _grid([self._line(axis, np.array([0.0])) for axis in range(box.dim)])
        self.cell_vertices = _number_cells(self.cubes, corner_shape, tiling.corners, 1)
        self.geometry = Geometry.straight(self.vertices, self.cell_vertices)
        self.cell_nodes = self.cell_vertices
        is_same = np.array_equal(tiling.nodes, tiling.corners) and self._local_shape == corner_shape
        if self._numbers is not None or not is_same:
            self.cell_nodes = _number_cells(self.cubes, self._local_shape, tiling.nodes, degree)
        if self._numbers is not None:
            self.cell_nodes = self._numbers[self.cell_nodes]

    def owned_by(self, rank: int) -> tuple[range, ...]:
        pairs = zip(self._starts, self.blocks.place(rank), strict=True)
        return tuple(range(*starts[k : k + 2].tolist()) for starts, k in pairs)

    def _number_nodes(self) -> None:
        lattice, dim = self.lattice, self.box.dim
        self._local_shape = tuple(
            self.tiling.degree * cubes + (not closed or count > 1)
            for cubes, closed, count in zip(
                self.cubes, lattice.periodic, self.blocks.counts, strict=True
            )
        )
        is_ghost = np.ones(self._local_shape[::-1], dtype=bool)
        is_ghost[tuple(slice(len(line)) for line in lattice.owned[::-1])] = False
        ghosts, owned = np.flatnonzero(is_ghost), math.prod(map(len, lattice.owned))
        self._numbers = None  # of the local grid's points, unless the ghosts come last anyway
        if ghosts.size and ghosts[0] < owned:
            self._numbers = (np.cumsum(~is_ghost.ravel()) - 1).astype(np.int32)
            self._numbers[ghosts] = owned + np.arange(len(ghosts))

        local = np.unravel_index(ghosts, self._local_shape, order="F")
        places, within, stride = [], 0, 1
        for axis, starts in enumerate(self._starts):
            index = (lattice.owned[axis].start + local[axis]) % lattice.shape[axis]
            places.append(place := np.searchsorted(starts, index, side="right") - 1)
            within, stride = (
                within + stride * (index - starts[place]),
                stride * np.diff(starts)[place],
            )
        owners, firsts = self.blocks.rank(places), np.cumsum([0, *self.comm.allgather(owned)])
        numbers = firsts[owners] + within
        self.index_map = dolfinx.common.IndexMap(
            self.comm, owned, numbers, owners.astype(np.int32), 1
        )

        on_wall = np.zeros_like(is_ghost)
        for axis in (a for a in range(dim) if self.box.boundary[a] == "dirichlet"):
            index = lattice.owned[axis].start + np.arange(self._local_shape[axis])
            on_wall.T.swapaxes(0, axis)[(index == 0) | (index == lattice.shape[axis] - 1)] = True
        fixed = np.flatnonzero(on_wall)
        self.fixed = fixed if self._numbers is None else np.sort(self._numbers[fixed]).astype(int)

    def _line(self, axis: int, within: Array) -> Array:
        """The positions of these points of each of the block's cells, and of its upper end."""
        (low, high), cells = self.box.bounds[axis], self.block[axis]
        places = np.r_[np.add.outer(cells, within).ravel(), cells.stop]
        return low + (high - low) * (places / self.box.cells[axis])

    def node_line(self, axis: int) -> Array:
        return self._line(axis, self.tiling.line[:-1])[: self._local_shape[axis]]

    def coordinates(self) -> Array:
        if self.cell_nodes is self.cell_vertices:
            return self.vertices
        points = _grid([self.node_line(axis) for axis in range(self.box.dim)])
        if self._numbers is not None:
            points[self._numbers] = points.copy()
        return points

    def closed_block(self, values: Array) -> Array:
        """Nodal values as an array [z, y, x] over the block, with all its faces."""
        block = (values if self._numbers is None else values[self._numbers]).reshape(
            self._local_shape[::-1]
        )
        missing = self.tiling.degree * np.array(self.cubes) + 1 - self._local_shape
        return np.pad(block, [(0, n) for n in missing[::-1]], "wrap") if missing.any() else block

    def gathered(self, values: Array) -> Array:
        """Nodal values as an array [z, y, x] over the whole box, on every rank."""
        if values.ndim > 1:
            return np.array(list(map(self.gathered, values)))
        shape, owned = self.lattice.shape[::-1], values[: self.index_map.size_local]
        if self.comm.size == 1:
            return owned.reshape(shape)
        whole = np.empty(shape, dtype=values.dtype)
        for rank, part in enumerate(self.comm.allgather(owned)):
            block = self.part_of(whole, rank)
            block[:] = part.reshape(block.shape)
        return whole

    def part_of(self, whole: Array, rank: int) -> Array:
        index: Any = (..., *(slice(line.start, line.stop) for line in self.owned_by(rank)[::-1]))
        return whole[index]

    def node_keys(self) -> Array:
        return _flat(self.lattice.owned, self.lattice.shape)

    def cell_keys(self) -> Array:
        count = len(self.tiling.corners)
        return np.add.outer(count * _flat(self.block, self.box.cells), np.arange(count)).ravel()

    def dolfinx_mesh(self) -> tuple[dolfinx.mesh.Mesh, Array]:
        comm, box, shape = self.comm, self.box, np.add(self.box.cells, 1)
        local = _number_cells(self.cubes, np.add(self.cubes, 1).tolist(), self.tiling.vertices, 1)
        cells = _flat([range(c.start, c.stop + 1) for c in self.block], shape.tolist())[local]
        # DOLFINx numbers the vertices in the order in which the ranks bring them.
        ours = np.arange(*(shape.prod() * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
        low, high = np.transpose(box.bounds)
        points = low + (high - low) * (
            np.transpose(np.unravel_index(ours, shape, order="F")) / box.cells
        )

        domain = affine_domain(box.dim, self.tiling.is_tensor)
        mesh = dolfinx.mesh.create_mesh(
            comm, cells, domain, np.ascontiguousarray(points), staying(comm, len(cells))
        )
        return mesh, mesh.topology.original_cell_index - first_row(comm, len(cells))

    def walls_of(self, mesh: dolfinx.mesh.Mesh) -> Array:
        dim, is_wall = self.box.dim, np.equal(self.box.boundary, "dirichlet")
        facets = outer_facets(mesh)
        middles = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim]
        gaps = np.abs(middles[..., None] - self.box.bounds).min(axis=2) / self.widths
        return facets[is_wall[gaps.argmin(axis=1)]]
