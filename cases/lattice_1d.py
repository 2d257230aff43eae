"""A condensate in an optical lattice whose trap is suddenly widened (1D).

Source: Henning and Wärnegård, "Numerical comparison of mass-conservative schemes for the
Gross-Pitaevskii equation", the third experiment. Dimensionless units. The paper gives no end
time; T = 1 reproduces its table. The schemes lcn and two-step blow up here.
Cost: seconds.

    python -m gpe_dolfinx cases/lattice_1d.py --scheme lcn
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState


def equation(gamma, beta):
    def potential(x):
        return (gamma * x[0]) ** 2 + 500 * np.sin(np.pi * x[0] / 4) ** 2

    return Equation(potential=potential, beta=beta)


def case(beta: float = 1000, method: str = "auto") -> Case:
    return Case(
        domain=Box([(-16, 16)], cells=3200),
        equation=equation(0.5, beta),
        initial=GroundState(equation(1, beta), method=method),
        end_time=1,
        steps=2048,
    )
