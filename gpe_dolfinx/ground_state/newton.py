"""`auto`: Newton's method on the sphere, regularised in proportion to the residual."""

import math
from collections.abc import Iterator

import numpy as np

from gpe_dolfinx.ground_state.energy import Energy, Point
from gpe_dolfinx.ground_state.linear import SymmetricSolver


def newton(energy: Energy, point: Point, tolerance: float) -> Iterator[Point]:
    solver, is_real = SymmetricSolver(energy, point.u.dtype.type), np.isrealobj(point.u)
    caution = 1.0  # about the inverse of the longest step, relative to ‖u‖
    while True:
        damping = caution * point.residual * point.scale
        hessian = energy.hessian(point, point.chemical_potential - damping)
        # The mass is fixed, and the phase is free.
        normals = [point.mass_u] if is_real else [point.mass_u, 1j * point.mass_u]
        rtol = min(0.1, max(math.sqrt(point.residual), 0.2 * tolerance / point.residual))
        step, is_positive = solver.solve(point, hessian, -point.gradient, rtol, normals)
        del hessian
        promised = -energy.space.dot(point.gradient, step)

        candidates = [point.u + step]
        if is_real and energy.space.largest(-candidates[0]) > 0:
            # Wells of opposite sign would be a local minimum, so prefer the positive state.
            candidates.insert(0, np.abs(candidates[0]))
        for candidate in candidates:
            new = energy.at(candidate)
            if promised > 0 and energy.is_downhill(point, new, 0.1 * promised):
                if not is_positive:
                    caution *= 1.5
                elif energy.is_downhill(point, new, 0.6 * promised):
                    caution /= 3
                point = new
                break
        else:
            caution = max(4 * caution, 0.1)
        yield point
