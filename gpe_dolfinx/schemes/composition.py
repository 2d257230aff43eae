"""`cn4`: Suzuki's composition of five `cn` steps. Order 4; conserves mass and energy."""

from functools import cached_property

from gpe_dolfinx.discretisation.fields import Wave
from gpe_dolfinx.schemes.crank_nicolson import CrankNicolson

_G = 1 / (4 - 4 ** (1 / 3))
SHARES = (_G, _G, 1 - 4 * _G, _G, _G)


class FourthOrderCrankNicolson(CrankNicolson):
    @cached_property
    def old(self) -> Wave:
        return Wave(self.space)

    def solve(self, step: int) -> None:
        self.new.values[:], time = self.u.values, step * self.tau
        for share in SHARES:
            self.old.values[:] = self.new.values
            self.solve_from_old(time, share * self.tau)
            time += share * self.tau
