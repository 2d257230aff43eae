"""`im`: the implicit midpoint rule. Symplectic; conserves the mass."""

import ufl

from gpe_dolfinx.discretisation.fields import Field
from gpe_dolfinx.discretisation.forms import abs2
from gpe_dolfinx.schemes.base import Scheme


class ImplicitMidpoint(Scheme):
    def form(self) -> ufl.Form:
        new, old = self.new.function, self.u.function
        return self.forms.midpoint_step(new, old, self.forms.gamma(abs2((new + old) / 2)))

    def _sample(self) -> Field:
        self.hamiltonian.sample_coupling(self.coupling, 1, (self.new.values + self.u.values) / 2)
        return self.coupling

    def solve(self, step: int) -> None:
        self.new.values[:] = self.u.values
        time = (step + 0.5) * self.tau
        self.stepper.nonlinear(self.form, self.new, self.u, self._sample, self.tau, time)
