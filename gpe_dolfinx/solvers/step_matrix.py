"""A = M + i θ/2 H(g), the matrix behind every midpoint step."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.fem.formulas import Bound
from gpe_dolfinx.fem.operators import Hamiltonian, Operator
from gpe_dolfinx.solvers.petsc_tools import read, write

Array = np.ndarray


class StepMatrix:
    """A = real + θ/2 (i symmetric − skew). It is also the context of a PETSc shell matrix."""

    def __init__(self, hamiltonian: Hamiltonian, theta: complex = 0.0) -> None:
        self.hamiltonian = hamiltonian
        self.space, self.pattern = hamiltonian.space, hamiltonian.pattern
        self.mass = self.real = hamiltonian.assembler.mass
        self.symmetric = self.pattern.zeros()
        self.skew: Array | None = None
        self.derivatives: Any = None
        self.theta = theta  # complex for the stages of a Runge–Kutta step

    def follow(self, source: "Operator | StepMatrix", theta: complex) -> None:
        """Take its H, with this θ."""
        dissipative = self.hamiltonian.dissipative
        if dissipative is not None and theta != self.theta:
            self.real = self.mass + theta / 2 * dissipative
        self.theta, self.skew, self.derivatives = theta, source.skew, source.derivatives
        np.copyto(self.symmetric, source.symmetric)

    def assemble(self, linear: Operator, mean_field: Bound, theta: float) -> None:
        self.follow(linear, theta)
        self.hamiltonian.assembler.add_weighted_mass(self.symmetric, mean_field)

    def add_product(self, y: Array, factor: complex, x: Array) -> None:
        """This rank's share of y += factor A x."""
        self.pattern.add(y, x, factor, self.real, factor * 0.5j * self.theta, self.symmetric)
        if self.skew is not None:
            self.pattern.add_skew(y, x, -factor * self.theta / 2, self.skew)
        if self.derivatives is not None:
            self.derivatives.add_product(y, x, factor * 0.5j * self.theta)

    def add_flow(self, y: Array, factor: complex, x: Array) -> None:
        """This rank's share of y += factor iθ H x."""
        factor *= self.theta
        if (dissipative := self.hamiltonian.dissipative) is None:
            self.pattern.add(y, x, factor * 1j, self.symmetric)
        else:
            self.pattern.add(y, x, factor, dissipative, factor * 1j, self.symmetric)
        if self.skew is not None:
            self.pattern.add_skew(y, x, -factor, self.skew)
        if self.derivatives is not None:
            self.derivatives.add_product(y, x, factor * 1j)

    def entries(self) -> Array:
        """The symmetric part of A, as complex values."""
        return self.real + 0.5j * self.theta * self.symmetric

    def diagonal(self) -> Array:
        imag = (
            self.theta
            / 2
            * Operator(self.pattern, self.symmetric, None, self.derivatives).diagonal()
        )
        return self.pattern.diagonal(self.real) + 1j * imag

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        product = np.zeros(self.space.size, dtype=complex)
        self.add_product(product, 1.0, read(self.space, x))
        write(self.space, y, self.pattern.finish(product))
