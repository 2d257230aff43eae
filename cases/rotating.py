"""A vortex lattice, released from its rotating trap into an elliptic one at rest (2D).

Source: Henning and Wärnegård, "Numerical comparison of mass-conservative schemes for the
Gross-Pitaevskii equation", the fifth experiment. Dimensionless units. The paper's mesh is
coarse; --degree 2 resolves the vortex cores.
Cost: seconds.

    python -m gpe_dolfinx cases/rotating.py
"""

from gpe_dolfinx import Box, Case, Equation, GroundState


def case(beta: float = 100, omega: float = 0.8, method: str = "auto") -> Case:
    spinning = Equation(potential=lambda x: (x[0] ** 2 + x[1] ** 2) / 2, beta=beta, omega=omega)
    return Case(
        domain=Box([(-6, 6), (-6, 6)], cells=64),
        equation=Equation(potential=lambda x: 0.45 * x[0] ** 2 + 0.55 * x[1] ** 2, beta=beta),
        initial=GroundState(spinning, method=method),
        end_time=10,
        steps=1024,
    )
