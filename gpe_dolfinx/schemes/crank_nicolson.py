"""`cn`: the Crank–Nicolson scheme. Conserves mass and energy, for any nonlinearity."""

from functools import cached_property

import numpy as np
import ufl

from gpe_dolfinx.discretisation import hamiltonian
from gpe_dolfinx.discretisation.fields import Field, Wave
from gpe_dolfinx.discretisation.forms import abs2
from gpe_dolfinx.discretisation.integrals import Integrals
from gpe_dolfinx.schemes.base import Scheme


class CrankNicolson(Scheme):
    """The coupling is (Γ(ρⁿ⁺¹) − Γ(ρⁿ))/(ρⁿ⁺¹ − ρⁿ), which is β(ρⁿ⁺¹ + ρⁿ)/2 if Γ = βρ²/2."""

    @property
    def old(self) -> Wave:
        return self.u

    @cached_property
    def _peak(self) -> float:
        return self.space.largest(hamiltonian.abs2(self.u.values))

    def form(self) -> ufl.Form:
        new, old, forms = self.new.function, self.old.function, self.forms
        coupling = forms.interaction.secant(abs2(new), abs2(old), forms.constant(self._peak), ufl)
        return forms.midpoint_step(new, old, coupling)

    def _sample(self) -> Field:
        interaction, new, old = self.hamiltonian.interaction, self.new.values, self.old.values
        if interaction.extra is None:
            self.hamiltonian.sample_coupling(self.coupling, 0.5, new)
            self.hamiltonian.sample_coupling(self.coupling, 0.5, old, keep=1)
            return self.coupling
        peak = self._peak

        def secant(cells: slice) -> np.ndarray:
            densities = (hamiltonian.abs2(self.space.at_points(u, cells)) for u in (new, old))
            return interaction.secant(next(densities), next(densities), peak)

        self.coupling.fill(secant)
        return self.coupling

    def solve_from_old(self, start: float, theta: float) -> None:
        self.new.values[:] = self.old.values
        self.stepper.nonlinear(
            self.form, self.new, self.old, self._sample, theta, start + theta / 2
        )

    def solve(self, step: int) -> None:
        self.solve_from_old(step * self.tau, self.tau)

    def conserved_energy(self, integrals: Integrals) -> float:
        return integrals.energy
