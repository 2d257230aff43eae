"""`im`: the implicit midpoint rule. Symplectic; conserves the mass."""

import ufl

from gpe_dolfinx.schemes.base import Scheme


class ImplicitMidpoint(Scheme):
    def form(self) -> ufl.Form:
        return self.step(self.u, self.gamma(self.density((self.new + self.u) / 2)))
