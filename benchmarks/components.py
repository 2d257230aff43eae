"""The cost of a step with several components, in steps with one. They take their steps in turn.

Usage: python -m benchmarks.components SCHEME ELEMENTS PROBLEM ...  Prints a line of JSON.
"""

import json
import sys
from time import perf_counter

from mpi4py import MPI

import numpy as np

from benchmarks import problems
from gpe_dolfinx import Simulation
from gpe_dolfinx.cli.case_files import adjust

NODES, ROUNDS, STEPS = 512, 8, 4


def main(scheme: str, elements: str, *names: str) -> None:
    degree = 4 if elements == "tensor" else 1
    method = {"scheme": scheme, "elements": elements, "degree": degree, "cells": NODES // degree}
    runs = [
        Simulation(adjust(problems.case(name, ROUNDS * STEPS, NODES), **method))
        for name in ("patch", *names)
    ]
    seconds = np.empty((ROUNDS, len(runs), STEPS))
    for turn, number, step in np.ndindex(seconds.shape):
        start = perf_counter()
        runs[number].step()
        seconds[turn, number, step] = perf_counter() - start
    single, *several = np.median(seconds[1:, :, 1:], axis=(0, 2))  # without what fills the caches
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({name: each / single for name, each in zip(names, several, strict=True)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
