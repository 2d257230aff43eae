"""The Hessian at a point, the directions in which symmetries make it singular, and its solver."""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from gpe_dolfinx.excited.motions import Motions
from gpe_dolfinx.fem.channels import entries
from gpe_dolfinx.fem.formulas import rows
from gpe_dolfinx.fem.hessian import BOTH, Hessian, Parts
from gpe_dolfinx.solvers.factors import HessianFactors
from gpe_dolfinx.solvers.pinned import Map, PinnedSolver, Pins, combined, stacked, whitened
from gpe_dolfinx.stationary.energy import Point
from gpe_dolfinx.stationary.preconditioners import preconditioner_for

Array = np.ndarray

SHIFT = 1e-9  # of the scale, which keeps the factors regular
_VISIBLE = 0.05  # of ‖∇u‖: a round state's change under a turn is only the mesh's error


class Neighbourhood:
    def __init__(self, energy: Any, point: Point, parts: Parts = ()) -> None:
        self.energy, self.point, self._space = energy, point, energy.space
        self.hessian = Hessian(energy.hamiltonian, point.u, point.each_potential, parts)
        self.slope_square = 0.0  # ∫|∇u|², once a motion has been pinned

    def weighted(self, v: Array) -> Array:
        return self.energy.pattern.times(self.hessian.mass, v)

    def pin_phases(self, pins: Pins) -> None:
        """Those of the unitary mixings of the components that leave the energy as it is."""
        space, point, count = self._space, self.point, len(rows(self.point.u))
        generators = []
        for channel in product(range(count), range(count)):
            matrix = np.zeros((count, count), dtype=complex)
            for row, column, value in entries(channel):
                matrix[row, column] = 1j * value
            parts = self.hessian.parts
            matrix = matrix if parts == BOTH else (matrix.real, matrix.imag)[parts[0]]
            generators += [matrix] * bool(matrix.any())
        if not generators:
            return

        def turned(matrices: Array, v: Array) -> Array:
            return (matrices @ rows(v)).reshape(-1, *v.shape)

        matrices = np.array(generators) / self.energy.mass**0.5
        if count > 1:
            gram = space.dots(turned(matrices, point.u), turned(matrices, point.mass_u))
            matrices = whitened(matrices, gram, 1e-10)
            # Under a symmetry the gradient turns with u, also where it is not zero.
            defects = stacked(self.hessian.times, turned(matrices, point.u))
            defects -= turned(matrices, point.gradient)
            squares, vectors = np.linalg.eigh(space.dots(defects, defects / self.hessian.lumped))
            least = point.scale * max(1e-6, 10 * self.energy.round_off(point))
            matrices = combined(vectors[:, squares < least**2].T, matrices)
        pins.add(turned(matrices, point.mass_u), 1e-3)

    def pin_motions(self, pins: Pins, fields: Array | None = None) -> Array:
        """Returns their fields, which may be given again at a point nearby."""
        motions = Motions(self.energy, self.point.u)
        fields = motions.symmetric() if fields is None else fields
        loads, self.slope_square = motions.loads(fields)
        is_uniform = self.slope_square * motions.radius**2 < 1e-10 * self.energy.mass
        if not is_uniform:
            pins.add(loads.astype(self.hessian.like.dtype), _VISIBLE * self.slope_square**0.5)
        return fields

    def solver(self, pins: Pins) -> PinnedSolver:
        return PinnedSolver(self.hessian, pins, self._inverse)

    @cached_property
    def _inverse(self) -> HessianFactors | Map:
        if HessianFactors.apply_to(self.hessian):
            return HessianFactors(self.hessian, SHIFT * self.point.scale)
        preconditioners = []
        for own, view in self.energy.each_component(self.point):
            preconditioners.append(each := preconditioner_for(own))
            # They add twice the mean field for a real state, which its phase does not feel.
            share = 1 / 3 if self.hessian.parts == (1,) and not own.is_attractive else 1
            each.update(replace(view, coupling=share * view.coupling, residual=2e-3))

        def solve(load: Array) -> Array:
            pairs = zip(preconditioners, rows(load), strict=True)
            return np.array([each.solve(row) for each, row in pairs]).reshape(load.shape)

        return solve
