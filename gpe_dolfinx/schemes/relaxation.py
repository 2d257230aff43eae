"""`re` and `re2`: Besse's relaxation scheme. Linear; conserves the mass and a modified energy."""

from functools import cached_property

import numpy as np
import ufl

from gpe_dolfinx.discretisation.cell_kernels import integrate_square
from gpe_dolfinx.discretisation.fields import Field, Wave
from gpe_dolfinx.discretisation.integrals import Integrals
from gpe_dolfinx.parallel import total
from gpe_dolfinx.schemes.base import Scheme


class Relaxation(Scheme):
    """The coupling g = βρ lives between the steps: g⁺ = 2γ(|uⁿ|²) − g⁻. The state holds g⁺."""

    @cached_property
    def coupling(self) -> Field:
        return Field(self.space)

    def form(self) -> ufl.Form:
        return self.forms.midpoint_step(self.new.function, self.u.function, self.coupling.function)

    def _update(self, scale: float, u: np.ndarray, keep: float) -> None:
        for cells in self.space.chunks():
            self.hamiltonian.add_coupling(self.coupling.values[cells], scale, u, keep, cells)

    def _relax(self) -> None:
        self._update(2, self.u.values, keep=-1)

    def _half_a_step_earlier(self) -> np.ndarray:
        return self.u.values

    def start(self) -> None:
        self._update(1, self._half_a_step_earlier(), keep=0)
        self._relax()

    def solve(self, step: int) -> None:
        coupling, time = self.coupling.values.__getitem__, (step + 0.5) * self.tau
        self.stepper.linear(self.form, self.new, self.u, coupling, self.tau, time)

    def accept(self) -> None:
        super().accept()
        self._relax()

    def state(self) -> dict[str, Wave | Field]:
        return {"u": self.u, "coupling": self.coupling}

    def conserved_energy(self, integrals: Integrals) -> float | None:
        """The energy with ρ⁺ρ⁻ in place of |u|⁴."""
        equation = self.hamiltonian.equation
        if equation.nonlinearity is not None:
            return None
        if not equation.beta:
            return integrals.energy
        # ρ⁺ρ⁻ = |u|⁴ − (ρ⁺ − |u|²)²
        space, assembler, gaps = self.space, self.hamiltonian.assembler, 0.0
        for cells in space.chunks():
            gap = self.coupling.values[cells].copy()
            assembler.add_density(gap, -equation.beta, self.u.values, 1, cells)
            gaps += integrate_square(gap, space.volumes, cells.start, space.element.weights)
        return integrals.energy - float(total(space.comm, gaps)) / (2 * equation.beta)


class RelaxationWithHalfStep(Relaxation):
    """Starts from the density half a step before t = 0, which is more accurate."""

    def _half_a_step_earlier(self) -> np.ndarray:
        return self.frozen_step(self.u.values, -self.tau / 2, 0.0)
