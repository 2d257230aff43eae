"""The words that a scheme's form is written in."""

import ufl

from gpe_dolfinx.fem.derived import Terms
from gpe_dolfinx.fem.symbols import Expr, times_i


class MidpointStep(ufl.Form):
    """A form that tells which of its subexpressions are what. Any change makes it a plain form."""

    old: Expr
    mean_field: Expr
    length: float
    at: float


class Forms:
    def __init__(self, terms: Terms) -> None:
        self.terms, symbols = terms, terms.symbols
        self.wave, self.field = symbols.wave, symbols.field
        self.u, self.new = self.wave("u"), self.wave("new")
        self.tau, self.test, self.dx = symbols.number("tau"), symbols.test, symbols.dx

    def gamma(self, rho: Expr) -> Expr:
        """γ(ρ) = Γ′(ρ), which is βρ for the cubic equation."""
        return self.terms.interaction(rho, 1)

    def secant(self, new: Expr, old: Expr) -> Expr:
        """(Γ(new) − Γ(old)) / (new − old), which is β (new + old)/2 for the cubic equation."""
        return self.terms.secant(new, old, self.terms.symbols.number("peak"))

    def step(self, old: Expr, mean_field: Expr, length: float = 1, at: float = 0.5) -> MidpointStep:
        """θ times the residual of (new − old)/θ = −i H (new + old)/2, for θ = length · τ.

        H has this mean field in place of γ(ρ), and is taken at the time tⁿ + at · τ.
        """
        flow = self.terms.action(times_i((self.new + old) / 2), mean_field)
        residual = (ufl.inner(self.new - old, self.test) + length * self.tau * flow) * self.dx
        form = MidpointStep(residual.integrals())
        form.old, form.mean_field, form.length, form.at = old, mean_field, length, at
        return form
