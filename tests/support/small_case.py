"""A small case with something of everything, for the tests of the command line."""

import numpy as np

from gpe_dolfinx import Box, Case, Equation


def case(beta: float = 5, trap: float = 1, shift: float = 0.5, steps: int = 12) -> Case:
    return Case(
        domain=Box([(-6, 6), (-5, 5)], (14, 12)),
        equation=Equation(potential=lambda x, t: trap * (x**2).sum(0) / 2 + t * x[0], beta=beta),
        initial=lambda x: (x[0] - shift + 1j * x[1]) * np.exp(-(x**2).sum(0) / 2),
        end_time=steps / 100,
        steps=steps,
        snapshots=6,
        observables={"right": lambda x, u: np.abs(u) ** 2 * (x[0] > 0)},
    )
