"""Loops that fill the table of a generated function, a block at a time, and use its results.

The table's rows are the real and imaginary part of each wave, those of the derivatives of the
first waves, the coordinates, each field, and then the results.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gpe_dolfinx.kernels import elementary
from gpe_dolfinx.kernels.compiling import kernel
from gpe_dolfinx.kernels.generated import ROW, call, doubles_at
from gpe_dolfinx.kernels.lanes import load, multiply_add, store, zeros

Array = np.ndarray

_BLOCK = 384  # points at once, so that the table stays in the first cache
_LANES = 8


class Call(NamedTuple):
    """A generated function with its inputs."""

    function: int
    numbers: Array
    waves: Array  # addresses
    fields: Array  # addresses
    table: Array  # flat, of rows of length ROW
    results: int


def padded(basis: Array) -> Array:
    """Values (..., point, node) of a basis as (..., node, point), with whole sets of lanes."""
    table = np.swapaxes(basis, -1, -2)
    spare = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % _LANES)]
    return np.ascontiguousarray(np.pad(table, spare))


@register_jitable(inline="always")
def _load_fields(job: Call, row: int, start: int, count: int) -> int:
    for k in range(len(job.fields)):
        field, target = doubles_at(job.fields[k] + 8 * start), job.table[(row + k) * ROW :]
        for i in range(count):
            target[i] = field[i]
    return row + len(job.fields)


@register_jitable(inline="always")
def _interpolate(
    target: Array, wave: Any, cells: Array, basis: Array, nodes: int, points: int, parts: int
) -> None:
    """Into two rows. What a cell's last lanes write too far, the next cell writes over."""
    for cell in range(len(cells)):
        for q in range(0, points, _LANES):
            real = imag = zeros(_LANES)
            for a in range(nodes):
                node = parts * np.int64(cells[cell, a])
                shape = load(basis, a * basis.shape[1] + q, _LANES)
                real = multiply_add(wave[node], shape, real)
                if parts == 2:
                    imag = multiply_add(wave[node + 1], shape, imag)
            store(target, cell * points + q, real)
            store(target, ROW + cell * points + q, imag)


@cache
def sampling_kernel(nodes: int, points: int, parts: int) -> Any:
    """For waves of real numbers (one part) or complex ones (two)."""

    def sample(out: Array, arguments: tuple, cells: Array, first: int, basis: Array) -> None:
        """The single result at the quadrature points of the cells from `first` on."""
        job, length, flat = Call(*arguments), max(1, _BLOCK // points), out.reshape(-1)
        for start in range(0, len(out), length):
            block = cells[first + start : first + min(start + length, len(out))]
            count = len(block) * points
            for k in range(len(job.waves)):
                wave, target = doubles_at(job.waves[k]), job.table[2 * k * ROW :]
                _interpolate(target, wave, block, basis, nodes, points, parts)
            row = _load_fields(job, 2 * len(job.waves), (first + start) * points, count)
            call(job.function, count, job.table, job.numbers)
            source, target = job.table[row * ROW :], flat[start * points :]
            for i in range(count):
                target[i] = source[i]

    return kernel(sample)


@cache
def integrating_kernel(dim: int, nodes: int, points: int, parts: int) -> Any:
    def integrate(
        arguments: tuple, sloped: int, has_x: bool, run: tuple, mesh: tuple, reference: tuple
    ) -> Array:
        """The integral of each result over a run of cells."""
        job, length = Call(*arguments), max(1, _BLOCK // points)
        cells, cell_vertices, vertices, volumes, gradient_maps = mesh
        weights, corner_weights, basis, derivatives = reference
        sums, measure, width = np.zeros(job.results), np.empty(ROW), basis.shape[1]
        for start in range(run[0], run[1], length):
            block = cells[start : min(start + length, run[1])]
            count, row = len(block) * points, 2 * len(job.waves)
            for k in range(len(job.waves)):
                wave, target = doubles_at(job.waves[k]), job.table[2 * k * ROW :]
                _interpolate(target, wave, block, basis, nodes, points, parts)
            x_row, shape = row + 2 * dim * sloped, start % len(volumes)
            for cell in range(len(block)):
                for q in range(0, points, _LANES):
                    at, nothing = cell * points + q, zeros(_LANES)
                    weight = multiply_add(volumes[shape], load(weights, q, _LANES), nothing)
                    store(measure, at, weight)
                    for k in range(sloped):
                        wave = doubles_at(job.waves[k])
                        for i in range(dim):
                            real = imag = nothing
                            for a in range(nodes):
                                slope, node = nothing, parts * np.int64(block[cell, a])
                                for j in range(dim):
                                    along = load(derivatives, (j * nodes + a) * width + q, _LANES)
                                    slope = multiply_add(gradient_maps[shape, i, j], along, slope)
                                real = multiply_add(wave[node], slope, real)
                                if parts == 2:
                                    imag = multiply_add(wave[node + 1], slope, imag)
                            store(job.table, (row + 2 * (k * dim + i)) * ROW + at, real)
                            store(job.table, (row + 2 * (k * dim + i) + 1) * ROW + at, imag)
                    for i in range(dim if has_x else 0):
                        x = nothing
                        for v in range(dim + 1):
                            corner = vertices[cell_vertices[start + cell, v], i]
                            x = multiply_add(corner, load(corner_weights, v * width + q, _LANES), x)
                        store(job.table, (x_row + i) * ROW + at, x)
                shape = shape + 1 if shape + 1 < len(volumes) else 0
            row = _load_fields(job, x_row + dim * has_x, start * points, count)
            call(job.function, count, job.table, job.numbers)
            for k in range(job.results):
                values, result = job.table[(row + k) * ROW :], 0.0
                for i in range(count):
                    result += measure[i] * values[i]
                sums[k] += result
        return sums

    return kernel(integrate)


@register_jitable(inline="always")
def _evaluate_nodes(job: Call, start: int, count: int) -> Array:
    """For complex waves. Returns the table from the first result on."""
    for k in range(len(job.waves)):
        wave, target = doubles_at(job.waves[k] + 16 * start), job.table[2 * k * ROW :]
        for i in range(count):
            target[i], target[ROW + i] = wave[2 * i], wave[2 * i + 1]
    row = _load_fields(job, 2 * len(job.waves), start, count)
    call(job.function, count, job.table, job.numbers)
    return job.table[row * ROW :]


@kernel
def sample_nodes(out: Array, arguments: tuple, first: int) -> None:
    """The results (node, result) at the nodes from `first` on."""
    job = Call(*arguments)
    for start in range(0, len(out), _BLOCK):
        target = out[start : start + _BLOCK]
        results = _evaluate_nodes(job, first + start, len(target))
        for k in range(job.results):
            source = results[k * ROW :]
            for i in range(len(target)):
                target[i, k] = source[i]


@kernel
def turn_nodes(out: Array, arguments: tuple, first: int, factor: float) -> float:
    """out = exp(i factor result) times the first wave. Returns the sum of the results."""
    job, check = Call(*arguments), 0.0
    for start in range(0, len(out), _BLOCK):
        target = out[start : start + _BLOCK]
        result = _evaluate_nodes(job, first + start, len(target))
        for i in range(len(target)):
            wave = complex(job.table[i], job.table[ROW + i])
            target[i] = wave * elementary.turn(factor * result[i])
            check += result[i]
    return check
