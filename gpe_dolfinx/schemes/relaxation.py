"""`re` and `re2`: Besse's relaxation scheme. Linear; conserves the mass and a modified energy."""

import ufl

from gpe_dolfinx.fem.symbols import Expr
from gpe_dolfinx.schemes.base import Assignment, Instruction, Scheme


class Relaxation(Scheme):
    """The coupling g = βρ lives between the steps: g⁺ = 2γ(|uⁿ|²) − g⁻. The memory holds g⁺."""

    @property
    def g(self) -> Expr:
        return self.field("coupling")

    def form(self) -> ufl.Form:
        return self.step(self.u, self.g)

    def memory(self) -> Assignment:
        return {self.g: 2 * self.gamma(self.density(self.new)) - self.g}

    def start(self) -> list[Instruction]:
        return [{self.g: self.gamma(self.density(self.u))}]

    def energy_correction(self) -> Expr | None:
        """To have ρ⁺ρ⁻ = |u|⁴ − (ρ⁺ − |u|²)² in place of |u|⁴."""
        if not self.terms.is_cubic:
            return None
        return -self.terms.cubic_energy(self.g - self.gamma(self.density(self.u)))


class RelaxationWithHalfStep(Relaxation):
    """Starts from the density half a step before t = 0, which is more accurate."""

    def start(self) -> list[Instruction]:
        now = self.gamma(self.density(self.u))
        back = self.step(self.u, now, length=-0.5, at=0)
        return [back, {self.g: 2 * now - self.gamma(self.density(self.new))}]
