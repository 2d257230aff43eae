"""Anderson localisation: a released cloud stops spreading in a random staircase potential (1D).

The disorder is constant on steps of width 1/2 and jumps between them, which costs finite elements
nothing when the jumps lie on cell borders. Units: hbar = m = 1. Compare with --set strength=0.
Cost: seconds, for an error of 1e-3.

    python -m gpe_dolfinx cases/anderson.py
    python -m gpe_dolfinx plot results/anderson --log
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState


def rim(x):
    """Takes up the few waves that are fast enough to escape."""
    return 0.003 * np.maximum(np.abs(x[0]) - 170, 0) ** 2


def case(strength: float = 1.5, beta: float = 1, seed: int = 1) -> Case:
    heights = np.random.default_rng(seed).uniform(-strength, strength, 800)

    def disorder(x):
        return heights[np.floor(2 * (x[0] + 200)).astype(int) % len(heights)]

    return Case(
        domain=Box([(-200, 200)], cells=800),
        equation=Equation(potential=disorder, beta=beta, absorption=rim),
        initial=GroundState(Equation(potential=lambda x: x[0] ** 2 / 8, beta=beta)),
        scheme="gauss4",
        elements="tensor",
        degree=6,
        end_time=100,
        steps=2000,
        observables={"mass_within_10": lambda x, u: np.abs(u) ** 2 * (np.abs(x[0]) < 10)},
    )
