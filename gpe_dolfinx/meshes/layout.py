"""How cells and nodes are numbered and shared among the ranks."""

from abc import ABC, abstractmethod
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc


class Halo:
    """Exchanges the values at shared nodes, between neighbouring ranks only."""

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap) -> None:
        self._owned = index_map.size_local
        self._forest = None
        if comm.size > 1:
            starts = np.array(comm.allgather(index_map.local_range[0]))
            owners = index_map.owners
            remote = np.column_stack([owners, index_map.ghosts - starts[owners]])
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(self._owned, None, remote.astype(PETSc.IntType).ravel())

    def _parts(self, values: np.ndarray) -> tuple[MPI.Datatype, np.ndarray, np.ndarray]:
        unit = MPI.Datatype.fromcode(values.dtype.char)
        return unit, values[: self._owned], values[self._owned :]

    def update(self, values: np.ndarray) -> None:
        """Copy the owners' values to the ghosts."""
        if self._forest is not None:
            unit, owned, ghosts = self._parts(values)
            self._forest.bcastBegin(unit, owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(unit, owned, ghosts, MPI.REPLACE)

    def accumulate(self, values: np.ndarray, operation: MPI.Op = MPI.SUM) -> None:
        """Combine every rank's contribution to a node, and give all of them the result."""
        if self._forest is not None:
            unit, owned, ghosts = self._parts(values)
            self._forest.reduceBegin(unit, ghosts, owned, operation)
            self._forest.reduceEnd(unit, ghosts, owned, operation)
            self.update(values)


class Layout(ABC):
    """This rank's cells and nodes as plain arrays. Owned nodes come first, then ghosts.

    Keys name a node or a cell in a way that does not depend on the number of ranks.
    """

    comm: MPI.Comm
    index_map: dolfinx.common.IndexMap
    vertices: np.ndarray  # (vertex, axis)
    cell_vertices: np.ndarray
    cell_nodes: np.ndarray
    fixed: np.ndarray  # the Dirichlet nodes
    edges: np.ndarray  # (shape, edge, axis) from the first corner; cell c has shape c % len(edges)

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.comm, self.index_map)

    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """The position (node, axis) of the owned and ghost nodes."""

    @abstractmethod
    def node_keys(self) -> np.ndarray:
        """The keys of the owned nodes."""

    @abstractmethod
    def cell_keys(self) -> np.ndarray: ...

    @abstractmethod
    def dolfinx_mesh(self) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
        """The DOLFINx mesh, and our number for each of its owned cells."""
