"""Positive approximations to the inverse of the energy's Hessian."""

import math
from functools import cached_property

import numpy as np

from gpe_dolfinx.kernels.vectors import chebyshev_update
from gpe_dolfinx.solvers.banded import Banded
from gpe_dolfinx.solvers.brick_inverse import BrickSweeps
from gpe_dolfinx.solvers.inverses import chebyshev_weights
from gpe_dolfinx.stationary.energy import Energy, Point

Array = np.ndarray


class BandPreconditioner:
    """κK + V + γ, shifted to be positive, and solved exactly: for 1D."""

    def __init__(self, energy: Energy) -> None:
        self._energy, self.banded = energy, Banded(energy.pattern)

    def update(self, point: Point) -> None:
        energy = self._energy
        matrix = energy.linear.symmetric + (1 if energy.is_attractive else 3) * point.coupling
        # Far from the minimum, μ may lie above the lowest eigenvalue.
        for margin in 0.1 * energy.spread(point) * 3.0 ** np.arange(40):
            self.banded.factorise(matrix, margin - point.chemical_potential, energy.mass_matrix)
            if self.banded.is_positive():
                break

    def solve(self, load: Array) -> Array:
        space, solution = self._energy.space, np.empty_like(load)
        solution[: space.owned] = self.banded.solve(load[: space.owned]).real
        space.halo.update(solution)
        return solution


def _stiffened(energy: Energy, point: Point) -> tuple[float, Array]:
    """σ, and the symmetric matrix of H − μ + σ plus the repulsion's stiffness."""
    sigma = energy.spread(point) * min(1.0, max(0.02, 2 * math.sqrt(point.residual)))
    matrix = energy.shifted(point, point.chemical_potential - sigma).symmetric
    if not energy.is_attractive:
        matrix += (1 if np.iscomplexobj(point.u) else 2) * point.coupling
    return sigma, matrix


class PolynomialPreconditioner:
    """A Chebyshev polynomial in H − μ + σ, plus the repulsion's stiffness. It needs no reductions.

    The polynomial is positive even where that matrix is not, as it is in a well yet to be filled.
    """

    def __init__(self, energy: Energy) -> None:
        self._energy = energy

    def update(self, point: Point) -> None:
        energy, space = self._energy, self._energy.space
        sigma, self._matrix = _stiffened(energy, point)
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


class NodalPreconditioner:
    """The same where no matrix is stored. Beyond a cap, the local part acts by scaling instead."""

    def __init__(self, energy: Energy) -> None:
        assert energy.linear.derivatives is not None
        self._energy, self._space, self._derivatives = (
            energy,
            energy.space,
            energy.linear.derivatives,
        )

    @cached_property
    def _sweeps(self) -> BrickSweeps:
        return BrickSweeps(self._derivatives, 1 if self._derivatives.is_real else 2)

    def update(self, point: Point) -> None:
        energy, derivatives = self._energy, self._derivatives
        sigma, matrix = _stiffened(energy, point)
        local = matrix / energy.lumped
        if derivatives.is_diagonalised:
            self._cap = max(sigma, energy.mean(point, local))
        else:
            self._cap = max(sigma, derivatives.bounds[1] / 4)
            top = (
                derivatives.bounds[1]
                + self._sweeps.take(np.minimum(matrix, self._cap * energy.lumped))[1]
            )
            if not derivatives.is_real:  # the soft modes of vortices gain nothing from more sweeps
                sigma = max(sigma, energy.spread(point) / 8)
            top = max(top, 4 * sigma)
            count = min(1000, 1 + math.ceil(0.75 * math.sqrt(top / sigma)))
            self._weights = chebyshev_weights((top + sigma) / 2, (top - sigma) / 2, count)
        self._damping = np.sqrt(self._cap / np.maximum(local, self._cap, out=local), out=local)

    def solve(self, load: Array) -> Array:
        space, load, solution = self._space, self._damping * load, np.zeros_like(load)
        if self._derivatives.is_diagonalised:
            solution[: space.owned] = self._derivatives.solve_shifted(
                load / self._energy.lumped, self._cap
            )
        elif size := math.sqrt(space.dot(load, load) / space.nodes) / self._sweeps.typical_mass:
            self._sweeps.add_solution(solution, load, size, 0, 1, self._weights)
        solution *= self._damping
        space.halo.update(solution)
        return solution


def preconditioner_for(
    energy: Energy,
) -> BandPreconditioner | PolynomialPreconditioner | NodalPreconditioner:
    if energy.linear.derivatives is not None:
        return NodalPreconditioner(energy)
    if energy.space.dim == 1 and (direct := BandPreconditioner(energy)).banded.applies:
        return direct
    return PolynomialPreconditioner(energy)
