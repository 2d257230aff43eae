"""Cutting a box of cells into a block for each rank."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpe_dolfinx.runtime.errors import InputError

# Slabs at least so many nodes thick have a small halo, and the quickest solver in 2D needs them.
_THICK = 24


def _counts(cells: Sequence[int], degree: int, ranks: int) -> tuple[int, ...]:
    """The number of blocks along each axis that cuts the fewest cell faces."""
    slabs = (1,) * (len(cells) - 1) + (ranks,)
    if cells[-1] // ranks * degree >= _THICK:
        return slabs
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    possible = [
        counts
        for counts in itertools.product(divisors, repeat=len(cells))
        if math.prod(counts) == ranks and all(np.less_equal(counts, cells))
    ]
    if not possible:
        raise InputError(
            f"A box of {' × '.join(map(str, cells))} cells cannot be cut into {ranks} blocks, one "
            "for each rank. Use more cells, or fewer ranks."
        )
    # A cut across x counts for more, as it shortens the rows that the kernels run along.
    weights = np.r_[1.5, np.ones(len(cells) - 1)] / cells
    return min(possible, key=lambda counts: round(weights @ np.subtract(counts, 1), 12))


class Blocks:
    """Ranks are numbered with x running fastest. Axes come in the order x, y, z."""

    def __init__(self, cells: Sequence[int], degree: int, ranks: int) -> None:
        self.counts = _counts(cells, degree, ranks)
        self.borders = [n * np.arange(k + 1) // k for n, k in zip(cells, self.counts, strict=True)]

    def place(self, rank: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(rank, self.counts, order="F")))

    def rank(self, place: Sequence[int | np.ndarray]) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(place), self.counts, mode="wrap", order="F"))

    def cells(self, rank: int) -> list[range]:
        pairs = zip(self.borders, self.place(rank), strict=True)
        return [range(*borders[k : k + 2].tolist()) for borders, k in pairs]
