"""A gas sloshes between two round reservoirs with sharp walls, on a mesh that adapts to them (2D).

The walls are painted with light, so they are a potential that jumps. The ground state is found
with a tilt, which is then taken away. Units: hbar = m = 1.
Cost: half a minute, for an error of 4e-3 in the density.

    python -m gpe_dolfinx cases/dumbbell.py
    python -m gpe_dolfinx plot results/dumbbell
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState


def case(beta: float = 60, height: float = 100, tilt: float = 0.1) -> Case:
    def walls(x):
        in_reservoir = np.hypot(np.abs(x[0]) - 4, x[1]) < 2.5
        in_channel = (np.abs(x[0]) < 4) & (np.abs(x[1]) < 0.8)
        return np.where(in_reservoir | in_channel, 0, height)

    return Case(
        domain=Box([(-8, 8), (-4, 4)], cells=(32, 16)),
        equation=Equation(potential=walls, beta=beta),
        initial=GroundState(Equation(potential=lambda x: walls(x) + tilt * x[0], beta=beta)),
        scheme="cn",
        degree=2,
        adapt=1e-3,
        energy_shift="auto",
        end_time=24,
        steps=800,
        observables={"imbalance": lambda x, u: np.abs(u) ** 2 * np.sign(x[0])},
    )
