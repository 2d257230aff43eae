"""A condensate in an optical lattice whose trap is suddenly narrowed (2D).

Source: Henning and Wärnegård, "Numerical comparison of mass-conservative schemes for the
Gross-Pitaevskii equation", the fourth experiment. Dimensionless units. With 256 or 512 steps, im
spoils the density and lcn blows up, while cn and re do neither.
Cost: seconds.

    python -m gpe_dolfinx cases/lattice_2d.py --scheme im --steps 256
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState


def equation(gamma_x, gamma_y, beta):
    def potential(x):
        lattice = 787 * (np.sin(np.pi * x / 2) ** 2).sum(axis=0)
        trap = ((gamma_x * x[0]) ** 2 + (gamma_y * x[1]) ** 2) / 2
        frame = 1000 * (np.maximum(np.abs(x) - 4.5, 0) ** 5).sum(axis=0)
        return lattice + trap + frame

    return Equation(potential=potential, beta=beta)


def case(beta: float = 2300, method: str = "auto") -> Case:
    return Case(
        domain=Box([(-6, 6), (-6, 6)], cells=200),
        equation=equation(4, 8, beta),
        initial=GroundState(equation(1, 1, beta), method=method),
        end_time=1,
        steps=2048,
    )
