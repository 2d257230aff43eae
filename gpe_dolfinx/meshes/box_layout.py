"""A box cut into slabs along its last axis. Each rank builds only its own slab."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.finite_element import FiniteElement

from gpe_dolfinx.meshes.cells import affine_domain, barycentric, cube_simplices
from gpe_dolfinx.meshes.layout import Layout
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.runtime.errors import InputError


@dataclass(frozen=True)
class Lattice:
    """The nodes of a box, which form a uniform grid, numbered with x running fastest."""

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]  # a periodic axis omits its last plane
    periodic: tuple[bool, ...]
    spacing: tuple[float, ...]
    planes: range  # along the last axis, owned by this rank


def lattice_shape(box: Box, degree: int) -> tuple[int, ...]:
    axes = zip(box.cells, box.boundary, strict=True)
    return tuple(degree * cells + (kind != "periodic") for cells, kind in axes)


def _number_cells(
    cubes: tuple[int, ...], shape: tuple[int, ...], offsets: np.ndarray, stride: int
) -> np.ndarray:
    """Grid numbers of the points `offsets` (simplex, point, axis) in each cube, wrapping round."""
    dim = len(cubes)
    numbers = np.zeros((*cubes[::-1], *offsets.shape[:2]), dtype=np.int32)
    for axis, count in enumerate(cubes):
        along = (stride * np.arange(count)[:, None, None] + offsets[..., axis]) % shape[axis]
        along = (along * math.prod(shape[:axis])).astype(np.int32)
        numbers += along.reshape((1,) * (dim - 1 - axis) + (count,) + (1,) * axis + along.shape[1:])
    return numbers.reshape(-1, offsets.shape[1])


class BoxLayout(Layout):
    def __init__(self, box: Box, element: FiniteElement, comm: MPI.Comm) -> None:
        layers, degree = box.cells[-1], element.degree
        if layers < comm.size:
            raise InputError(
                f"The box has only {layers} cells along its last axis, which is split among the "
                f"ranks. Use more cells there, or at most {layers} ranks, not {comm.size}."
            )
        self.comm, self.box, self._degree = comm, box, degree
        first, last = (layers * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.layers = range(first, last)
        self.cubes = (*box.cells[:-1], last - first)
        self.widths = np.diff(box.bounds).ravel() / box.cells
        shape = lattice_shape(box, degree)
        self.lattice = Lattice(
            box.bounds,
            shape,
            tuple(kind == "periodic" for kind in box.boundary),
            tuple((self.widths / degree).tolist()),
            range(degree * first, degree * last if last < layers else shape[-1]),
        )
        self._number_nodes()

        corners = cube_simplices(box.dim)
        self.edges = corners[:, 1:] * self.widths
        corner_shape = tuple(count + 1 for count in self.cubes)
        self.vertices = self._grid(corner_shape, 1)
        self.cell_vertices = self.cell_nodes = _number_cells(self.cubes, corner_shape, corners, 1)
        if self._local_shape != corner_shape or degree > 1:
            nodes = degree * barycentric(element.points) @ corners
            offsets = np.rint(nodes).astype(int)
            self.cell_nodes = _number_cells(self.cubes, self._local_shape, offsets, degree)

    def _number_nodes(self) -> None:
        comm, shape, planes = self.comm, self.lattice.shape, self.lattice.planes
        plane_size = math.prod(shape[:-1])
        has_ghosts = comm.size > 1 and (comm.rank < comm.size - 1 or self.lattice.periodic[-1])
        ghosts = planes.stop % shape[-1] * plane_size + np.arange(plane_size * has_ghosts)
        owners = np.full(len(ghosts), (comm.rank + 1) % comm.size, dtype=np.int32)
        self.index_map = dolfinx.common.IndexMap(comm, len(planes) * plane_size, ghosts, owners, 1)
        self._local_shape = (*shape[:-1], len(planes) + has_ghosts)

        on_wall = np.zeros(self._local_shape[::-1], dtype=bool)
        for axis, kind in enumerate(self.box.boundary):
            if kind == "dirichlet":
                index = self._indices(axis, self._local_shape[axis], self._degree)
                on_wall.T.swapaxes(0, axis)[(index == 0) | (index == shape[axis] - 1)] = True
        self.fixed = np.flatnonzero(on_wall)

    def _indices(self, axis: int, count: int, per_cell: int) -> np.ndarray:
        start = per_cell * self.layers.start if axis == self.box.dim - 1 else 0
        return start + np.arange(count)

    def _grid(self, shape: tuple[int, ...], per_cell: int) -> np.ndarray:
        points = np.empty((*shape[::-1], len(shape)))
        for axis, (low, high) in enumerate(self.box.bounds):
            share = self._indices(axis, shape[axis], per_cell) / (per_cell * self.box.cells[axis])
            points[..., axis] = (low + (high - low) * share).reshape((-1,) + (1,) * axis)
        return points.reshape(-1, len(shape))

    def coordinates(self) -> np.ndarray:
        if self.cell_nodes is self.cell_vertices:
            return self.vertices
        return self._grid(self._local_shape, self._degree)

    def node_keys(self) -> np.ndarray:
        return np.arange(*self.index_map.local_range)

    def cell_keys(self) -> np.ndarray:
        count = len(self.cell_nodes)
        return count // len(self.layers) * self.layers.start + np.arange(count)

    def dolfinx_mesh(self) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
        comm = self.comm
        plane_size = math.prod(count + 1 for count in self.cubes[:-1])
        cells = self.cell_vertices.astype(np.int64) + plane_size * self.layers.start
        points = self.vertices if comm.rank == comm.size - 1 else self.vertices[:-plane_size]

        def stay(*_: object) -> object:
            ranks = np.full((len(cells), 1), comm.rank, dtype=np.int32)
            return dolfinx.graph.adjacencylist(ranks)._cpp_object

        domain = affine_domain(self.box.dim)
        mesh = dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner=stay)
        return mesh, mesh.topology.original_cell_index - self.cell_keys()[0]
