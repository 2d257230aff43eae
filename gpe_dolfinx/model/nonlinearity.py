"""The interaction, derived from its energy density Γ(ρ) for NumPy arrays and UFL alike."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpe_dolfinx.errors import InputError
from gpe_dolfinx.model.functions import describe

# Added to ρ, so that ρ log ρ and the derivatives of ρ^(3/2) are finite where u vanishes.
_VACUUM = 1e-60
_GAUSS_NODES = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18


def _call(library: ModuleType, name: str, value: Any) -> Any:
    """A function by its NumPy name, from NumPy or UFL."""
    if library is np:
        return getattr(np, name)(value)
    if name == "log1p":
        return library.ln(1 + value)
    if name == "expm1":
        return library.exp(value) - 1
    return getattr(library, {"log": "ln", "arctan": "atan"}.get(name, name))(value)


# The derivative of each function, from its argument x and its value y.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "tanh": lambda x, y: 1 - y * y,
    "arctan": lambda x, y: 1 / (1 + x * x),
}


def _real(number: Any) -> float:
    if np.imag(number):
        raise InputError(
            f"nonlinearity must be real, but has the coefficient {number}. For a loss that does "
            "not depend on the density, use absorption."
        )
    return float(np.real(number))


class _Dual(NDArrayOperatorsMixin):
    """A value and its derivative with respect to ρ, carried through the user's formula."""

    def __init__(self, value: Any, slope: Any, library: ModuleType) -> None:
        self.value, self.slope, self.library = value, slope, library

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> "_Dual":
        pairs = [(v.value, v.slope) if isinstance(v, _Dual) else (_real(v), 0) for v in inputs]
        (x, dx), (y, dy) = pairs[0], pairs[-1]
        match name := ufunc.__name__:
            case "add":
                result = x + y, dx + dy
            case "subtract":
                result = x - y, dx - dy
            case "negative":
                result = -x, -dx
            case "positive":
                result = x, dx
            case "multiply" | "square":
                result = x * y, dx * y + x * dy
            case "divide":
                result = x / y, (dx - x / y * dy) / y
            case "power" if isinstance(y, float):
                exponent = int(y) if y.is_integer() else y
                result = x**exponent, y * x ** (exponent - 1) * dx
            case _ if name in _SLOPES:
                value = _call(self.library, name, x)
                result = value, _SLOPES[name](x, value) * dx
            case _:
                raise TypeError(f"np.{name} cannot be differentiated here")
        return _Dual(*result, self.library)


@dataclass(frozen=True)
class Interaction:
    """Γ(ρ) = β ρ²/2 + extra(ρ). Methods with a `library` take UFL when given the `ufl` module."""

    beta: Any
    extra: Callable[[Any], Any] | None = None

    def check(self) -> None:
        try:
            with np.errstate(all="ignore"):
                values = self._extra(np.array([0, 1e-9]), np)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                "nonlinearity must be the energy density Γ(ρ), written with +, -, *, /, ** and "
                f"NumPy's {', '.join(_SLOPES)}. {describe(error)}"
            ) from error
        if not np.isfinite(values[0]).all() or not np.isfinite(values[1]).all():
            raise InputError("nonlinearity or its derivative is not finite at zero density.")

    def _extra(self, density: Any, library: ModuleType) -> tuple[Any, Any]:
        if self.extra is None:
            return 0, 0
        result = self.extra(_Dual(density + _VACUUM, 1, library))
        if not isinstance(result, _Dual):
            raise TypeError("the result does not depend on ρ")
        return result.value, result.slope

    def energy(self, density: Any, library: ModuleType = np) -> Any:
        """Γ(ρ)."""
        return self.beta / 2 * density * density + self._extra(density, library)[0]

    def coupling(self, density: Any, library: ModuleType = np) -> Any:
        """γ(ρ) = Γ′(ρ), the potential that the condensate makes for itself."""
        if self.extra is None:
            return self.beta * density
        return self.beta * density + self._extra(density, library)[1]

    def stiffness(self, density: np.ndarray) -> np.ndarray | float:
        """γ′(ρ). It only steers iterations, so a difference quotient is accurate enough."""
        if self.extra is None:
            return self.beta
        step = 1e-5 * density + _VACUUM
        return (self.coupling(density + step) - self.coupling(density)) / step

    def can_focus(self) -> bool:
        """Whether γ falls at some density. If not, the energy has a single minimum."""
        with np.errstate(all="ignore"):
            return bool(np.any(self.stiffness(np.logspace(-12, 12, 200)) < 0))

    def secant(self, new: Any, old: Any, peak: Any, library: ModuleType = np) -> Any:
        """(Γ(new) − Γ(old)) / (new − old), for densities that reach about `peak`."""
        if self.extra is None:
            return self.beta * (new + old) / 2
        # Where the quotient would cancel, it is taken as the mean of γ between the two.
        mean = sum(
            float(weight) * self.coupling(old + float(node) * (new - old), library)
            for node, weight in zip(_GAUSS_NODES, _GAUSS_WEIGHTS, strict=True)
        )
        where = np.where if library is np else library.conditional
        apart = abs(new - old) > 0.01 * (new + old) + 1e-6 * peak
        rise = self.energy(new, library) - self.energy(old, library)
        return where(apart, rise / where(apart, new - old, 1.0), mean)
