"""A bright soliton that travels at constant speed, with an exact solution (1D).

Source: Henning and Wärnegård, "Numerical comparison of mass-conservative schemes for the
Gross-Pitaevskii equation", the first experiment. Dimensionless units.
Cost: seconds.

    python -m gpe_dolfinx compare soliton --schemes re,re2,cn --steps 160,320,640
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation


def exact(x, t):
    return np.sqrt(2) * np.exp(1j * (x[0] / 2 + 3 * t / 4)) / np.cosh(x[0] - t)


case = Case(
    domain=Box([(-30, 70)], cells=102_400),
    equation=Equation(kinetic=1, beta=-1),
    initial=lambda x: exact(x, 0),
    exact=exact,
    end_time=10,
    steps=640,
)
