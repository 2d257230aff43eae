"""Two bound solitons that beat against each other, with an exact solution (1D).

Source: Henning and Wärnegård, "Numerical comparison of mass-conservative schemes for the
Gross-Pitaevskii equation", the second experiment. Dimensionless units; mass 12, energy -48.
The paper runs sp2 with --set boundary=periodic.
Cost: seconds.

    python -m gpe_dolfinx cases/two_solitons.py --scheme cn --steps 512
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation


def exact(x, t):
    def exp(rate):
        return np.exp(rate * x[0])

    slow = 8 * np.exp(4j * t) * (9 * exp(-4) + 16 * exp(4))
    fast = 32 * np.exp(16j * t) * (4 * exp(-2) + 9 * exp(2))
    beat = -128 * np.cos(12 * t) + 4 * exp(-6) + 16 * exp(6) + 81 * exp(-2) + 64 * exp(2)
    return (slow - fast) / beat


def case(boundary: str = "dirichlet") -> Case:
    return Case(
        domain=Box([(-20, 20)], cells=51200, boundary=boundary),
        equation=Equation(kinetic=1, beta=-2),
        initial=lambda x: exact(x, 0),
        exact=exact,
        end_time=2,
        steps=2048,
    )
