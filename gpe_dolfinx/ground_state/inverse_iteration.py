"""`inverse-iteration`: the method of Jarlebring, Kvaal and Michiels (2014)."""

from collections.abc import Iterator

import numpy as np

from gpe_dolfinx.ground_state.energy import Energy, Point
from gpe_dolfinx.ground_state.linear import SymmetricSolver


def inverse_iteration(energy: Energy, point: Point, tolerance: float) -> Iterator[Point]:
    """Solve (J − σM) w = M u and normalise, where J is the Jacobian of u ↦ H(|u|²/‖u‖²) u.

    J is the Hessian less a term of rank one. The shift σ = μ − gap starts low, where the method
    is a gradient flow, and nears μ as long as the energy falls.
    """
    solver, gap = SymmetricSolver(energy, point.u.dtype.type), point.scale
    space = energy.space
    while True:
        sparse = energy.hessian(point, point.chemical_potential - gap)
        column = 2 / energy.mass * energy.pattern.times(energy.response(point), point.u)
        # J u = H u, so up to a factor w = u − (J − σM)⁻¹ (H u − μ M u).
        change, is_positive = solver.solve(point, sparse, point.gradient, 1e-6)
        image, is_also_positive = solver.solve(point, sparse, column, 1e-6)
        along = space.dot(point.mass_u, change) / (1 - space.dot(point.mass_u, image))
        w = point.u - change - along * image  # Sherman–Morrison
        if np.isrealobj(w) and point.residual > 1e-3:
            w = np.abs(w)  # wells of opposite sign would be a local minimum
        if is_positive and is_also_positive and energy.is_downhill(point, new := energy.at(w)):
            point, gap = new, max(gap / 2, 1e-3 * point.scale)
        else:
            gap *= 4
        yield point
