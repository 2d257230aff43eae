"""A Runge–Kutta step at each node, for components that turn into each other."""

import numpy as np
from numba import carray

from gpe_dolfinx.kernels import elementary
from gpe_dolfinx.kernels.compiling import kernel, part
from gpe_dolfinx.kernels.generated import ROW, call, doubles_at
from gpe_dolfinx.kernels.pointwise import Call, evaluate_nodes

Array = np.ndarray

_BLOCK = 64  # nodes at once, so that the stages stay in the first cache


@part
def _set_turns(turns: Array, rates: Array, time: float, count: int) -> None:
    for k in range(len(rates)):
        for i in range(count):
            turn = elementary.turn(-time * rates[k, i])
            turns[2 * k, i], turns[2 * k + 1, i] = turn.real, turn.imag


@part
def _set_slopes(
    slopes: Array, table: Array, first: int, rates: Array, turns: Array, count: int
) -> None:
    """−i (H − rate) u, turned back."""
    for k in range(len(rates)):
        for i in range(count):
            x = table[first + 2 * k, i] - rates[k, i] * table[2 * k, i]
            y = table[first + 2 * k + 1, i] - rates[k, i] * table[2 * k + 1, i]
            slopes[2 * k, i] = turns[2 * k, i] * y - turns[2 * k + 1, i] * x
            slopes[2 * k + 1, i] = -turns[2 * k, i] * x - turns[2 * k + 1, i] * y


@part
def _set_waves(table: Array, sums: Array, turns: Array, count: int) -> None:
    for k in range(len(sums) // 2):
        for i in range(count):
            x, y = sums[2 * k, i], sums[2 * k + 1, i]
            table[2 * k, i] = turns[2 * k, i] * x - turns[2 * k + 1, i] * y
            table[2 * k + 1, i] = turns[2 * k, i] * y + turns[2 * k + 1, i] * x


@part
def _add(out: Array, keeps: bool, factor: float, source: Array, count: int) -> None:
    for row in range(len(out)):
        for i in range(count):
            out[row, i] = (out[row, i] if keeps else 0.0) + factor * source[row, i]


@part
def _set_density(out: Array, table: Array, parts: int, count: int) -> None:
    for i in range(count):
        out[i] = 1e-290
    for row in range(parts):
        for i in range(count):
            out[i] += table[row, i] ** 2


@kernel
def mix_nodes(
    out: Array,
    arguments: tuple,
    first: int,
    last: int,
    theta: float,
    tableau: Array,
    keeps_density: bool,
) -> float:
    """out (wave, node) = the waves after the time θ of i u′ = H(u) u. Returns their sum of squares.

    The results are H u and then H's diagonal, whose first value is integrated exactly (Lawson's
    method). Each row of the explicit tableau ends with its time, and the last row is the weights.
    """
    job, check, stages = Call(*arguments), 0.0, len(tableau) - 1
    parts, results = 2 * job.waves, 2 * job.waves + job.fields
    table = carray(doubles_at(job.table), (results + job.results, ROW))
    slopes, rates = np.empty((stages, parts, _BLOCK)), np.empty((job.waves, _BLOCK))
    begin, sums = np.empty((parts, _BLOCK)), np.empty((parts, _BLOCK))
    turns, still = np.empty((parts, _BLOCK)), np.zeros((parts, _BLOCK))
    before, after = np.empty(_BLOCK), np.empty(_BLOCK)
    still[::2] = 1
    for start in range(first, last, _BLOCK):
        count = min(_BLOCK, last - start)
        evaluate_nodes(job, start, count)
        _add(begin, False, 1.0, table, count)
        _add(rates, False, 1.0, table[results + parts :], count)
        _set_density(before, table, parts, count)
        for stage in range(stages):
            _set_slopes(slopes[stage], table, results, rates, turns if stage else still, count)
            _add(sums, False, 1.0, begin, count)
            for earlier in range(stage + 1):
                if tableau[stage + 1, earlier] != 0:
                    _add(sums, True, theta * tableau[stage + 1, earlier], slopes[earlier], count)
            if tableau[stage + 1, -1] != tableau[stage, -1]:
                _set_turns(turns, rates, theta * tableau[stage + 1, -1], count)
            _set_waves(table, sums, turns, count)
            if stage + 1 < stages:
                call(job.function, count, job.table, job.numbers)
        _set_density(after, table, parts, count)
        for i in range(count):
            check += after[i]
            after[i] = np.sqrt(before[i] / after[i]) if keeps_density else 1.0
        for k in range(job.waves):
            for i in range(count):
                value = complex(after[i] * table[2 * k, i], after[i] * table[2 * k + 1, i])
                out[k, np.uintp(start + i)] = value
    return check
