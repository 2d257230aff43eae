"""Recognising problems that have no ground state, although their meshes do."""

import numpy as np

from gpe_dolfinx.discretisation.hamiltonian import abs2
from gpe_dolfinx.errors import NumericalError
from gpe_dolfinx.ground_state.energy import Energy, Point

# The mass of the Townes soliton.
_CRITICAL = 11.7009


class Collapse(NumericalError):
    """The state has shrunk to the size of a cell."""


def check_equation(energy: Energy) -> None:
    space, equation = energy.space, energy.hamiltonian.equation
    strength, limit = equation.beta * energy.mass, -_CRITICAL * equation.kinetic
    if space.dim == 2 and equation.nonlinearity is None and strength <= limit:
        raise NumericalError(
            f"No ground state exists: the condensate collapses. In 2D, beta × mass must be above "
            f"−{_CRITICAL} × kinetic = {limit:.5g}, and it is {strength:.5g}."
        )
    if not equation.omega or space.lattice is None:
        return
    # Walls that V keeps the cloud away from only cut off free space, and must not hold it in.
    x = space.coordinates()
    centrifugal = equation.omega**2 * (x[:, 0] ** 2 + x[:, 1] ** 2) / (4 * equation.kinetic)
    rise = energy.node_potential - energy.lowest_potential
    sides = np.zeros(space.size, dtype=bool)
    for axis, ends in enumerate(space.lattice.bounds[:2]):
        sides |= np.isclose(x[:, axis, None], ends).any(axis=1)
    weakest = -space.largest(-rise[sides] / np.maximum(centrifugal[sides], 1e-300))
    if 1e-4 < weakest <= 1 + 1e-9:
        raise NumericalError(
            f"No ground state exists: the rotation, omega = {equation.omega:g}, is at least as "
            f"fast as the trap (about {abs(equation.omega) * weakest**0.5:.2g}), so the cloud "
            "flies out to the walls. Lower omega, or steepen the trap."
        )


def check_for_collapse(energy: Energy, point: Point) -> None:
    space = energy.space
    if space.dim == 1 and energy.interaction.extra is None:
        return
    if energy.is_attractive and space.largest(energy.lumped * abs2(point.u)) > 0.5 * energy.mass:
        raise Collapse(
            "No ground state was found: the condensate collapses to the size of a cell. Weaken "
            "the attraction or lower the mass; if a state this narrow is expected, use more cells."
        )
