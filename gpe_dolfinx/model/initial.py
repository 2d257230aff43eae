"""Initial states that are not simply a function."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpe_dolfinx.model import checks
from gpe_dolfinx.model.equation import Equation
from gpe_dolfinx.model.functions import UserFunction, sample_real
from gpe_dolfinx.model.paths import resolve
from gpe_dolfinx.runtime.errors import InputError


@dataclass(frozen=True)
class GroundState:
    """The state of least energy with the given mass.

    Args:
        equation: None means the case's own. V(x, t) is taken at t = 0; absorption is ignored.
        method: "auto", "dngf" or "inverse-iteration".
        guess: A function of x to start from, in place of the built-in starts.
        tolerance: On the relative eigenvalue residual. None means 1e-9, or round-off if larger.
        max_iterations: None means a limit that suits the method.
    """

    equation: Equation | None = None
    mass: float = 1
    method: str = "auto"
    guess: UserFunction | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.equation, Equation | None):
            raise InputError(f"GroundState takes an Equation or None, not {self.equation!r}.")
        methods = ("auto", "dngf", "inverse-iteration")
        checks.store(
            self,
            mass=checks.positive("mass", self.mass),
            method=checks.choice("ground-state method", self.method, methods),
        )
        if self.guess is not None:
            checks.function_or_number("guess", self.guess)
        if self.tolerance is not None:
            checks.store(self, tolerance=checks.positive("tolerance", self.tolerance))
        if (limit := self.max_iterations) is not None:
            checks.store(self, max_iterations=checks.whole("max_iterations", limit, 1))


@dataclass(frozen=True, init=False)
class SavedState:
    """The last checkpoint of the run in `folder`, interpolated to this case's mesh.

    It is zero outside the earlier domain. A relative path starts at the case file.
    """

    folder: Path

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        checks.store(self, folder=resolve(folder))


@dataclass(frozen=True)
class Imprint:
    """Another initial state, multiplied by exp(i phase).

    Args:
        phase: A real function of x.
        vortices: (x, y, charge) for each vortex to add to the phase. In 3D they run along z.
    """

    state: "InitialState"
    phase: UserFunction = 0
    vortices: Any = ()

    def __post_init__(self) -> None:
        check_initial(self.state)
        checks.function_or_number("phase", self.phase)
        if not checks.is_sequence(self.vortices) or not all(
            checks.is_sequence(vortex) and len(vortex) == 3 for vortex in self.vortices
        ):
            raise InputError(f"vortices must be a list of (x, y, charge), not {self.vortices!r}.")
        vortices = tuple(
            (checks.real("x", x), checks.real("y", y), checks.whole("charge", charge, -1000))
            for x, y, charge in self.vortices
        )
        checks.store(self, vortices=vortices)


type InitialState = UserFunction | GroundState | SavedState | Imprint


def check_initial(state: Any) -> None:
    if isinstance(state, type):
        raise InputError(f"initial is the class {state.__name__}: write {state.__name__}(...).")
    if not isinstance(state, GroundState | SavedState | Imprint):
        checks.function_or_number("initial", state)


def phase_factor(imprint: Imprint, x: np.ndarray) -> np.ndarray:
    factor = np.exp(1j * sample_real("phase", imprint.phase, x))
    if imprint.vortices and len(x) < 2:
        raise InputError("vortices need a 2D or 3D domain.")
    for centre_x, centre_y, charge in imprint.vortices:
        offset = x[0] - centre_x + 1j * (x[1] - centre_y)
        # A node on the very axis has no phase, so it gets no amplitude.
        on_axis = np.abs(offset) < 1e-12 * (1 + abs(centre_x) + abs(centre_y))
        factor *= np.where(on_axis & (charge != 0), 0, np.exp(1j * charge * np.angle(offset)))
    return factor
