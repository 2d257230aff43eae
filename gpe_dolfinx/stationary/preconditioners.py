"""Positive approximations to the inverse of the energy's Hessian."""

import math

import numpy as np

from gpe_dolfinx.kernels.vectors import chebyshev_update
from gpe_dolfinx.solvers.banded import Banded
from gpe_dolfinx.stationary.energy import Energy, Point

Array = np.ndarray


class BandPreconditioner:
    """κK + V + γ, shifted to be positive, and solved exactly: for 1D."""

    def __init__(self, energy: Energy) -> None:
        self._energy, self.banded = energy, Banded(energy.pattern)

    def update(self, point: Point) -> None:
        energy, diagonal = self._energy, self._energy.pattern.diagonal
        local = energy.node_potential + diagonal(point.coupling) / diagonal(energy.mass_matrix)
        matrix, shift = energy.linear.symmetric + point.coupling, energy.space.largest(-local)
        if not energy.is_attractive:
            matrix += 2 * point.coupling
        self.banded.factorise(matrix, shift + 0.1 * point.scale, energy.mass_matrix)

    def solve(self, load: Array) -> Array:
        space, solution = self._energy.space, np.empty_like(load)
        solution[: space.owned] = self.banded.solve(load[: space.owned]).real
        space.halo.update(solution)
        return solution


class PolynomialPreconditioner:
    """A Chebyshev polynomial in H − μ + σ, plus the repulsion's stiffness. It needs no reductions.

    The polynomial is positive even where that matrix is not, as it is in a well yet to be filled.
    """

    def __init__(self, energy: Energy) -> None:
        self._energy = energy

    def update(self, point: Point) -> None:
        energy, space = self._energy, self._energy.space
        sigma = point.scale * min(1.0, max(0.02, 2 * math.sqrt(point.residual)))
        self._matrix = energy.shifted(point, point.chemical_potential - sigma).symmetric
        if not energy.is_attractive:
            self._matrix += (1 if np.iscomplexobj(point.u) else 2) * point.coupling
        # Scaled by these sums, no eigenvalue is above one.
        sums = energy.pattern.times(np.abs(self._matrix), np.ones(space.size))
        self._scale = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
        self._lowest = min(0.25, sigma * energy.mass / space.dot(point.u, sums * point.u))

    def solve(self, load: Array) -> Array:
        pattern = self._energy.pattern
        x, step, product = np.zeros((3, len(load)), dtype=load.dtype)
        centre, radius = (1 + self._lowest) / 2, (1 - self._lowest) / 2
        ratio = radius / centre
        chebyshev_update(x, step, product, load, self._scale, 1 / centre, 0.0)
        for _ in range(min(1000, math.ceil(0.75 / math.sqrt(self._lowest)))):
            pattern.add(product, x, None, self._matrix)
            pattern.space.halo.accumulate(product)
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            weights = 2 * ratio / radius, ratio * previous
            chebyshev_update(x, step, product, load, self._scale, *weights)
        return x


def preconditioner_for(energy: Energy) -> BandPreconditioner | PolynomialPreconditioner:
    if energy.space.dim == 1 and (direct := BandPreconditioner(energy)).banded.applies:
        return direct
    return PolynomialPreconditioner(energy)
