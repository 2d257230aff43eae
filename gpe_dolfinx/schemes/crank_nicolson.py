"""`cn`: the Crank–Nicolson scheme. Conserves mass and energy, for any nonlinearity."""

from functools import cached_property, partial

import numpy as np
import ufl

from gpe_dolfinx.discretisation import hamiltonian
from gpe_dolfinx.discretisation.fields import Wave
from gpe_dolfinx.discretisation.forms import abs2
from gpe_dolfinx.discretisation.integrals import Integrals
from gpe_dolfinx.discretisation.space import Sampler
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

    def _coupling(self, _: np.ndarray) -> Sampler:
        terms, new, old = self.hamiltonian, self.new.values, self.old.values

        def mean(cells: slice) -> np.ndarray:
            coupling = terms.coupling(old, cells)
            terms.add_coupling(coupling, 0.5, new, 0.5, cells)
            return coupling

        def secant(peak: float, cells: slice) -> np.ndarray:
            after, before = (hamiltonian.abs2(self.space.at_points(u, cells)) for u in (new, old))
            return terms.interaction.secant(after, before, peak)

        return mean if terms.interaction.extra is None else partial(secant, self._peak)

    def solve_from_old(self, start: float, theta: float) -> None:
        time = start + theta / 2
        self.stepper.nonlinear(self.form, self.new, self.old, self._coupling, theta, time)

    def solve(self, step: int) -> None:
        self.solve_from_old(step * self.tau, self.tau)

    def conserved_energy(self, integrals: Integrals) -> float:
        return integrals.energy
