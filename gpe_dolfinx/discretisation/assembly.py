"""The matrices of one space, from reference tensors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpe_dolfinx.discretisation.cell_kernels import density_kernel, weighted_mass_kernel
from gpe_dolfinx.discretisation.element import barycentric
from gpe_dolfinx.discretisation.space import Sampler, Space
from gpe_dolfinx.discretisation.sparse import Pattern
from gpe_dolfinx.parallel import collectively

Array = np.ndarray


class Assembler:
    def __init__(self, space: Space) -> None:
        self.space, self.element = space, space.element
        self.pattern = Pattern(space)
        self._basis = self.element.basis.T.copy()

    def add_weighted_mass(self, matrix: Array, weight: Sampler) -> None:
        """Add ∫ weight φ_a φ_b."""
        space, table = self.space, self.element.mass_table
        add = weighted_mass_kernel(*table.shape)
        for cells in space.chunks():
            values = np.require(weight(cells).reshape(-1, len(table)), float, ["C", "W"])
            add(matrix, values, cells.start, self.pattern.slots[cells], space.volumes, table)

    def weighted_mass(self, weight: Sampler) -> Array:
        """A new such matrix. The weight may raise `InputError` on any rank."""
        matrix = self.pattern.zeros()
        with collectively(self.space.comm):
            self.add_weighted_mass(matrix, weight)
        return matrix

    def add_density(self, out: Array, scale: float, u: Array, keep: float, cells: slice) -> None:
        """out = scale |u|² + keep out, at the quadrature points of these cells."""
        add = density_kernel(*self._basis.shape)
        add(out, float(scale), u, float(keep), self.pattern.cells[cells], self._basis)

    def _scatter(self, local_matrices: Callable[[slice], Array]) -> Array:
        """Sum cell matrices (cell, pair) that are given per unit volume."""
        space, matrix = self.space, self.pattern.zeros()
        for cells in space.chunks(len(self.element.pairs[0])):
            local = local_matrices(cells) * space.volumes[space.shapes(cells), None]
            np.add.at(matrix, self.pattern.slots[cells].ravel(), local.ravel())
        return matrix

    @cached_property
    def mass(self) -> Array:
        local = self.element.mass_table.sum(axis=0)
        return self._scatter(lambda _: local)

    @cached_property
    def lumped_mass(self) -> Array:
        """A positive diagonal stand-in for the mass matrix, with the same total."""
        a, b = self.element.pairs
        return self.pattern.diagonal(self.mass) / self.element.mass_table[:, a == b].sum()

    def stiffness(self) -> Array:
        """∫ ∇φ_a · ∇φ_b."""
        space, slopes = self.space, self.element.derivatives
        table = np.array([self.element.pair_table(i, j).sum(0) for i in slopes for j in slopes])
        metrics = np.einsum("cki,ckj->cij", space.gradient_maps, space.gradient_maps)
        metrics = metrics.reshape(-1, len(table))
        return self._scatter(lambda cells: metrics.take(space.shapes(cells), axis=0) @ table)

    def rotation(self) -> Array:
        """The antisymmetric part R of ∫ φ_a (x∂y − y∂x) φ_b, so that L_z = −iR."""
        space, element = self.space, self.element
        skew = [
            element.pair_table(element.basis, slope) - element.pair_table(slope, element.basis)
            for slope in element.derivatives
        ]
        table = np.einsum("qv,jqp->vjp", barycentric(element.points), skew) / 2
        a, b = element.pairs

        def local(cells: slice) -> Array:
            corners = space.vertices[space.cell_vertices[cells]]
            velocity = np.stack([-corners[..., 1], corners[..., 0]], axis=-1)
            reference_velocity = velocity @ space.gradient_maps[space.shapes(cells), :2]
            nodes = space.cell_nodes[cells]
            stored_sign = np.sign(nodes[:, b] - nodes[:, a])
            return stored_sign * np.tensordot(reference_velocity, table, 2)

        return self._scatter(local)
