"""Run folders with known fields, made without DOLFINx. As a script, it writes them under MPI."""

import itertools
import json
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np

from gpe_dolfinx.output.snapshot_fields import FIELDS, field_makers
from gpe_dolfinx.output.snapshots import SnapshotWriter

BOUNDS = ((-1.0, 2.0), (0.5, 2.5), (-3.0, -2.0))
SUMMARY = {"format_version": 1, "status": "completed", "case": "demo", "scheme": "re"}


def box_space(shape, periodic=None, bounds=BOUNDS, comm=MPI.COMM_WORLD):
    dim = len(shape)
    periodic = periodic or (False,) * dim
    lines = [
        np.linspace(*bounds[axis], shape[axis], endpoint=not periodic[axis]) for axis in range(dim)
    ]
    planes = range(*(shape[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
    lattice = SimpleNamespace(
        bounds=bounds[:dim],
        shape=shape,
        periodic=periodic,
        spacing=tuple(line[1] - line[0] for line in lines),
        owned=(*map(range, shape[:-1]), planes),
    )
    closed = [np.append(line, line[0]) for line in lines]
    closed[-1] = closed[-1][planes.start : planes.stop + 1]
    grid = np.stack(np.meshgrid(*closed[::-1], indexing="ij")[::-1], axis=-1)
    return SimpleNamespace(
        comm=comm,
        owned=int(np.prod(shape[:-1])) * len(planes),
        lattice=lattice,
        coordinates=lambda: grid.reshape(-1, dim),
        on_even_grid=lambda values: values.reshape(grid.shape[:-1]),
    )


def unit_cube_simplices(dim, cells):
    """The integer corners of the simplices that fill a cube of `cells` cells per axis."""
    axes = np.eye(dim, dtype=int)
    paths = [np.cumsum([0 * axes[0], *order], axis=0) for order in itertools.permutations(axes)]
    return np.concatenate([np.add(corner, paths) for corner in np.ndindex((cells,) * dim)])


def mesh_space(dim, degree, cells=2, bounds=BOUNDS, keep=None, comm=MPI.COMM_WORLD):
    small = unit_cube_simplices(dim, degree)
    small = small[(np.diff(small.sum(axis=1)) <= 0).all(axis=1)]
    nodes, sub_simplices = np.unique(small.reshape(-1, dim), axis=0, return_inverse=True)
    large = unit_cube_simplices(dim, cells)
    low, high = np.transpose(bounds[:dim])
    if keep:
        large = large[keep((low + (high - low) * large.mean(axis=1) / cells).T)]
    large = np.array_split(large, comm.size)[comm.rank]
    places = degree * large[:, :1] + nodes @ np.diff(large, axis=1)
    places, cell_nodes = np.unique(places.reshape(-1, dim), axis=0, return_inverse=True)
    points = low + (high - low) * places / (cells * degree)
    return SimpleNamespace(
        comm=comm,
        dim=dim,
        owned=len(points),
        size=len(points),
        lattice=None,
        cell_nodes=cell_nodes.reshape(-1, len(nodes)).astype(np.int32),
        sub_simplices=sub_simplices.reshape(-1, dim + 1),
        coordinates=lambda: points,
    )


def wave(x, t):
    """Periodic on BOUNDS, with no symmetry that would hide a swapped axis."""
    angles = [2 * np.pi * line / np.ptp(BOUNDS[axis]) for axis, line in enumerate(x)]
    return 4 + t + sum(np.exp(1j * (angle + t)) / (1 + axis) for axis, angle in enumerate(angles))


def write_run(folder, space, steps, state=wave, fields=tuple(FIELDS)):
    """Start or resume a run at the first of `steps`, each a quarter of a time unit."""
    folder.mkdir(exist_ok=True)
    (folder / "summary.json").write_text(json.dumps(SUMMARY))
    writer = SnapshotWriter(folder, space, field_makers(fields, 1))
    writer.discard_after(steps[0] - 1)
    for step in steps:
        writer.write(step, step / 4, state(space.coordinates().T, step / 4).astype(complex))
    writer.close()
    return folder


SPACES = {
    "line": lambda: box_space((7,)),
    "ring": lambda: box_space((3,), (True,)),
    "rectangle": lambda: box_space((5, 4)),
    "strip": lambda: box_space((5, 4), (True, False)),
    "torus": lambda: box_space((4, 5), (True, True)),
    "cuboid": lambda: box_space((3, 4, 5)),
    "periodic-cuboid": lambda: box_space((5, 4, 3), (False, True, True)),
} | {
    f"mesh-{dim}d-p{degree}": lambda dim=dim, degree=degree: mesh_space(dim, degree)
    for dim in (1, 2, 3)
    for degree in (1, 2, 3, 4)
}

if __name__ == "__main__":
    for name, make_space in SPACES.items():
        write_run(Path(sys.argv[1], name), make_space(), [int(step) for step in sys.argv[2:]])
