"""A direct solver for symmetric matrices in 1D, on any number of ranks."""

from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from numba.extending import register_jitable

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.discretisation.sparse import Pattern
from gpe_dolfinx.parallel import total

Array = np.ndarray

# More joints than this on one rank mean that the mesh is not numbered along the line.
_MOST_JOINTS = 16


@register_jitable(inline="always")
def _reciprocal(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@register_jitable(inline="always")
def _entry(places: Array, row: int, j: int, real: Array, factor: complex, imag: Array) -> complex:
    """Of real + factor imag. A place of -1 is an entry of the identity."""
    place = places[row, j]
    at = np.uint32(place)
    return real[at] + factor * imag[at] if place >= 0 else 1.0 * (j == 0)


@register_jitable(inline="always")
def _eliminate(band: Array, row: int, pivot: complex, link: complex) -> complex:
    """Returns link²/pivot, which the next row waits for: the slow division is applied last."""
    scale, turned = 1 / (pivot.real**2 + pivot.imag**2), link * pivot.conjugate()
    band[row, 0], band[row, 1] = pivot.conjugate() * scale, turned * scale
    return link * turned * scale


@kernel
def _factorise_from_both_ends(
    band: Array, places: Array, real: Array, factor: complex, imag: Array
) -> None:
    """For a tridiagonal matrix of odd size. Each row waits for the last, so two run abreast."""
    middle, down, up = len(places) // 2, 0j, 0j
    for top in range(middle):
        end = 2 * middle - top
        below = _entry(places, top, 1, real, factor, imag)
        above = _entry(places, end - 1, 1, real, factor, imag)
        down = _eliminate(band, top, _entry(places, top, 0, real, factor, imag) - down, below)
        up = _eliminate(band, end, _entry(places, end, 0, real, factor, imag) - up, above)
    band[middle, 0] = _reciprocal(_entry(places, middle, 0, real, factor, imag) - down - up)


@kernel
def _substitute_from_both_ends(band: Array, x: Array) -> None:
    middle, down, up = (len(x) - 1) // 2, 0j, 0j
    for top in range(middle):
        end = 2 * middle - top
        first, last = x[top] - down, x[end] - up
        x[top], x[end] = first * band[top, 0], last * band[end, 0]
        down, up = band[top, 1] * first, band[end, 1] * last
    x[middle] = first = last = (x[middle] - down - up) * band[middle, 0]
    for top in range(middle - 1, -1, -1):
        end = 2 * middle - top
        first, last = x[top] - band[top, 1] * first, x[end] - band[end, 1] * last
        x[top], x[end] = first, last


@cache
def _kernels(width: int) -> tuple[Any, Any]:
    if width == 1:
        return _factorise_from_both_ends, _substitute_from_both_ends

    def factorise(band: Array, places: Array, real: Array, factor: complex, imag: Array) -> None:
        """LDLᵀ of real + factor imag, leaving 1/D in column 0 and Lᵀ in the rest.

        A definite real part makes pivoting needless.
        """
        for row in range(len(places)):
            for j in range(width + 1):
                band[row, j] = _entry(places, row, j, real, factor, imag)
        for row in range(len(places)):
            band[row, 0] = inverse = _reciprocal(band[row, 0])
            for i in range(1, width + 1):
                entry = band[row, i]
                for j in range(i, width + 1):
                    band[row + i, j - i] -= entry * band[row, j] * inverse
                band[row, i] = entry * inverse

    def substitute(band: Array, x: Array) -> None:
        count = len(x) - width
        for row in range(count):
            for j in range(1, width + 1):
                x[row + j] -= band[row, j] * x[row]
        for row in range(count - 1, -1, -1):
            value = x[row] * band[row, 0]
            for j in range(1, width + 1):
                value -= band[row, j] * x[row + j]
            x[row] = value

    return kernel(factorise), kernel(substitute)


class Banded:
    """Each rank factorises its own band. The joints between bands form a small dense system.

    A joint is a node that ranks share, or that closes a periodic box.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._space = space = pattern.space
        self._width = width = space.degree if space.lattice else 3 * space.degree
        self._factorise, self._substitute = _kernels(width)
        rows, columns = pattern.rows().astype(int), pattern.columns.astype(int)
        joint = np.zeros(space.size)
        joint[space.owned :] = joint[columns[columns - rows > width]] = 1
        space.halo.accumulate(joint)
        joint[space.fixed] = 0
        self._joints = joints = np.flatnonzero(joint)
        self.applies = space.comm.allreduce(len(joints), MPI.MAX) <= _MOST_JOINTS
        if not self.applies:
            return

        self._outside = np.union1d(joints, space.fixed)
        banded = np.flatnonzero(~np.isin(rows, self._outside) & ~np.isin(columns, self._outside))
        size = space.size | 1
        self._places = np.full((size, width + 1), -1, dtype=np.int32)
        self._places[rows[banded], (columns - rows)[banded]] = banded
        self._band = np.zeros((size + width, width + 1), dtype=complex)
        self._work = np.zeros(size + width, dtype=complex)

        self._joint_rows = []
        for node in joints:
            places = np.flatnonzero((rows == node) | (columns == node))
            self._joint_rows.append((rows[places] + columns[places] - node, places))
        numbers = space.layout.index_map.local_to_global(joints.astype(np.int32))
        everyone = np.unique(np.concatenate(space.comm.allgather(numbers)))
        self._numbers, self._joint_count = np.searchsorted(everyone, numbers), len(everyone)

    def factorise(self, real: Array, factor: complex, imag: Array) -> None:
        """Take the matrix real + factor imag."""
        self._factorise(self._band, self._places, real, complex(factor), imag)
        if not self._joint_count:
            return
        self._links = np.zeros((len(self._joints), self._space.size), dtype=complex)
        for link, (nodes, places) in zip(self._links, self._joint_rows, strict=True):
            link[nodes] = real[places] + factor * imag[places]
        self._responses = np.zeros_like(self._links)
        for link, response in zip(self._links, self._responses, strict=True):
            response[:] = self._solve_band(link)
        schur = np.zeros((self._joint_count,) * 2, dtype=complex)
        ours = np.ix_(self._numbers, self._numbers)
        schur[ours] = self._links[:, self._joints] - self._links @ self._responses.T
        self._schur_inverse = np.linalg.inv(total(self._space.comm, schur))

    def _solve_band(self, right_side: Array) -> Array:
        self._work[: len(right_side)] = right_side
        self._work[self._outside] = 0
        self._substitute(self._band, self._work)
        return self._work[: self._space.size]

    def solve(self, right_side: Array) -> Array:
        """From owned values to owned values, which last until the next call."""
        x, owned = self._solve_band(right_side), self._space.owned
        if self._joint_count:
            load = np.zeros(self._joint_count, dtype=complex)
            ours = self._joints < owned
            load[self._numbers[ours]] = right_side[self._joints[ours]]
            load[self._numbers] -= self._links @ x
            at_joints = (self._schur_inverse @ total(self._space.comm, load))[self._numbers]
            x -= at_joints @ self._responses
            x[self._joints] = at_joints
        return x[:owned]
