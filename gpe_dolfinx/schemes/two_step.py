"""`two-step`: a midpoint step of 2τ with the density in its middle. Linear; conserves the mass."""

import ufl

from gpe_dolfinx.schemes.base import Assignment, Instruction, Scheme


class TwoStep(Scheme):
    def form(self) -> ufl.Form:
        return self.step(self.wave("previous"), self.gamma(self.density(self.u)), length=2, at=0)

    def memory(self) -> Assignment:
        return {self.wave("previous"): self.u}

    def first_step(self) -> list[Instruction]:
        halfway = self.wave("previous")  # which holds nothing yet
        return [
            self.step(self.u, self.gamma(self.density(self.u)), length=0.5, at=0.25),
            {halfway: self.new},
            self.step(self.u, self.gamma(self.density(halfway))),
        ]
