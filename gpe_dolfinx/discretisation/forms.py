"""The equation in UFL, on (real, imaginary) pairs: what the schemes are written with."""

import math
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from gpe_dolfinx import stack
from gpe_dolfinx.caches import cache_folder, compiler_lock
from gpe_dolfinx.discretisation.fields import Field
from gpe_dolfinx.discretisation.hamiltonian import Hamiltonian
from gpe_dolfinx.model.nonlinearity import Interaction
from gpe_dolfinx.parallel import collectively

type Expr = Any


def times_i(u: Expr) -> Expr:
    return ufl.as_vector([-u[1], u[0]])


def abs2(u: Expr) -> Expr:
    return ufl.dot(u, u)


class Forms:
    """Numbers are UFL constants and potentials are samples, so changing them compiles nothing."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, self.space = hamiltonian, hamiltonian.space
        space, equation = self.space, hamiltonian.equation
        self._theta = self.constant(0)
        self._kinetic = self.constant(equation.kinetic)
        self._omega = self.constant(equation.omega) if equation.omega else None
        self.interaction = Interaction(self.constant(equation.beta), equation.nonlinearity)
        self._potential, self._sampled_at = Field(space), math.nan
        self._absorption = None
        if equation.absorption is not None:
            self._absorption = Field(space)
            self._absorption.fill(hamiltonian.absorption_sampler)
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": space.element.points,
            "quadrature_weights": space.element.weights / math.factorial(space.dim),
        }
        self._dx = ufl.dx(space.mesh, metadata=rule)

    def constant(self, value: float) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self.space.mesh, np.float64(value))

    def update(self, theta: float, time: float) -> None:
        """Set the length of the step, and the time at which it takes the potential."""
        self._theta.value = theta
        time = time if self._hamiltonian.is_driven else 0.0
        if time != self._sampled_at:
            self._potential.fill(self._hamiltonian.potential_sampler(time))
            self._sampled_at = time

    def gamma(self, density: Expr) -> Expr:
        """γ(ρ), which is βρ for the cubic equation."""
        return self.interaction.coupling(density, ufl)

    def hamiltonian(self, u: Expr, v: Expr, coupling: Expr) -> Expr:
        """The integrand of Re⟨H u, v⟩, for H = −κΔ + V + coupling − ωL_z − iW."""
        terms = self._kinetic * ufl.inner(ufl.grad(u), ufl.grad(v))
        terms += (self._potential.function + coupling) * ufl.dot(u, v)
        if self._omega is not None:
            x = ufl.SpatialCoordinate(self.space.mesh)
            lz_u, lz_v = (-times_i(x[0] * w.dx(1) - x[1] * w.dx(0)) for w in (u, v))
            # Symmetrised, so that it stays Hermitian with Neumann walls.
            terms -= self._omega * (ufl.dot(lz_u, v) + ufl.dot(u, lz_v)) / 2
        if self._absorption is not None:
            terms -= self._absorption.function * ufl.dot(times_i(u), v)
        return terms

    def midpoint_step(self, new: Expr, old: Expr, coupling: Expr) -> ufl.Form:
        """The residual of (new − old)/θ = −i H(coupling) (new + old)/2, times θ."""
        v = ufl.TestFunction(self.space.pairs)
        middle = (new + old) / 2
        change = ufl.dot(new - old, v)
        return (change + self._theta * self.hamiltonian(times_i(middle), v, coupling)) * self._dx

    def compile(self, forms: Sequence[ufl.Form]) -> list[dolfinx.fem.Form]:
        comm, folder = self.space.comm, cache_folder() / "forms"
        with collectively(comm):
            stack.require_compiler()
        options = {"cache_dir": folder}
        if comm.rank > 0:
            return dolfinx.fem.form(forms, jit_options=options)
        with compiler_lock("forms"):
            # FFCx would wait for ever on the source that a killed compilation left behind.
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
            return dolfinx.fem.form(forms, jit_options=options)
