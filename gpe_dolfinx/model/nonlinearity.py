"""Following the user's formula for Γ(ρ), so that it can be rebuilt with other arithmetic."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpe_dolfinx.model.functions import describe
from gpe_dolfinx.runtime.errors import InputError

# Added to ρ, so that ρ log ρ and the derivatives of ρ^(3/2) are finite where u vanishes.
_VACUUM = 1e-60
_FUNCTIONS = ("sqrt", "exp", "expm1", "log", "log1p", "tanh", "arctan")
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda x: x,
    "square": lambda x: x * x,
}


def _real(number: Any) -> float:
    if np.imag(number):
        raise InputError(
            f"nonlinearity must be real, but has the coefficient {number}. For a loss that does "
            "not depend on the density, use absorption."
        )
    return float(np.real(number))


def trace(
    function: Callable[[Any], Any],
    rho: Any,
    number: Callable[[float], Any],
    functions: Mapping[str, Callable[[Any], Any]],
) -> Any:
    """Γ(rho), with each coefficient passed through `number`, and NumPy's functions replaced.

    For several components `rho` is a list.
    """
    operations = {**_ARITHMETIC, **functions}

    class Traced(NDArrayOperatorsMixin):
        def __init__(self, value: Any) -> None:
            self.value = value

        def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> Any:
            if (name := ufunc.__name__) == "power" and not isinstance(inputs[1], Traced):
                exponent = _real(inputs[1])
                return Traced(self.value ** (int(exponent) if exponent.is_integer() else exponent))
            if name not in operations:
                raise TypeError(f"np.{name} cannot be differentiated here")
            operands = (v.value if isinstance(v, Traced) else number(_real(v)) for v in inputs)
            return Traced(operations[name](*operands))

    if isinstance(rho, list):
        result = function(np.array([Traced(each + _VACUUM) for each in rho]))
    else:
        result = function(Traced(rho + _VACUUM))
    if isinstance(result, np.ndarray | list | tuple):
        raise TypeError("it must give one energy density, from rho[0], rho[1] and so on")
    if not isinstance(result, Traced):
        raise TypeError("the result does not depend on ρ")
    return result.value


def energy_density(function: Callable[[Any], Any], rho: np.ndarray, components: int) -> np.ndarray:
    """Where the components have this density, half of it, a third, and so on."""
    densities = [rho / (a + 1) for a in range(components)] if components > 1 else rho
    with np.errstate(all="ignore"):
        return trace(function, densities, float, {name: getattr(np, name) for name in _FUNCTIONS})


def check_nonlinearity(function: Callable[[Any], Any], components: int) -> None:
    try:
        values = energy_density(function, np.array([0, 1e-9]), components)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            "nonlinearity must be the energy density Γ(ρ), written with +, -, *, /, ** and "
            f"NumPy's {', '.join(_FUNCTIONS)}. {describe(error)}"
        ) from error
    if not np.isfinite(values).all():
        raise InputError("nonlinearity is not finite at zero density.")
