"""The cost of a dipolar step in 3D, in steps without that term. They take their steps in turn.

Usage: python -m benchmarks.dipoles SCHEME ELEMENTS DEGREE.  Prints a line of JSON.
"""

import json
import sys
from time import perf_counter

import numpy as np

from gpe_dolfinx import Box, Case, Dipolar, Equation, Simulation

NODES, ROUNDS, STEPS = 64, 4, 4


def cloud(x: np.ndarray) -> np.ndarray:
    return 0.15 * np.exp(-(x**2).sum(axis=0) / 4)


def main(scheme: str, elements: str, degree: str) -> None:
    box, runs = Box([(-8, 8)] * 3, NODES // int(degree)), []
    for dipolar in (Dipolar(100), None):
        equation = Equation(potential=lambda x: (x**2).sum(axis=0) / 2, beta=200, dipolar=dipolar)
        case = Case(box, equation, cloud, 1, 200, scheme, int(degree), elements=elements)
        runs.append(Simulation(case))
    seconds = np.empty((ROUNDS, 2, STEPS))
    for turn, number, step in np.ndindex(seconds.shape):
        start = perf_counter()
        runs[number].step()
        seconds[turn, number, step] = perf_counter() - start
    print(
        json.dumps(
            dict(
                zip(("dipolar", "contact"), np.median(seconds[1:, :, 1:], axis=(0, 2)), strict=True)
            )
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
