"""A trapped spin-1 cloud with a spin texture, to an error of 1e-4: our splitting against PyGPE.

Usage: python -m benchmarks.spinor. Prints a line of JSON.
"""

import itertools
import json
from collections.abc import Callable
from time import perf_counter

import numpy as np
import pygpe.spinone as peer

from gpe_dolfinx import Box, Case, Equation, Simulation

SIDE, END_TIME, GOAL = 20, 2.0, 1e-4
C0, C1, LINEAR, QUADRATIC = 100, -8, 0.2, 0.5
_COMPARED = 16  # points along each axis, which are nodes of every grid

type Solver = Callable[[int, int], np.ndarray]


def trap(x: np.ndarray) -> np.ndarray:
    return (x**2).sum(axis=0) / 2


def texture(x: np.ndarray) -> np.ndarray:
    cloud = np.exp(-trap(x) / 3.5) / 4
    return cloud * np.array([0.25 * (x[0] + 1j * x[1]), 1 + 0 * x[0], 0.4 * np.exp(0.5j * x[1])])


def ours(cells: int, steps: int) -> np.ndarray:
    zeeman = np.diag([QUADRATIC - LINEAR, 0, QUADRATIC + LINEAR])
    equation = Equation(potential=trap, beta=C0, components=3, spin_beta=C1, coupling=zeeman)
    box = Box([(-SIDE / 2, SIDE / 2)] * 2, cells, "periodic")
    simulation = Simulation(Case(box, equation, texture, END_TIME, steps, "sp4"))
    for _ in range(steps):
        simulation.step()
    return simulation.evaluate(np.mgrid[:_COMPARED, :_COMPARED] * SIDE / _COMPARED - SIDE / 2)


def theirs(cells: int, steps: int) -> np.ndarray:
    grid = peer.Grid((cells, cells), (SIDE / cells,) * 2)
    x, wave = np.array([grid.x_mesh, grid.y_mesh]), peer.SpinOneWavefunction(grid)
    wave.set_wavefunction(*texture(x))
    wave.fft()
    numbers = {"c0": C0, "c2": C1, "p": LINEAR, "q": QUADRATIC, "dt": END_TIME / steps}
    parameters = numbers | {"trap": trap(x)}
    for _ in range(steps):
        peer.step_wavefunction(wave, parameters)
    wave.ifft()
    whole = np.array([wave.plus_component, wave.zero_component, wave.minus_component])
    return whole[:, :: cells // _COMPARED, :: cells // _COMPARED]


def distance(values: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(values - true) / np.linalg.norm(true))


def quickest(solve: Solver, true: np.ndarray) -> dict[str, float]:
    """On the coarsest grid that will do, with the fewest steps."""
    for cells in itertools.count(3 * _COMPARED, _COMPARED):
        if distance(ours(cells, 400), true) < 0.7 * GOAL:
            break
    counts = (round(8 * 1.1**k) for k in range(60))
    steps, error = next((n, e) for n in counts if (e := distance(solve(cells, n), true)) < GOAL)
    seconds = []
    for _ in range(5):
        start = perf_counter()
        solve(cells, steps)
        seconds.append(perf_counter() - start)
    return {"seconds": float(np.median(seconds)), "error": error, "cells": cells, "steps": steps}


def main() -> None:
    true = ours(160, 1000)
    # Richardson's rule takes PyGPE's error of second order out.
    gap = distance((4 * theirs(160, 2000) - theirs(160, 1000)) / 3, true)
    print(json.dumps({"ours": quickest(ours, true), "theirs": quickest(theirs, true), "gap": gap}))


if __name__ == "__main__":
    main()
