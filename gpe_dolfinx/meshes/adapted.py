"""Meshes that are refined where they are asked to be, and can be rebuilt on any number of ranks."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from gpe_dolfinx.meshes.cells import CELL_TYPES, affine_domain, barycentric, simplex_domain
from gpe_dolfinx.meshes.geometry import Geometry, equispaced, order_of
from gpe_dolfinx.meshes.layout import staying
from gpe_dolfinx.runtime.parallel import fetch, first_row

Array = np.ndarray


class MeshRows(NamedTuple):
    """One rank's rows. The mesh is those of all ranks in turn, however they are shared out."""

    points: Array
    cells: Array  # the numbers of their points
    walls: Array  # (cell, facet): whether it is Dirichlet


def _per_cell(mesh: dolfinx.mesh.Mesh, dim: int) -> Array:
    """The entities of this dimension in each cell, ghosts included."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    count = len(basix.topology(CELL_TYPES[topology.dim])[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def _rows(mesh: dolfinx.mesh.Mesh, nodes: Array, walls: Array) -> MeshRows:
    """Of this mesh's own cells, with their nodes (cell, node, axis) moved to these places."""
    dim = mesh.topology.dim
    element = basix.ufl.wrap_element(equispaced(dim, order_of(dim, nodes.shape[1])))
    dofmap = dolfinx.fem.functionspace(mesh, element).dofmap
    numbers, local = dofmap.index_map, dofmap.list[: len(nodes)]
    points = np.zeros((numbers.size_local + numbers.num_ghosts, dim))
    points[local] = nodes
    cells = numbers.local_to_global(local.ravel()).reshape(local.shape)
    return MeshRows(points[: numbers.size_local], cells, walls)


def _nodes(geometry: Geometry, order: int) -> Array:
    return geometry.points(slice(None), equispaced(geometry.dim, order).points).transpose(1, 2, 0)


class AdaptedMesh:
    """Making one is collective. Cells have their neighbours as ghosts, for jumps across facets."""

    def __init__(self, comm: MPI.Comm, rows: MeshRows) -> None:
        self.comm, self.rows, self._dim = comm, rows, (dim := rows.points.shape[1])
        self._order = order_of(dim, rows.cells.shape[1]) or 1
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
        self.mesh = mesh = dolfinx.mesh.create_mesh(
            comm, rows.cells, simplex_domain(dim, self._order), rows.points, partitioner
        )
        self._count = mesh.topology.index_map(dim).size_local
        self._origins = np.array(mesh.topology.original_cell_index)
        self._is_wall = fetch(comm, rows.walls, self._origins)
        self.walls = np.unique(_per_cell(mesh, dim - 1)[self._is_wall])

    @classmethod
    def of(cls, mesh: dolfinx.mesh.Mesh, walls: Array) -> "AdaptedMesh":
        """With the same cells, and these Dirichlet facets."""
        geometry = Geometry.of(mesh)
        nodes = _nodes(geometry, geometry.order)
        facets = _per_cell(mesh, geometry.dim - 1)[: len(nodes)]
        return cls(mesh.comm, _rows(mesh, nodes, np.isin(facets, walls)))

    def ufl_domain(self) -> Any:
        """By which a `Case` knows a mesh."""
        return self.mesh.ufl_domain()

    def _straightened(self) -> tuple[dolfinx.mesh.Mesh, Array]:
        """What DOLFINx can refine, and our number for each of its own cells."""
        if self._order == 1:
            return self.mesh, np.arange(self._count)
        geometry, dim = self.mesh.geometry, self._dim
        corners = geometry.input_global_indices[geometry.dofmaps[0][: self._count, : dim + 1]]
        mesh = dolfinx.mesh.create_mesh(
            self.comm,
            corners,
            affine_domain(dim),
            self.rows.points,
            staying(self.comm, self._count),
        )
        return mesh, mesh.topology.original_cell_index - first_row(self.comm, self._count)

    def refined(self, is_marked: Array) -> tuple["AdaptedMesh", Callable[[Array], Array]]:
        """With the edges of these cells halved. A curved cell's children share its shape.

        Also gives the map of a function's equispaced values (cell, node) to the new cells.
        """
        comm, dim, (coarse, order) = self.comm, self._dim, self._straightened()
        edges = np.unique(_per_cell(coarse, 1)[: self._count][is_marked[order]])
        fine, parents, _ = dolfinx.mesh.refine(coarse, edges, partitioner=None)
        created = fine.topology.original_cell_index - first_row(comm, len(parents))
        parents, old, new = order[parents[created]], Geometry.of(self.mesh), Geometry.of(fine)

        # Each child's corners, by the weights of its parent's: there are few patterns of them.
        offsets = new.vertices[new.cell_vertices] - old.vertices[old.cell_vertices[parents, :1]]
        halves = np.rint(2 * offsets @ np.linalg.inv(old.edges(parents)))
        codes = halves.reshape(len(halves), dim * (dim + 1)) @ 3.0 ** np.arange(dim * (dim + 1))
        _, examples, patterns = np.unique(codes, return_index=True, return_inverse=True)

        def inherited(values: Array) -> Array:
            """From (cell, ..., node)."""
            element = equispaced(dim, order_of(dim, values.shape[-1]))
            result = values[parents]
            for pattern, corners in enumerate(halves[examples] / 2):
                table = element.tabulate(0, barycentric(element.points) @ corners)[0, ..., 0]
                table[np.abs(table) < 1e-13] = 0
                result[patterns == pattern] = result[patterns == pattern] @ table.T
            return result

        facets = np.array(basix.topology(CELL_TYPES[dim])[dim - 1])
        opposite = dim * (dim + 1) // 2 - facets.sum(axis=1)
        lies_in = (barycentric(halves / 2)[..., opposite] == 0)[:, facets].all(axis=2)
        walls = (lies_in & self._is_wall[parents, None]).any(axis=2)
        nodes = new.vertices[new.cell_vertices]
        if self._order > 1:
            nodes = inherited(_nodes(old, self._order).swapaxes(1, 2)).swapaxes(1, 2)
        child = AdaptedMesh(comm, _rows(fine, nodes, walls))
        wanted = child._origins[: child._count]
        return child, lambda values: fetch(comm, inherited(values), wanted)
