"""`im`: the implicit midpoint rule. Symplectic; conserves the mass."""

from functools import partial

import numpy as np
import ufl

from gpe_dolfinx.discretisation.forms import abs2
from gpe_dolfinx.discretisation.space import Sampler
from gpe_dolfinx.schemes.base import Scheme


class ImplicitMidpoint(Scheme):
    def form(self) -> ufl.Form:
        new, old = self.new.function, self.u.function
        return self.forms.midpoint_step(new, old, self.forms.gamma(abs2((new + old) / 2)))

    def _coupling(self, middle: np.ndarray) -> Sampler:
        return partial(self.hamiltonian.coupling, middle)

    def solve(self, step: int) -> None:
        time = (step + 0.5) * self.tau
        self.stepper.nonlinear(self.form, self.new, self.u, self._coupling, self.tau, time)
