"""`lcn`: Crank–Nicolson with an extrapolated density. Linear; conserves the mass."""

from functools import partial

import ufl

from gpe_dolfinx.discretisation.forms import abs2
from gpe_dolfinx.schemes.base import TwoLevelScheme


class LinearisedCrankNicolson(TwoLevelScheme):
    def form(self) -> ufl.Form:
        new, now, previous = self.new.function, self.u.function, self.previous.function
        return self.forms.midpoint_step(new, now, self.forms.gamma(abs2((3 * now - previous) / 2)))

    def start(self) -> None:
        # Half a backward Euler step is the mean of u and a whole midpoint step. This uⁿ⁻¹
        # extrapolates to it.
        self.previous.values[:] = 2 * self.u.values - self.frozen_step(self.u.values, self.tau, 0.0)

    def solve(self, step: int) -> None:
        coupling = partial(
            self.hamiltonian.coupling, 1.5 * self.u.values - self.previous.values / 2
        )
        self.stepper.linear(
            self.form, self.new, self.u, coupling, self.tau, (step + 0.5) * self.tau
        )
