"""FFTW's transforms of a grid, in place: Fourier, sine or cosine along each axis.

The grid is worked on in pieces that fit in the cache, which threads share out: first in slabs, for
all axes but the last, and then in pencils along that one.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pyfftw

from gpe_dolfinx.kernels.vectors import multiply_by_lines
from gpe_dolfinx.spectral.grid import Axis, Grid

Array = np.ndarray
# Gives None, or a number that is not finite if something has gone wrong.
type Task = Callable[[], Any]

_REAL_KINDS = {"dirichlet": "FFTW_RODFT00", "neumann": "FFTW_REDFT00"}
_PLANNING = {"flags": ("FFTW_MEASURE", "FFTW_DESTROY_INPUT"), "planning_timelimit": 1.0}
_PIECE = 2**15  # points


@dataclass(frozen=True)
class Piece:
    ranges: Array  # (x, y, z; start and stop)
    nodes: range  # of a slab, in the flat array
    forward: list[Task]
    backward: list[Task]


def work_through(tasks: Sequence[Task]) -> float:
    return sum([task() or 0.0 for task in tasks])


class Transforms:
    """Between the values in `work` and their coefficients, which take the unknowns' places."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.work = grid, pyfftw.empty_aligned(grid.shape, complex)
        self._block = self.work.reshape((1,) * (3 - len(grid.shape)) + grid.shape)
        *inner, last = grid.axes
        self.slabs = (
            self._pieces(inner, last) if inner else [self._piece([last], last, 0, last.cells + 1)]
        )
        self.pencils = self._pieces([last], inner[-1]) if inner else []
        self.work.fill(0)
        self._threads = ThreadPoolExecutor(grid.threads)
        self.norm = float(math.prod(len(axis.extended_wavenumbers) for axis in grid.axes))

    def _pieces(self, axes: list[Axis], cut: Axis) -> list[Piece]:
        length, threads = len(cut.nodes), self._grid.threads
        count = min(length, threads * math.ceil(self.work.size / _PIECE / threads))
        # Cuts across x fall between cache lines.
        unit = 4 if cut.index == -1 else 1
        ends = sorted({length * k // count // unit * unit for k in range(count)} | {length})
        return [self._piece(axes, cut, *run) for run in pairwise(ends)]

    def _piece(self, axes: list[Axis], cut: Axis, start: int, stop: int) -> Piece:
        shape, index = self._grid.shape, [slice(None)] * len(self._grid.shape)
        index[cut.index] = slice(start, stop := min(stop, len(cut.nodes)))
        for axis in axes:
            index[axis.index] = axis.unknowns
        forward, backward = [], []
        if walls := [axis for axis in axes if axis.kind != "periodic"]:
            pairs = self.work.view(float).reshape(*shape, 2)[*index]
            places, kinds = (
                [len(shape) + a.index for a in walls],
                [_REAL_KINDS[a.kind] for a in walls],
            )
            forward = [pyfftw.FFTW(pairs, pairs, places, kinds, **_PLANNING).execute]
            backward = forward.copy()  # each of these is its own inverse
        if places := [axis.index for axis in reversed(axes) if axis.kind == "periodic"]:
            part = self.work[*index]
            for plans, way in ((forward, "FFTW_FORWARD"), (backward, "FFTW_BACKWARD")):
                plans.append(pyfftw.FFTW(part, part, places, way, **_PLANNING).execute)
        ranges = np.array([(0, count) for count in self._block.shape[::-1]])
        ranges[-1 - cut.index], plane = (start, stop), math.prod(shape[1:])
        return Piece(ranges, range(start * plane, stop * plane), forward, backward)

    def filters(self, lines: list[Array]) -> tuple[list[list[Task]], list[list[Task]]]:
        """For each slab and pencil, the tasks that multiply by a factor for each axis's modes."""
        ones = [np.ones(count, dtype=complex) for count in self._block.shape[::-1]]
        last = len(lines) - 1 or 1
        in_slabs = [lines[0] / self.norm, *lines[1:last], *ones[last:]]
        in_pencils = [*ones[:last], *lines[last:], *ones[last + 1 :]]

        def tasks(piece: Piece, factors: list[Array]) -> list[Task]:
            multiply = partial(multiply_by_lines, self._block, piece.ranges, *factors)
            return [*piece.forward, multiply, *piece.backward]

        return [tasks(p, in_slabs) for p in self.slabs], [
            tasks(p, in_pencils) for p in self.pencils
        ]

    def shared_out(self, pieces: list[list[Task]]) -> list[Task]:
        """Tasks that do those of all the pieces."""
        threads = min(self._grid.threads, len(pieces))
        if threads <= 1:
            return list(chain.from_iterable(pieces))
        ends = pairwise(len(pieces) * k // threads for k in range(threads + 1))
        ours, *others = (list(chain.from_iterable(pieces[slice(*run)])) for run in ends)
        submit = self._threads.submit

        def together() -> float:
            helpers = [submit(work_through, tasks) for tasks in others]
            return work_through(ours) + sum(helper.result() for helper in helpers)

        return [together]

    def multiply(self, factors: Array) -> None:
        """Each coefficient by its factor, and by `norm`."""
        for way in ("forward", "backward"):
            for pieces in (self.slabs, self.pencils):
                work_through(self.shared_out([getattr(piece, way) for piece in pieces]))
            if way == "forward":
                self.work *= factors
