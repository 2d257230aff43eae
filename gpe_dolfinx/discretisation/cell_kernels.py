"""The loops over cells that run in every step, compiled for the sizes of one element.

Indices are unsigned, which spares Numba's test for negative ones.
"""

from functools import cache
from typing import Any

import numpy as np

from gpe_dolfinx.compiled import kernel, stack_doubles
from gpe_dolfinx.lanes import load_row, multiply_add, store_row, zeros

Array = np.ndarray


@cache
def density_kernel(nodes: int, points: int) -> Any:
    def add_density(
        out: Array, scale: float, u: Array, keep: float, cells: Array, basis: Array
    ) -> None:
        """out = scale |u|² + keep out, at the quadrature points. `basis` is (node, point)."""
        nothing = zeros(points)
        for cell in range(len(out)):
            real = imag = nothing
            for a in range(nodes):
                value, shape = u[cells[cell, a]], load_row(basis, a, points)
                real = multiply_add(value.real, shape, real)
                imag = multiply_add(value.imag, shape, imag)
            density = multiply_add(real, real, multiply_add(imag, imag, nothing))
            kept = multiply_add(keep, load_row(out, cell, points), nothing) if keep else nothing
            store_row(out, cell, multiply_add(scale, density, kept))

    return kernel(add_density)


@cache
def weighted_mass_kernel(points: int, pairs: int) -> Any:
    def add_weighted_mass(
        matrix: Array, weight: Array, first: int, slots: Array, volumes: Array, table: Array
    ) -> None:
        """Add ∫ weight φ_a φ_b over the cells from `first` on, with the weight at the points."""
        local = np.empty(pairs)
        shape = first % max(1, len(volumes))
        for cell in range(len(weight)):
            sums = zeros(pairs)
            for q in range(points):
                sums = multiply_add(weight[cell, q], load_row(table, q, pairs), sums)
            store_row(local, 0, sums)
            volume = volumes[shape]
            for p in range(pairs):
                matrix[slots[cell, p]] += volume * local[p]
            shape = shape + 1 if shape + 1 < len(volumes) else 0

    return kernel(add_weighted_mass)


@cache
def moments_kernel(dim: int, nodes: int, points: int) -> Any:
    def moments(
        u: Array,
        cells: Array,
        cell_vertices: Array,
        vertices: Array,
        volumes: Array,
        gradient_maps: Array,
        reference: tuple[Array, Array, Array, Array],
    ) -> Array:
        """The integrals of |u|², |u|⁴, |∇u|², Im ū(x∂y − y∂x)u, r²|u|² and x|u|², y|u|², z|u|²."""
        weights, corner_weights, basis, derivatives = reference
        sums, local = np.zeros(8), stack_doubles(8)
        real, imag, corners = stack_doubles(nodes), stack_doubles(nodes), stack_doubles(12)
        x, gradient_re, gradient_im = stack_doubles(3), stack_doubles(3), stack_doubles(3)
        shape = 0
        for cell in range(len(cells)):
            for a in range(nodes):
                value = u[cells[cell, a]]
                real[a], imag[a] = value.real, value.imag
            for v in range(dim + 1):
                for i in range(dim):
                    corners[3 * v + i] = vertices[cell_vertices[cell, v], i]
            for i in range(8):
                local[i] = 0.0
            slope = 0.0
            for q in range(points):
                if q == 0 or nodes > dim + 1:  # linear elements have one gradient per cell
                    for i in range(3):
                        gradient_re[i] = gradient_im[i] = 0.0
                    for j in range(dim):
                        re = im = 0.0
                        for a in range(nodes):
                            re += derivatives[j, q, a] * real[a]
                            im += derivatives[j, q, a] * imag[a]
                        for i in range(dim):
                            gradient_re[i] += gradient_maps[shape, i, j] * re
                            gradient_im[i] += gradient_maps[shape, i, j] * im
                    slope = 0.0
                    for i in range(dim):
                        slope += gradient_re[i] ** 2 + gradient_im[i] ** 2
                re = im = 0.0
                for a in range(nodes):
                    re += basis[q, a] * real[a]
                    im += basis[q, a] * imag[a]
                density = re * re + im * im
                mass = weights[q] * density
                local[0] += mass
                local[1] += mass * density
                local[2] += weights[q] * slope
                for i in range(dim):
                    x[i] = 0.0
                    for v in range(dim + 1):
                        x[i] += corner_weights[q, v] * corners[3 * v + i]
                    local[4] += mass * x[i] * x[i]
                    local[5 + i] += mass * x[i]
                if dim > 1:
                    turn_re = x[0] * gradient_re[1] - x[1] * gradient_re[0]
                    turn_im = x[0] * gradient_im[1] - x[1] * gradient_im[0]
                    local[3] += weights[q] * (re * turn_im - im * turn_re)
            for i in range(5 + dim):
                sums[i] += volumes[shape] * local[i]
            shape = shape + 1 if shape + 1 < len(volumes) else 0
        return sums

    return kernel(moments)


@kernel
def integrate_square(values: Array, volumes: Array, first: int, weights: Array) -> float:
    """The integral of the square of values (cell, point), on the cells from `first` on."""
    result, shape = 0.0, first % len(volumes)
    for cell in range(len(values)):
        local = 0.0
        for q in range(len(weights)):
            local += weights[q] * values[cell, q] ** 2
        result += volumes[shape] * local
        shape = shape + 1 if shape + 1 < len(volumes) else 0
    return result
