"""Sweeps over the triangles of a complex sparse matrix, in single precision.

The rows stand in the order in which a sweep could first reach them, in slices of `PAIRS` rows that
do not touch one another. A slice is swept at once, column by column. It holds the upper triangle,
negated, which serves for the lower one too if the matrix is symmetric.
"""

from typing import Any, NamedTuple

import numpy as np

from gpe_dolfinx.kernels.compiling import kernel, part
from gpe_dolfinx.kernels.lanes import (
    PAIRS,
    add_pairs_at,
    gather_pairs,
    imag_parts,
    load_pairs,
    multiply_add,
    real_parts,
    store,
    times_i,
    zero_pairs,
)

Array = np.ndarray


class Links(NamedTuple):
    """The entries off the diagonal, each once. The k-th stands at (rows[k], columns[k])."""

    rows: Array  # rising, and less than the columns
    columns: Array
    numbers: Array  # by which their values are found


class Slices(NamedTuple):
    starts: Array  # of each slice's entries
    columns: Array
    sources: Array  # twice the link's number, plus one for its mirror image; 0 for padding


@kernel
def _levels(links: Links, stages: Array) -> Array:
    """The length of the longest chain of earlier rows of its stage that each row must wait for."""
    levels = np.zeros(len(stages), dtype=np.int64)
    for k in range(len(links.rows)):
        row, column = links.rows[k], links.columns[k]
        if stages[row] == stages[column]:
            levels[column] = max(levels[column], levels[row] + 1)
    return levels


@kernel
def _distribute(links: Links, turns: Array, cursors: Array, places: Array, out: Any) -> None:
    """Give each link to the row whose turn comes first."""
    for k in range(len(links.rows)):
        is_mirrored = turns[links.columns[k]] < turns[links.rows[k]]
        row = links.columns[k] if is_mirrored else links.rows[k]
        if out is not None:
            out.columns[cursors[row]] = places[links.rows[k] if is_mirrored else links.columns[k]]
            out.sources[cursors[row]] = 2 * links.numbers[k] + is_mirrored
        cursors[row] += PAIRS


def arrange(links: Links, stages: Array, count: int) -> tuple[Slices, Array, list[int]]:
    """The slices, each row's place in them, and where each of so many stages begins and all end."""
    size = len(stages)
    turns, (lengths, places) = stages * size + _levels(links, stages), np.zeros((2, size), int)
    _distribute(links, turns, lengths, places, None)
    groups, members = np.unique(turns, return_counts=True)
    firsts = np.r_[0, np.cumsum(members + -members % PAIRS)]
    padding = np.repeat(firsts[:-1] - np.cumsum(members) + members, members)
    places[np.lexsort((lengths, turns))] = np.arange(size) + padding

    widths = np.zeros(firsts[-1], dtype=int)
    widths[places] = lengths
    widths = widths.reshape(-1, PAIRS).max(axis=1)
    starts = np.r_[0, widths.cumsum()]
    # Padding points at its own row, so that adding its zeros holds up no other.
    own = np.arange(firsts[-1], dtype=np.uint32).reshape(-1, PAIRS).repeat(widths // PAIRS, axis=0)
    slices = Slices(starts, own.ravel(), np.zeros(own.size, dtype=np.uint32))
    _distribute(links, turns, starts[places // PAIRS] + places % PAIRS, places, slices)
    borders = firsts[np.searchsorted(groups, size * np.arange(count + 1))]
    return slices, places.astype(np.uint32), borders.tolist()


@part
def _times(a: Any, b: Any, addend: Any) -> Any:
    return multiply_add(imag_parts(a), times_i(b), multiply_add(real_parts(a), b, addend))


@kernel
def narrow_entries(out: Array, real: Array, factor: complex, other: Array) -> None:
    for k in range(len(real)):
        out[k] = real[k] + factor * other[k]


@kernel
def place_diagonal(out: Array, places: Array, entries: Array, starts: Array, scale: Array) -> None:
    for row in range(len(places)):
        out[places[row]] = entries[starts[row]] * scale[row] * scale[row]


@kernel
def fill(out: Array, slices: Slices, entries: Array, scale: Array) -> None:
    """Minus the entries at the slices' sources, scaled from both sides."""
    starts, columns, sources = slices
    zero = zero_pairs()
    for piece in range(len(starts) - 1):
        left = multiply_add(-1.0, load_pairs(scale, piece * PAIRS), zero)
        for k in range(starts[piece], starts[piece + 1], PAIRS):
            factor = _times(gather_pairs(scale, columns, k), left, zero)
            store(out, k, _times(gather_pairs(entries, sources, k), factor, zero))


@kernel
def sweep_back(
    t: Array,
    y: Array,
    p: Array,
    slices: Slices,
    upper: Array,
    diagonal: Array,
    first: int,
    end: int,
) -> None:
    """t = (1 + U)⁻¹ p and y = p + (diagonal − 2) t, in these rows."""
    starts, columns, _ = slices
    for piece in range(end // PAIRS - 1, first // PAIRS - 1, -1):
        row = piece * PAIRS
        result = load = load_pairs(p, row)
        turned = zero_pairs()
        # Downwards here too, or the processor would not fetch ahead.
        for k in range(starts[piece + 1] - PAIRS, starts[piece] - 1, -PAIRS):
            there, value = gather_pairs(t, columns, k), load_pairs(upper, k)
            result = multiply_add(real_parts(value), there, result)
            turned = multiply_add(imag_parts(value), there, turned)
        result = multiply_add(1.0, times_i(turned), result)
        store(t, row, result)
        load = multiply_add(-2.0, result, load)
        store(y, row, _times(load_pairs(diagonal, row), result, load))


@kernel
def sweep_forth(y: Array, t: Any, slices: Slices, lower: Array, first: int, end: int) -> None:
    """y = (1 + L)⁻¹ y + t in these rows, where t may be None. Later rows get their share."""
    starts, columns, _ = slices
    zero = zero_pairs()
    for piece in range(first // PAIRS, end // PAIRS):
        row = piece * PAIRS
        result = load_pairs(y, row)
        for k in range(starts[piece], starts[piece + 1], PAIRS):
            add_pairs_at(y, columns, k, _times(load_pairs(lower, k), result, zero))
        if t is not None:
            store(y, row, multiply_add(1.0, load_pairs(t, row), result))


@kernel
def add_links(y: Array, x: Array, rows: Array, columns: Array, values: Array) -> None:
    for k in range(len(values)):
        y[rows[k]] += values[k] * x[columns[k]]
