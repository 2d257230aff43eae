"""The equation to be solved."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpe_dolfinx.model import checks
from gpe_dolfinx.model.functions import UserFunction, sample_real, takes_time
from gpe_dolfinx.model.nonlinearity import check_nonlinearity
from gpe_dolfinx.runtime.errors import InputError


@dataclass(frozen=True)
class Equation:
    """i ∂t u = −kinetic Δu + V u + beta |u|² u + Γ′(|u|²) u − omega L_z u − i W u.

    Args:
        potential: V(x) or V(x, t), for points x of shape (dim, n), or a number.
        nonlinearity: Γ(ρ), an energy density that is added to beta ρ²/2.
        absorption: W(x) ≥ 0, or a number.
    """

    kinetic: float = 0.5
    potential: UserFunction | None = None
    beta: float = 0
    omega: float = 0
    _: KW_ONLY
    nonlinearity: Callable[[Any], Any] | None = None
    absorption: UserFunction | None = None

    def __post_init__(self) -> None:
        checks.store(
            self,
            kinetic=checks.positive("kinetic", self.kinetic),
            beta=checks.real("beta", self.beta),
            omega=checks.real("omega", self.omega),
        )
        for name in ("potential", "absorption"):
            if getattr(self, name) is not None:
                checks.function_or_number(name, getattr(self, name))
        if takes_time(self.absorption):
            raise InputError("absorption takes (x) alone: it cannot depend on time.")
        if self.nonlinearity is not None:
            check_nonlinearity(self.nonlinearity)


def check_domain(equation: Equation, dim: int, boundary: tuple[str, ...]) -> None:
    if equation.omega and dim == 1:
        raise InputError("omega needs a 2D or 3D domain: there is no rotation in 1D.")
    if equation.omega and "periodic" in boundary[:2]:
        raise InputError("omega cannot be used on a box that is periodic in x or y.")


def is_driven(equation: Equation) -> bool:
    return takes_time(equation.potential)


def potential_at(equation: Equation, x: np.ndarray, time: float) -> np.ndarray:
    when = (time,) if is_driven(equation) else ()
    potential = 0 if equation.potential is None else equation.potential
    return sample_real("potential", potential, x, *when)


def absorption_at(equation: Equation, x: np.ndarray) -> np.ndarray:
    values = sample_real("absorption", 0 if equation.absorption is None else equation.absorption, x)
    if values.size and values.min() < 0:
        raise InputError(
            f"absorption must not be negative, but it is {values.min():g} at "
            f"x = {x[:, values.argmin()].round(6).tolist()}."
        )
    return values
