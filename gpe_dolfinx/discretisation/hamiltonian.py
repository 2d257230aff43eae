"""The terms of one equation on one space, as matrices."""

import numpy as np

from gpe_dolfinx.discretisation.assembly import Assembler
from gpe_dolfinx.discretisation.space import Sampler
from gpe_dolfinx.model.equation import Equation, absorption_at, interaction, is_driven, potential_at

Array = np.ndarray


def abs2(values: Array) -> Array:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


class Hamiltonian:
    """H(g) = κK + V + g + iωR − iW, where the coupling g is given at the quadrature points."""

    def __init__(self, assembler: Assembler, equation: Equation) -> None:
        self.assembler, self.equation = assembler, equation
        self.space, self.pattern = assembler.space, assembler.pattern
        self.interaction = interaction(equation)
        self.is_driven = is_driven(equation)
        self._potential: tuple[float, Array] | None = None
        self._static = assembler.stiffness()
        self._static *= equation.kinetic
        if not self.is_driven and (potential := self.potential(0.0)) is not None:
            self._static += potential
        self.rotation = equation.omega * assembler.rotation() if equation.omega else None
        self.absorption = None
        if equation.absorption is not None:
            self.absorption = assembler.weighted_mass(self.absorption_sampler)

    def potential_sampler(self, time: float) -> Sampler:
        return lambda cells: potential_at(self.equation, self.space.points(cells), time)

    def absorption_sampler(self, cells: slice) -> Array:
        return absorption_at(self.equation, self.space.points(cells))

    def potential(self, time: float) -> Array | None:
        if self.equation.potential is None:
            return None
        if self._potential is None or (self.is_driven and self._potential[0] != time):
            self._potential = time, self.assembler.weighted_mass(self.potential_sampler(time))
        return self._potential[1]

    def linear_part(self, time: float) -> Array:
        """κK + V. Not to be written to."""
        return self._static + self.potential(time) if self.is_driven else self._static

    def add_coupling(self, out: Array, scale: float, u: Array, keep: float, cells: slice) -> None:
        """out = scale γ(|u|²) + keep out, at the quadrature points of these cells."""
        if self.interaction.extra is None:
            self.assembler.add_density(out, scale * self.equation.beta, u, keep, cells)
            return
        with np.errstate(all="ignore"):
            coupling = scale * self.interaction.coupling(abs2(self.space.at_points(u, cells)))
        out[:] = coupling + keep * out if keep else coupling

    def coupling(self, u: Array, cells: slice) -> Array:
        """γ(|u|²) at the quadrature points of these cells."""
        out = np.empty((cells.stop - cells.start, len(self.space.element.weights)))
        self.add_coupling(out, 1, u, 0, cells)
        return out
