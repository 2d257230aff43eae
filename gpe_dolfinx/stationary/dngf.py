"""`dngf`: the discrete normalised gradient flow of Bao and Du (2004)."""

from collections.abc import Iterator

import numpy as np

from gpe_dolfinx.fem.formulas import rows
from gpe_dolfinx.stationary.energy import Linearisation, Point, Sphere
from gpe_dolfinx.stationary.linear import SymmetricSolver


def dngf(energy: Sphere, point: Point) -> Iterator[Point]:
    """Solve (M + δ H(|u|²)) w = M u and normalise. δ is cut whenever the energy would rise.

    Energies count from the bottom of the potential, so that its offset does not matter. What
    joins several components is taken at u.
    """
    solvers = [SymmetricSolver(own, view.u) for own, view in energy.each_component(point)]
    delta = 2 / point.scale
    while True:
        # Up to a factor, w = u − (M/δ + H)⁻¹ (H u − μ M u): an inexact solve keeps the fixed point.
        changes = [
            solver.solve(
                view, Linearisation(own.shifted(view, own.lowest_potential - 1 / delta)), load, 1e-3
            )
            for solver, (own, view), load in zip(
                solvers, energy.each_component(point), rows(point.gradient), strict=True
            )
        ]
        if all(change is not None for change in changes) and energy.is_downhill(
            point, new := energy.at(point.u - np.reshape(np.array(changes), point.u.shape))
        ):
            point = new
        else:
            delta /= 2
        yield point
