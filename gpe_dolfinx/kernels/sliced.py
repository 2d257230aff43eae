"""A symmetric matrix with whole rows, in slices of equal length: the layout known as SELL.

On an unstructured triangle mesh the upper triangle has short rows of random length, and the
processor mispredicts the end of each. This layout is about twice as fast there.
"""

import numpy as np

from gpe_dolfinx.kernels.compiling import kernel

Array = np.ndarray

_HEIGHT = 4  # rows in a slice


@kernel
def _fill(values: Array, sources: Array, entries: Array) -> None:
    for k in range(len(sources)):
        values[k] = entries[sources[k]] if sources[k] >= 0 else np.complex64(0)


@kernel
def _multiply(y: Array, x: Array, starts: Array, columns: Array, values: Array) -> complex:
    form = 0j
    for piece in range(len(starts) - 1):
        a = b = c = d = np.complex64(0)
        k = np.uint64(starts[piece])
        # With an end that the compiler cannot count to: its vector gathers would be slower.
        while k < starts[piece + 1] and columns[k, 0] < len(x):
            a += values[k, 0] * x[columns[k, 0]]
            b += values[k, 1] * x[columns[k, 1]]
            c += values[k, 2] * x[columns[k, 2]]
            d += values[k, 3] * x[columns[k, 3]]
            k += np.uint64(1)
        results = a, b, c, d
        for lane in range(min(_HEIGHT, len(y) - piece * _HEIGHT)):
            y[piece * _HEIGHT + lane] = results[lane]
            form += x[piece * _HEIGHT + lane] * results[lane]
    return form


class Sliced:
    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        """From the places of the upper triangle's entries."""
        mirrored = np.flatnonzero(rows != columns)
        sources = np.r_[mirrored, np.arange(len(rows))]
        rows, columns = np.r_[columns[mirrored], rows], np.r_[rows[mirrored], columns]
        order = np.argsort(rows, kind="stable")
        rows, lengths = rows[order], np.bincount(rows, minlength=-(-size // _HEIGHT) * _HEIGHT)
        self._starts = np.r_[0, lengths.reshape(-1, _HEIGHT).max(axis=1).cumsum()].astype(np.uint32)
        within_row = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
        places = self._starts[rows // _HEIGHT] + within_row, rows % _HEIGHT
        shape = self._starts[-1], _HEIGHT
        self._columns, self._sources = np.zeros(shape, np.uint32), np.full(shape, -1, np.int32)
        self._columns[places], self._sources[places] = columns[order], sources[order]
        self._values = np.zeros(shape, dtype=np.complex64)

    def take(self, entries: Array) -> None:
        """Copy single-precision values of the upper triangle."""
        _fill(self._values.ravel(), self._sources.ravel(), entries)

    def multiply(self, y: Array, x: Array) -> complex:
        """This rank's share of the product, into y. Returns its share of xᵀy."""
        return _multiply(y, x, self._starts, self._columns, self._values)
