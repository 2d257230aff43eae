"""How cells and nodes are numbered and shared among the ranks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.meshes.geometry import Geometry

Array = np.ndarray


def staying(comm: MPI.Comm, cells: int) -> Any:
    """A partitioner that leaves so many cells on the rank that brings them."""
    ranks = np.full((cells, 1), comm.rank, dtype=np.int32)
    return lambda *_: dolfinx.graph.adjacencylist(ranks)._cpp_object


def outer_facets(mesh: dolfinx.mesh.Mesh) -> Array:
    """This rank's own facets on the boundary. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    if dim > 1:
        return dolfinx.mesh.exterior_facet_indices(topology)
    # In 1D that takes a border between ranks for one, unless the mesh has ghost cells.
    vertices, cells = topology.index_map(0), dolfinx.la.vector(topology.index_map(0))
    np.add.at(
        cells.array, topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local], 1
    )
    cells.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.flatnonzero(cells.array[: vertices.size_local] == 1).astype(np.int32)


class Halo:
    """Exchanges the values at shared nodes, between neighbouring ranks only."""

    def __init__(
        self, comm: MPI.Comm, owned: int, owners: Array, places: Array, ghosts: Array | None = None
    ) -> None:
        """Each ghost's owner and its place there. Unlisted ghosts follow the owned values."""
        self._owned, self._forest = owned, None
        if comm.size > 1:
            remote = np.column_stack([owners, places]).astype(PETSc.IntType).ravel()
            local = None if ghosts is None else (ghosts - owned).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, local, remote)

    def _parts(self, values: Array) -> Iterator[tuple[MPI.Datatype, Array, Array]]:
        for row in values if values.ndim > 1 else [values]:
            yield MPI.Datatype.fromcode(row.dtype.char), row[: self._owned], row[self._owned :]

    def update(self, values: Array) -> None:
        """Copy the owners' values to the ghosts, in each row."""
        if self._forest is not None:
            for unit, owned, ghosts in self._parts(values):
                self._forest.bcastBegin(unit, owned, ghosts, MPI.REPLACE)
                self._forest.bcastEnd(unit, owned, ghosts, MPI.REPLACE)

    def collect(self, values: Array, operation: MPI.Op = MPI.SUM) -> None:
        """Combine every rank's contribution to a node, for its owner."""
        if self._forest is not None:
            for unit, owned, ghosts in self._parts(values):
                self._forest.reduceBegin(unit, ghosts, owned, operation)
                self._forest.reduceEnd(unit, ghosts, owned, operation)

    def accumulate(self, values: Array, operation: MPI.Op = MPI.SUM) -> None:
        """The same for all of them."""
        self.collect(values, operation)
        self.update(values)


class Layout(ABC):
    """This rank's cells and nodes as plain arrays. Owned nodes come first, then ghosts.

    Keys name a node or a cell in a way that does not depend on the number of ranks.
    """

    comm: MPI.Comm
    index_map: dolfinx.common.IndexMap
    geometry: Geometry
    coordinate_element: Any = None  # UFL's, if it is of higher order
    cell_nodes: Array
    fixed: Array  # the Dirichlet nodes
    edges: Array  # (shape, edge, axis) from the first corner; cell c has shape c % len(edges)

    @cached_property
    def halo(self) -> Halo:
        numbers, owners = self.index_map, self.index_map.owners
        starts = np.array(self.comm.allgather(numbers.local_range[0]))
        return Halo(self.comm, numbers.size_local, owners, numbers.ghosts - starts[owners])

    @abstractmethod
    def coordinates(self) -> Array:
        """The position (node, axis) of the owned and ghost nodes."""

    @abstractmethod
    def node_keys(self) -> Array:
        """The keys of the owned nodes."""

    @abstractmethod
    def cell_keys(self) -> Array: ...

    @abstractmethod
    def dolfinx_mesh(self) -> tuple[dolfinx.mesh.Mesh, Array]:
        """The DOLFINx mesh, and our number for each of its owned cells."""

    @abstractmethod
    def walls_of(self, mesh: dolfinx.mesh.Mesh) -> Array:
        """The Dirichlet facets of that mesh."""
