"""A condensate released from an optical lattice interferes with itself (2D, 16 million nodes).

Source: Henning and Wärnegård, "Numerical comparison of mass-conservative schemes for the
Gross-Pitaevskii equation", the last experiment. Dimensionless units.
Cost: under an hour on 2 cores. Tensor elements are more accurate in minutes: see docs/mott.md.

    mpirun -n 32 python -m gpe_dolfinx cases/mott.py

These are the paper's printed parameters. With them the diffraction orders still overlap at
t = 0.515. For the paper's picture of separate clouds, use --end-time 0.73 or --set kinetic=1.
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState


def trap(x):
    return 2 * (x[0] ** 2 + x[1] ** 2)


def lattice(x):
    return 2000 * (np.sin(2 * np.pi * x[0]) ** 2 + np.sin(2 * np.pi * x[1]) ** 2)


def case(beta: float = 1000, kinetic: float = 0.5) -> Case:
    return Case(
        domain=Box([(-20, 20), (-20, 20)], cells=4000),
        equation=Equation(kinetic=kinetic, potential=trap, beta=beta),
        initial=GroundState(Equation(potential=lambda x: trap(x) + lattice(x), beta=beta)),
        scheme="re",
        end_time=0.515,
        steps=2048,
    )
