"""Two modes beat in a disk with a hard wall: curved elements against a splitting on a grid.

Usage: python -m benchmarks.disk. Prints a line of JSON.
"""

import json
from time import perf_counter

import numpy as np
from scipy.special import jn_zeros, jv

from gpe_dolfinx import Box, Case, Equation, MeshFile, run
from gpe_dolfinx.cli.case_files import bundled

RADIUS, END_TIME, GOAL = 10, 20, 1e-5
_radii, _angles = np.meshgrid(RADIUS * np.sqrt(np.arange(0.5, 60) / 60), np.arange(61) * 0.103)
POINTS = np.array([_radii * np.cos(_angles), _radii * np.sin(_angles)]).reshape(2, -1)


def exact(x: np.ndarray, t: float = 0) -> np.ndarray:
    z, waves = x[0] + 1j * x[1], {turns: jn_zeros(turns, 1)[0] / RADIUS for turns in (0, 1)}
    return (np.abs(z) < RADIUS) * sum(
        jv(turns, k * np.abs(z)) * np.exp(1j * (turns * np.angle(z) - k**2 / 2 * t))
        for turns, k in waves.items()
    )


def attempt(case: Case) -> dict[str, float]:
    start = perf_counter()
    result = run(case)
    seconds, true = perf_counter() - start, exact(POINTS, END_TIME)
    error = np.linalg.norm(result.evaluate(POINTS) - true) / np.linalg.norm(true)
    return {"seconds": seconds, "error": float(error), "nodes": result.summary["nodes"]}


def on_grid(cells: int, steepness: float) -> Case:
    """The wall is as high as the grid can resolve, and moved in by the depth that u enters it.

    The step is the longest at which no mode resonates: longer ones blow up.
    """
    box = Box([(-1.15 * RADIUS, 1.15 * RADIUS)] * 2, cells, "periodic")
    width = 2.3 * RADIUS / cells
    height, edge = (steepness / width) ** 2 / 2, RADIUS - width / steepness
    wall = Equation(potential=lambda x: height * np.clip((np.hypot(*x) - edge) / width + 0.5, 0, 1))
    return Case(
        box,
        wall,
        exact,
        END_TIME,
        round(END_TIME * (height + (np.pi / width) ** 2) / 3),
        scheme="sp2",
    )


def main() -> None:
    mesh: MeshFile = bundled("bucket").domain
    curved = Case(mesh, Equation(), exact, END_TIME, 4, scheme="gauss6", degree=4)
    attempt(curved), attempt(on_grid(32, 1))  # so that nothing is left to compile
    ours = min((attempt(curved) for _ in range(3)), key=lambda found: found["seconds"])
    # Finer grids, until even the quickest run on one takes ten times as long as ours.
    tried: list[dict[str, float]] = []
    for cells in (64, 96, 128, 192, 256, 384, 512, 768, 1024):
        tried += (found := [attempt(on_grid(cells, steepness)) for steepness in (0.5, 1, 1.5)])
        if min(each["seconds"] for each in found) > 10 * ours["seconds"]:
            break
    print(json.dumps({"elements": ours, "splitting": min(tried, key=lambda each: each["error"])}))


if __name__ == "__main__":
    main()
