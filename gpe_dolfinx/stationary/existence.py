"""Recognising problems that have no ground state, although their meshes do."""

import numpy as np

from gpe_dolfinx.runtime.errors import NumericalError
from gpe_dolfinx.stationary.energy import Energy, Point

# The mass of the Townes soliton.
_CRITICAL = 11.7009


class Collapse(NumericalError):
    """The state has shrunk to the size of a cell."""


def check_equation(energy: Energy) -> None:
    space, equation = energy.space, energy.terms.equation
    strength, limit = equation.beta * energy.mass, -_CRITICAL * equation.kinetic
    if space.dim == 2 and energy.terms.is_cubic and strength <= limit:
        raise NumericalError(
            f"No ground state exists: the condensate collapses. In 2D, beta × mass must be above "
            f"−{_CRITICAL} × kinetic = {limit:.5g}, and it is {strength:.5g}."
        )


def check_for_collapse(energy: Energy, point: Point) -> None:
    space = energy.space
    if space.dim == 1 and energy.terms.is_cubic:
        return
    if (
        energy.is_attractive
        and space.largest(energy.lumped * np.abs(point.u) ** 2) > 0.5 * energy.mass
    ):
        raise Collapse(
            "No ground state was found: the condensate collapses to the size of a cell. Weaken "
            "the attraction or lower the mass; if a state this narrow is expected, use more cells."
        )
