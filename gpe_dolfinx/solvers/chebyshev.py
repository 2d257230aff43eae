"""Chebyshev iteration on a seven-point stencil: the shortcut for linear elements on a rectangle.

The spectrum is known there, so the iteration needs no inner products, and a number of sweeps can
follow each other down the rows while these are still in the cache.
"""

import itertools
import math
from functools import lru_cache

from mpi4py import MPI

import numpy as np
from numba.extending import register_jitable

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.discretisation.box_layout import BoxLayout
from gpe_dolfinx.solvers.inverses import PEDESTAL, SINGLE_REACH, Inverse
from gpe_dolfinx.solvers.step_matrix import StepMatrix

Array = np.ndarray

_MOST_SWEEPS = 12  # per pass over the memory, and so the depth of the halo
_CENTRE, _EAST, _NORTH, _NORTH_EAST = range(4)
_LINE = 16  # single-precision values in a cache line
_PAD = _LINE - 1


def _rows(shape: tuple[int, ...], width: int) -> Array:
    """Rows whose interior nodes fill whole cache lines. Node i stands at `_PAD` + i."""
    length = (width + 2 * _LINE + _LINE - 3) // _LINE * _LINE
    memory = np.zeros(math.prod(shape) * length + _LINE, dtype=np.float32)
    start = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[start : start - _LINE].reshape(*shape, length)


@kernel
def _extract(stencil: Array, width: int, starts: Array, values: Array, factor: float) -> None:
    """The rows of the upper triangle are the four arms, except at the last column and row."""
    last = len(stencil) - 1
    for j in range(last):
        row = values[starts[j * width] :]
        for i in range(width - 1):
            for arm in range(4):
                stencil[j, arm, _PAD + i] = factor * row[4 * i + arm]
    row = values[starts[last * width] :]
    for i in range(width - 1):
        for arm in range(2):
            stencil[last, arm, _PAD + i] = factor * row[2 * i + arm]


@kernel
def _load(out: Array, values: Array, factor: float) -> None:
    for j in range(len(values)):
        for i in range(values.shape[1]):
            out[j, 0, _PAD + i] = factor * values[j, i].real + PEDESTAL
            out[j, 1, _PAD + i] = factor * values[j, i].imag + PEDESTAL


@kernel
def _add(out: Array, values: Array, factor: float) -> None:
    for j in range(len(out)):
        for i in range(out.shape[1]):
            out[j, i] += complex(factor * values[j, 0, _PAD + i], factor * values[j, 1, _PAD + i])


@register_jitable(inline="always")
def _products(x: Array, s: Array, j: int, part: int, i: int) -> tuple[float, float]:
    """The mass stencil and the stencil s, applied to the real or imaginary part of x."""
    west, here, east = x[j, part, i - 1], x[j, part, i], x[j, part, i + 1]
    north, north_east = x[j + 1, part, i], x[j + 1, part, i + 1]
    south, south_west = x[j - 1, part, i], x[j - 1, part, i - 1]
    around = west + east + north + north_east + south + south_west
    flow = s[j, _CENTRE, i] * here + s[j, _EAST, i] * east + s[j, _EAST, i - 1] * west
    flow += s[j, _NORTH, i] * north + s[j - 1, _NORTH, i] * south
    flow += s[j, _NORTH_EAST, i] * north_east + s[j - 1, _NORTH_EAST, i - 1] * south_west
    return np.float32(1 / 2) * here + np.float32(1 / 12) * around, flow


@kernel
def _sweep_row(out: Array, x: Array, b: Array, s: Array, j: int, weights: Array) -> None:
    """out = x + α (b − A x) + β (x − out) in row j, where A = M + i s."""
    alpha, beta = weights[0], weights[1]
    for k in range(x.shape[2] - 2 * _LINE):
        i = k + _LINE  # counting from zero shows the compiler that no index is negative
        (mass_re, flow_re), (mass_im, flow_im) = _products(x, s, j, 0, i), _products(x, s, j, 1, i)
        residual = complex(b[j, 0, i] - mass_re + flow_im, b[j, 1, i] - mass_im - flow_re)
        here = complex(x[j, 0, i], x[j, 1, i])
        value = here + alpha * residual + beta * (here - complex(out[j, 0, i], out[j, 1, i]))
        out[j, 0, i], out[j, 1, i] = value.real, value.imag


@kernel
def _sweeps(x: Array, newest: int, b: Array, stencil: Array, width: int, weights: Array) -> None:
    """One sweep per row of `weights`, each a row behind the last. They take turns in x[0], x[1]."""
    last, count = len(b) - 2, len(weights)
    for front in range(1, last + count):
        for k in range(max(0, front - last), min(count, front)):
            out = x[(newest + k + 1) % 2]
            _sweep_row(out, x[(newest + k) % 2], b, stencil, front - k, weights[k])
            out[front - k, :, _PAD + width - 1 :] = 0  # the wall, and the padding beyond it


