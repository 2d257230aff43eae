"""Chebyshev iteration on a seven-point stencil: the shortcut for linear elements on a rectangle.

The spectrum is known there, so the iteration needs no inner products, and a number of sweeps can
follow each other down the rows while these are still in the cache.
"""

import itertools
import math
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.discretisation.box_layout import BoxLayout
from gpe_dolfinx.solvers.inverses import PEDESTAL, SINGLE_REACH, Inverse
from gpe_dolfinx.solvers.step_matrix import StepMatrix

Array = np.ndarray

_MOST_SWEEPS = 12  # per pass over the memory, and so the depth of the halo
_CENTRE, _EAST, _NORTH, _NORTH_EAST = range(4)


@kernel
def _extract(stencil: Array, starts: Array, values: Array, factor: float) -> None:
    """The rows of the upper triangle are the four arms, except at the last column and row."""
    rows, _, width = stencil.shape
    for j in range(rows - 1):
        row = values[starts[j * width] :]
        for arm in range(4):
            out = stencil[j, arm]
            for i in range(width - 1):
                out[i] = factor * row[4 * i + arm]
    row = values[starts[(rows - 1) * width] :]
    for arm in range(2):
        for i in range(width - 1):
            stencil[rows - 1, arm, i] = factor * row[2 * i + arm]


@kernel
def _load(out: Array, values: Array, factor: float) -> None:
    for j in range(len(values)):
        for i in range(values.shape[1]):
            out[j, 0, i] = factor * values[j, i].real + PEDESTAL
            out[j, 1, i] = factor * values[j, i].imag + PEDESTAL


@kernel
def _add(out: Array, values: Array, factor: float) -> None:
    for j in range(len(out)):
        for i in range(out.shape[1]):
            out[j, i] += complex(factor * values[j, 0, i], factor * values[j, 1, i])


@kernel
def _sweep_row(out: Array, x: Array, b: Array, s: Array, j: int, weights: Array) -> None:
    """out = x + α (b − A x) + β (x − out) in row j, where A = (6 + neighbours)/12 + i s."""
    alpha_re, alpha_im, beta_re, beta_im = weights[0], weights[1], weights[2], weights[3]
    half, twelfth = np.float32(1 / 2), np.float32(1 / 12)
    for i in range(x.shape[2] - 2):
        centre, east, west = s[j, _CENTRE, i + 1], s[j, _EAST, i + 1], s[j, _EAST, i]
        north, south = s[j, _NORTH, i + 1], s[j - 1, _NORTH, i + 1]
        rising, falling = s[j, _NORTH_EAST, i + 1], s[j - 1, _NORTH_EAST, i]

        def products(part: int) -> tuple[float, float]:
            here, e, w = x[j, part, i + 1], x[j, part, i + 2], x[j, part, i]  # noqa: B023
            n, ne = x[j + 1, part, i + 1], x[j + 1, part, i + 2]  # noqa: B023
            so, sw = x[j - 1, part, i + 1], x[j - 1, part, i]  # noqa: B023
            mass = half * here + twelfth * (e + w + n + ne + so + sw)
            flow = centre * here + east * e + west * w + north * n + south * so  # noqa: B023
            return mass, flow + rising * ne + falling * sw  # noqa: B023

        mass_re, flow_re = products(0)
        mass_im, flow_im = products(1)
        r_re, r_im = b[j, 0, i + 1] - mass_re + flow_im, b[j, 1, i + 1] - mass_im - flow_re
        x_re, x_im = x[j, 0, i + 1], x[j, 1, i + 1]
        d_re, d_im = x_re - out[j, 0, i + 1], x_im - out[j, 1, i + 1]
        out[j, 0, i + 1] = (
            x_re + alpha_re * r_re - alpha_im * r_im + beta_re * d_re - beta_im * d_im
        )
        out[j, 1, i + 1] = (
            x_im + alpha_re * r_im + alpha_im * r_re + beta_re * d_im + beta_im * d_re
        )


@kernel
def _sweeps(new: Array, old: Array, b: Array, stencil: Array, weights: Array) -> None:
    """One sweep per row of `weights`, each a row behind the last. They write `old`, `new`, ..."""
    last, count = len(b) - 2, len(weights)
    for front in range(1, last + count):
        for k in range(max(0, front - last), min(count, front)):
            if k % 2:
                _sweep_row(new, old, b, stencil, front - k, weights[k])
            else:
                _sweep_row(old, new, b, stencil, front - k, weights[k])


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
    return np.array(weights, dtype=np.complex64).view(np.float32)


class ChebyshevInverse(Inverse):
    name = "chebyshev"
    reach = SINGLE_REACH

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
        self._stencil = np.zeros((rows, 4, self._width), dtype=np.float32)
        self._vectors = np.zeros((3, rows, 2, self._width), dtype=np.float32)

    def _fill_halo(self, rows: Array) -> None:
        first, end, depth, comm = self._first, self._end, self._depth, self.space.comm
        comm.Sendrecv(rows[end - depth : end], self._above, 0, rows[:first], self._below)
        comm.Sendrecv(rows[first : first + depth], self._below, 0, rows[end:], self._above)

    def update(self) -> None:
        space, half = self.space, self.matrix.theta / 2
        ours = self._stencil[self._first : self._first + space.size // self._width]
        _extract(ours, self.pattern.starts, self.matrix.symmetric, half / self._spacing.prod())
        share = np.zeros_like(ours[0, :2])
        space.comm.Sendrecv(ours[-1, :2], self._above, 0, share, self._below)
        ours[0, :2] += share
        self._fill_halo(self._stencil)

        stiffness = half * self.matrix.hamiltonian.equation.kinetic / self._spacing**2
        centre = self._stencil[max(1, self._first) : min(self._end, len(self._stencil) - 1)]
        centre = centre[:, _CENTRE, 1:-1]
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
        b, new, old = self._vectors
        ours = slice(self._first, self._end)
        _load(b[ours], residual.reshape(-1, self._width), 1 / size)
        self._fill_halo(b)
        self._vectors[1:] = 0
        for done, batch in enumerate(np.array_split(weights, math.ceil(count / self._depth))):
            if done:
                self._fill_halo(new)
                self._fill_halo(old)
            _sweeps(new, old, b, self._stencil, batch)
            if len(batch) % 2:
                new, old = old, new
        _add(x.reshape(-1, self._width), new[ours], size / self._spacing.prod())
        return count
