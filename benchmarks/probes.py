"""Small programs that the speed benchmark launches. Each prints a line of JSON.

Usage: python -m benchmarks.probes bandwidth|pygpe|mesh
"""

import json
import sys
from statistics import median
from time import perf_counter

from mpi4py import MPI

import numpy as np

from benchmarks import problems


def bandwidth() -> dict[str, float]:
    """All ranks add one array of 1 GiB to another at once: two reads and a write."""
    x, y = np.ones((2, 2**27))
    seconds = []
    for _ in range(8):
        MPI.COMM_WORLD.Barrier()
        start = perf_counter()
        y += x
        seconds.append(MPI.COMM_WORLD.allreduce(perf_counter() - start, MPI.MAX))
    return {"bytes_per_second": 3 * x.nbytes * MPI.COMM_WORLD.size / min(seconds)}


def pygpe() -> dict[str, float]:
    import pygpe.scalar as peer

    case = problems.case("periodic")
    grid = peer.Grid(case.domain.cells, (0.01, 0.01))
    x = np.array([grid.x_mesh, grid.y_mesh])
    wave = peer.ScalarWavefunction(grid)
    wave.set_wavefunction(case.initial(x).astype(complex))
    wave.fft()
    parameters = {"g": case.equation.beta, "trap": problems.trap(x), "dt": problems.MOTT_STEP}
    stamps = [perf_counter()]
    for _ in range(case.steps):
        peer.step_wavefunction(wave, parameters)
        stamps.append(perf_counter())
    return {"seconds_per_step": median(np.diff(stamps))}


def mesh() -> dict[str, float]:
    """Write the Delaunay mesh of a million jittered points, in random order."""
    from dolfinx import io
    from dolfinx import mesh as meshes
    from scipy.spatial import Delaunay

    from gpe_dolfinx.meshes.cells import affine_domain

    random = np.random.default_rng(0)
    points = np.mgrid[-5:5:1001j, -5:5:1001j].reshape(2, -1).T
    points += random.uniform(-0.003, 0.003, points.shape) * (np.abs(points) < 4.995)
    points = random.permutation(points)
    grid = meshes.create_mesh(MPI.COMM_SELF, Delaunay(points).simplices, affine_domain(2), points)
    problems.MESH.parent.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(MPI.COMM_SELF, problems.MESH, "w") as file:
        file.write_mesh(grid)
    return {"nodes": len(points)}


if __name__ == "__main__":
    report = {"bandwidth": bandwidth, "pygpe": pygpe, "mesh": mesh}[sys.argv[1]]()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report))