@lru_cache(maxsize=256)
def _ellipse(
    stiffness: tuple[float, ...], low: float, high: float
) -> tuple[complex, complex, float]:
    """The centre, the half distance of the foci, and the convergence factor of the best ellipse.

    It holds the symbol of A for every θ/2 (V + g) from `low` to `high`.
    """
    half = np.pi * np.linspace(0, 1, 10) ** 1.5
    a, b = np.meshgrid(half, np.r_[-half, half])
    mass = (3 + np.cos(a) + np.cos(b) + np.cos(a + b)).ravel() / 6
    slope = 2 * (stiffness[0] * (1 - np.cos(a)) + stiffness[1] * (1 - np.cos(b))).ravel()
    symbol = np.concatenate([mass + 1j * (slope + v * mass) for v in (low, high)])
    moves = np.array(list(itertools.product((0, 1, -1, 1j, -1j), repeat=2)))
    foci = np.array([symbol[symbol.imag.argmin()], symbol[symbol.imag.argmax()] - 1e-3])
    step = 0.25
    for _ in range(200):
        tried = foci + step * moves * np.maximum(1, np.abs(foci) / 4)
        distances = np.abs(np.r_[0, symbol] - tried[:, :, None]).sum(axis=1)
        gap = np.abs(tried[:, :1] - tried[:, 1:])
        radii = distances + np.sqrt(np.maximum(distances**2 - gap**2, 0))
        factors = radii[:, 1:].max(axis=1) / radii[:, 0]
        foci = tried[best := factors.argmin()]
        if best == 0 and (step := step / 2) < 1e-3:
            break
    return foci.mean(), (foci[1] - foci[0]) / 2, factors[best]


def _weights(centre: complex, focus: complex, count: int) -> Array:
    weights, ratio = [(1 / centre, 0j)], focus / centre
    for _ in range(count - 1):
        previous, ratio = ratio, 1 / (2 * centre / focus - ratio)
        weights.append((2 * ratio / focus, ratio * previous))
    return np.array(weights, dtype=np.complex64)


class ChebyshevInverse(Inverse):
    name = "chebyshev"
    reach = SINGLE_REACH
    is_planned = True

    @staticmethod
    def applies(matrix: StepMatrix) -> bool:
        space = matrix.space
        return (
            isinstance(space.layout, BoxLayout)
            and space.layout.box.boundary == ("dirichlet", "dirichlet")
            and space.degree == 1
            and min(space.layout.box.cells) >= 2 * space.comm.size
            and matrix.rotation is None
            and matrix.hamiltonian.absorption is None
        )

    def __init__(self, matrix: StepMatrix) -> None:
        super().__init__(matrix)
        lattice, comm = self.space.lattice, self.space.comm
        assert lattice is not None
        self._spacing, self._width = np.array(lattice.spacing), lattice.shape[0]
        self._depth = min(_MOST_SWEEPS, comm.allreduce(len(lattice.planes), MPI.MIN) - 1)
        self._below = comm.rank - 1 if comm.rank else MPI.PROC_NULL
        self._above = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
        self._first = self._depth * (comm.rank > 0)
        self._end = self._first + len(lattice.planes)
        rows = self._end + self._depth * (comm.rank + 1 < comm.size)
        self._stencil = _rows((rows, 4), self._width)
        self._b, self._x = _rows((rows, 2), self._width), _rows((2, rows, 2), self._width)

    def _fill_halo(self, rows: Array) -> None:
        first, end, depth, comm = self._first, self._end, self._depth, self.space.comm
        comm.Sendrecv(rows[end - depth : end], self._above, 0, rows[:first], self._below)
        comm.Sendrecv(rows[first : first + depth], self._below, 0, rows[end:], self._above)

    def update(self) -> None:
        space, half = self.space, self.matrix.theta / 2
        ours = self._stencil[self._first : self._first + space.size // self._width]
        factor = half / self._spacing.prod()
        _extract(ours, self._width, self.pattern.starts, self.matrix.symmetric, factor)
        share = np.zeros_like(ours[0, :2])
        space.comm.Sendrecv(ours[-1, :2], self._above, 0, share, self._below)
        ours[0, :2] += share
        self._fill_halo(self._stencil)

        stiffness = half * self.matrix.hamiltonian.equation.kinetic / self._spacing**2
        centre = self._stencil[max(1, self._first) : min(self._end, len(self._stencil) - 1)]
        centre = centre[:, _CENTRE, _PAD + 1 : _PAD + self._width - 1]
        extremes = np.array([-centre.min(), centre.max()], dtype=float)
        space.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        # Rounded outwards, so that the ellipse is seldom fitted anew.
        reach = 2 * (extremes + 2 * stiffness.sum() * np.array([1, -1]))
        low, high = np.sinh(np.ceil(40 * np.arcsinh(reach)) / 40) * [-1, 1]
        self._ellipse = _ellipse(tuple(stiffness), low, high) if np.isfinite(low + high) else None
        self.struggles = self._ellipse is None or self._ellipse[2] > 0.995

    def improve(self, x: Array, residual: Array, size: float, reduction: float) -> int:
        assert self._ellipse is not None
        centre, focus, factor = self._ellipse
        count = max(2, math.ceil(math.log(reduction / 2) / math.log(factor)))
        weights = _weights(centre, focus, count)
        ours, done = slice(self._first, self._end), 0
        _load(self._b[ours], residual.reshape(-1, self._width), 1 / size)
        self._fill_halo(self._b)
        self._x.fill(0)
        for batch in np.array_split(weights, math.ceil(count / self._depth)):
            for level in self._x if done else ():
                self._fill_halo(level)
            _sweeps(self._x, done % 2, self._b, self._stencil, self._width, batch)
            done += len(batch)
        _add(x.reshape(-1, self._width), self._x[done % 2, ours], size / self._spacing.prod())
        return count
