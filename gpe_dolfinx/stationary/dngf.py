"""`dngf`: the discrete normalised gradient flow of Bao and Du (2004)."""

from collections.abc import Iterator

from gpe_dolfinx.stationary.energy import Energy, Linearisation, Point
from gpe_dolfinx.stationary.linear import SymmetricSolver


def dngf(energy: Energy, point: Point) -> Iterator[Point]:
    """Solve (M + δ H(|u|²)) w = M u and normalise. δ is cut whenever the energy would rise.

    Energies count from the bottom of the potential, so that its offset does not matter.
    """
    solver, delta = SymmetricSolver(energy, point.u), 2 / point.scale
    while True:
        # Up to a factor, w = u − (M/δ + H)⁻¹ (H u − μ M u): an inexact solve keeps the fixed point.
        operator = Linearisation(energy.shifted(point, energy.lowest_potential - 1 / delta))
        change = solver.solve(point, operator, point.gradient, 1e-3)
        if change is not None and energy.is_downhill(point, new := energy.at(point.u - change)):
            point = new
        else:
            delta /= 2
        yield point
