"""The energy on the sphere of given mass, with its first two derivatives.

States are real arrays without rotation, and complex ones with it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpe_dolfinx.discretisation.hamiltonian import Hamiltonian, abs2
from gpe_dolfinx.parallel import total

Array = np.ndarray


@dataclass(frozen=True)
class Point:
    u: Array
    mass_u: Array  # M u
    coupling: Array  # the matrix of γ(|u|²)
    gradient: Array  # H(|u|²) u − μ M u
    energy: float
    chemical_potential: float
    scale: float  # a typical energy per unit mass
    residual: float  # the L² norm of the gradient, relative to scale ‖u‖


@dataclass(frozen=True)
class Operator:
    """v ↦ matrix v + iωR v + conjugate v̄, which is symmetric on the real split."""

    matrix: Array
    conjugate: Array | None = None


class Energy:
    def __init__(self, hamiltonian: Hamiltonian, mass: float) -> None:
        self.hamiltonian, self.mass = hamiltonian, mass
        self.space, self.pattern = hamiltonian.space, hamiltonian.pattern
        self.assembler, self.interaction = hamiltonian.assembler, hamiltonian.interaction
        self.is_attractive = self.interaction.beta < 0 or self.interaction.extra is not None
        self.linear = hamiltonian.linear_part(0.0)
        self.mass_matrix, self.lumped = self.assembler.mass, self.assembler.lumped_mass
        self._diagonal = self.pattern.diagonal(self.linear)
        potential = hamiltonian.potential(0.0)
        # The mean of V around each node.
        self.node_potential = np.zeros(self.space.size)
        if potential is not None:
            self.node_potential = self.pattern.diagonal(potential)
            self.node_potential /= self.pattern.diagonal(self.mass_matrix)
        self.lowest_potential = -self.space.largest(-self.node_potential)
        extent = max(self.space.largest(x) + self.space.largest(-x) for x in self.space.vertices.T)
        self._least_scale = hamiltonian.equation.kinetic / extent**2

    def apply(self, operator: Operator, v: Array) -> Array:
        out = np.zeros_like(v)
        self.pattern.add(out, v, None, operator.matrix)
        if self.hamiltonian.rotation is not None:
            self.pattern.add_skew(out, v, 1j, self.hamiltonian.rotation)
        if operator.conjugate is not None:
            self.pattern.add(out, v.conj(), None, operator.conjugate)
        return self.pattern.finish(out)

    def weighted_by(self, u: Array, weight: Callable[[Array], Array]) -> Array:
        """The mass matrix weighted by a function of u."""
        return self.assembler.weighted_mass(lambda cells: weight(self.space.at_points(u, cells)))

    def at(self, direction: Array) -> Point:
        """The point of the sphere in this direction."""
        space, interaction = self.space, self.interaction
        mass_u = self.pattern.times(self.mass_matrix, direction)
        factor = math.sqrt(self.mass / space.dot(direction, mass_u))
        u = factor * direction
        mass_u *= factor
        coupling = self.assembler.weighted_mass(partial(self.hamiltonian.coupling, u))
        gradient, coupled = self.apply(Operator(self.linear), u), self.pattern.times(coupling, u)
        quadratic, mean_coupling = space.dot(u, gradient), space.dot(u, coupled)
        self_energy = mean_coupling / 2
        if interaction.extra is not None:
            self_energy = space.integrate(lambda c: interaction.energy(abs2(space.at_points(u, c))))
        mu = (quadratic + mean_coupling) / self.mass
        gradient += coupled
        gradient -= mu * mass_u
        scale = abs(quadratic / self.mass - self.lowest_potential) + abs(mean_coupling) / self.mass
        scale += self._least_scale
        residual = self._dual_norm(gradient) / scale
        return Point(u, mass_u, coupling, gradient, quadratic + self_energy, mu, scale, residual)

    def _dual_norm(self, load: Array) -> float:
        return math.sqrt(self.space.dot(load, load / self.lumped) / self.mass)

    def round_off(self, point: Point) -> float:
        """The residual that rounding alone leaves."""
        return 8 * np.finfo(float).eps * self._dual_norm(self._diagonal * point.u) / point.scale

    def noise(self, point: Point) -> float:
        """The change in energy that rounding can hide."""
        return (self.round_off(point) / 8 + 1e-13) * point.scale * self.mass

    def is_downhill(self, old: Point, new: Point) -> bool:
        """Whether the energy fell, or else the residual where rounding hides the energy."""
        if abs(old.energy - new.energy) < self.noise(old):
            return new.residual < 2 * old.residual
        return new.energy < old.energy

    def linear_shifted(self, shift: float) -> Operator:
        """H(0) − shift M."""
        matrix = -shift * self.mass_matrix
        matrix += self.linear
        return Operator(matrix)

    def shifted(self, point: Point, shift: float) -> Operator:
        """H(|u|²) − shift M."""
        matrix = self.linear_shifted(shift).matrix
        matrix += point.coupling
        return Operator(matrix)

    def response(self, point: Point) -> Array:
        """The matrix of γ′(ρ) ρ."""
        if self.interaction.extra is None:
            return point.coupling
        return self.weighted_by(point.u, lambda u: self.interaction.stiffness(abs2(u)) * abs2(u))

    def hessian(self, point: Point, shift: float) -> Operator:
        """The derivative of u ↦ H(|u|²) u − shift M u."""
        matrix, response = self.shifted(point, shift).matrix, self.response(point)
        matrix += response
        if not np.iscomplexobj(point.u):
            matrix += response
            return Operator(matrix)
        stiffness = self.interaction.stiffness
        real = self.weighted_by(point.u, lambda u: stiffness(abs2(u)) * (u * u).real)
        imag = self.weighted_by(point.u, lambda u: stiffness(abs2(u)) * (u * u).imag)
        return Operator(matrix, real + 1j * imag)

    def mean(self, point: Point, nodal: Array) -> float:
        """The mean of nodal values under the density."""
        owned = self.space.owned
        weights = (point.u.conj() * point.mass_u).real[:owned]
        return float(total(self.space.comm, weights @ nodal[:owned])) / self.mass
