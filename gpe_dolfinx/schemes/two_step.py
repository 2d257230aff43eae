"""`two-step`: a midpoint step of 2τ with the density in its middle. Linear; conserves the mass."""

from functools import partial

import ufl

from gpe_dolfinx.discretisation.forms import abs2
from gpe_dolfinx.schemes.base import TwoLevelScheme


class TwoStep(TwoLevelScheme):
    def form(self) -> ufl.Form:
        new, now, previous = self.new.function, self.u.function, self.previous.function
        return self.forms.midpoint_step(new, previous, self.forms.gamma(abs2(now)))

    def solve(self, step: int) -> None:
        u, tau = self.u.values, self.tau
        if step == 0:
            halfway = self.frozen_step(u, tau / 2, tau / 4)
            self.frozen_step(halfway, tau, tau / 2)
            return
        coupling = partial(self.hamiltonian.coupling, u)
        self.stepper.linear(self.form, self.new, self.previous, coupling, 2 * tau, step * tau)
