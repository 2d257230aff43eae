"""The terms of the equation. Each gives its energy density, and all else is derived from that.

A density is a function of `at.rho`, or a Hermitian form in `at.u` and its first derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from gpe_dolfinx.fem.formulas import Sampled
from gpe_dolfinx.fem.symbols import Expr, Symbols, abs2, times_i
from gpe_dolfinx.model.equation import Equation, absorption_at, is_driven, potential_at
from gpe_dolfinx.model.nonlinearity import trace


class Place:
    """What a term may use, at a point. It collects the values of the symbols that it hands out."""

    def __init__(self, symbols: Symbols, name: str) -> None:
        self.u, self.rho, self.x = symbols.wave("u"), symbols.field("rho"), symbols.x
        self.values: dict[str, Any] = {}
        self._symbols, self._name = symbols, name

    def _named(self, value: Any) -> str:
        self.values[name := f"{self._name} {len(self.values)}"] = value
        return name

    def number(self, value: float) -> Expr:
        """A number that can change without compiling anew."""
        return self._symbols.number(self._named(value))

    def sampled(self, function: Callable[[np.ndarray, float], np.ndarray], is_driven: bool) -> Expr:
        """A real NumPy function of x and t."""
        return self._symbols.field(self._named(Sampled(self._name, function, is_driven)))


@dataclass(frozen=True)
class Term:
    name: str
    density: Callable[[Equation, Place], Expr | None]  # None if the equation lacks it
    column: str | None  # None if it dissipates: it then has no energy, and enters H times −i
    is_cubic: bool  # its density is a multiple of ρ², which some formulas can use


TERMS: list[Term] = []


def registered() -> list[Term]:
    return TERMS


def term(column: str | None, name: str = "", is_cubic: bool = False) -> Callable[[Any], Any]:
    def register(density: Any) -> Any:
        TERMS.append(Term(name or density.__name__, density, column, is_cubic))
        return density

    return register


@term("kinetic_energy")
def kinetic(equation: Equation, at: Place) -> Expr:
    return at.number(equation.kinetic) * abs2(ufl.grad(at.u))


@term("potential_energy")
def potential(equation: Equation, at: Place) -> Expr | None:
    if equation.potential is None:
        return None
    return at.sampled(partial(potential_at, equation), is_driven(equation)) * at.rho


@term("interaction_energy", is_cubic=True)
def contact(equation: Equation, at: Place) -> Expr:
    return at.number(equation.beta) * at.rho**2 / 2


@term("interaction_energy")
def nonlinearity(equation: Equation, at: Place) -> Expr | None:
    if equation.nonlinearity is None:
        return None
    return trace(equation.nonlinearity, at.rho, at.number, _UFL_FUNCTIONS)


@term("rotation_energy", name="rotation (omega)")
def rotation(equation: Equation, at: Place) -> Expr | None:
    if not equation.omega:
        return None
    return -at.number(equation.omega) * angular_momentum(at.u, at.x)


@term(None)
def absorption(equation: Equation, at: Place) -> Expr | None:
    if equation.absorption is None:
        return None
    return at.sampled(lambda x, _: absorption_at(equation, x), False) * at.rho


def angular_momentum(u: Expr, x: Expr) -> Expr:
    """Re ū L_z u. Being real, it keeps the operator Hermitian with Neumann walls too."""
    slope = ufl.grad(u)
    turned = [x[0] * slope[part, 1] - x[1] * slope[part, 0] for part in (0, 1)]
    return ufl.inner(times_i(u), ufl.as_vector(turned))


_UFL_FUNCTIONS = {
    "sqrt": ufl.sqrt,
    "exp": ufl.exp,
    "expm1": lambda x: ufl.exp(x) - 1,
    "log": ufl.ln,
    "log1p": lambda x: ufl.ln(1 + x),
    # Beyond 40 it is 1 to the last digit, and UFL's derivative of it would overflow.
    "tanh": lambda x: ufl.tanh(ufl.max_value(ufl.min_value(x, 40), -40)),
    "arctan": ufl.atan,
}
