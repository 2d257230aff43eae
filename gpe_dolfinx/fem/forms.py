"""The words that a scheme's form is written in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl

from gpe_dolfinx.fem.derived import Terms
from gpe_dolfinx.fem.symbols import AT, Expr, times_i


class MidpointStep(ufl.Form):
    """A form that tells which of its subexpressions are what. Any change makes it a plain form."""

    old: Expr
    mean_field: Expr
    length: float
    at: float


class Tableau(NamedTuple):
    matrix: np.ndarray
    weights: np.ndarray
    times: np.ndarray


def gauss_tableau(points: int) -> Tableau:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    times, powers = (nodes + 1) / 2, np.arange(1, points + 1)
    integrals = times[:, None] ** powers / powers
    return Tableau(integrals @ np.linalg.inv(np.vander(times, increasing=True)), weights / 2, times)


class Stages(tuple[ufl.Form, ...]):
    """The forms of a Runge–Kutta step, one for each unknown, from which `new` follows."""

    tableau: Tableau
    unknowns: list[Expr]
    mean_fields: list[Expr]
    result: Expr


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
        flow = self._flow((self.new + old) / 2, mean_field, at)
        residual = (ufl.inner(self.new - old, self.test) + length * self.tau * flow) * self.dx
        form = MidpointStep(residual.integrals())
        form.old, form.mean_field, form.length, form.at = old, mean_field, length, at
        return form

    def stages(self, tableau: Tableau, mean_field: Callable[[Expr], Expr]) -> Stages:
        """The residuals of y_j = u − iτ Σ a_jk H y_k, with H at the time and mean field of y_k."""
        unknowns = [self.wave(f"stage {k}") for k in range(len(tableau.times))]
        mean_fields = list(map(mean_field, unknowns))
        flows = list(map(self._flow, unknowns, mean_fields, tableau.times.tolist()))
        forms = Stages(
            (ufl.inner(y - self.u, self.test) + self.tau * _combined(row, flows)) * self.dx
            for y, row in zip(unknowns, tableau.matrix, strict=True)
        )
        forms.tableau, forms.unknowns, forms.mean_fields = tableau, unknowns, mean_fields
        shares = np.linalg.solve(tableau.matrix.T, tableau.weights)
        forms.result = self.u + _combined(shares, [y - self.u for y in unknowns])
        return forms

    def _flow(self, w: Expr, mean_field: Expr, at: float) -> Expr:
        """The integrand of Re⟨i (H − shift) w, v⟩ at the time tⁿ + at · τ."""
        symbols, values = self.terms.symbols, self.terms.values
        flow = self.terms.action(times_i(w), mean_field - symbols.number("shift"))
        driven = (name for name, value in values.items() if getattr(value, "is_driven", False))
        timed = {self.field(name): self.field(f"{name}{AT}{at!r}") for name in driven}
        return ufl.replace(flow, timed) if timed else flow


def _combined(shares: np.ndarray, terms: list[Expr]) -> Expr:
    first, *rest = (share * term for share, term in zip(shares.tolist(), terms, strict=True))
    return sum(rest, first)
