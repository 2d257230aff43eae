"""A = M + i θ/2 H(g), the matrix behind every midpoint step."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.fem.coupled import CoupledHamiltonian, CoupledOperator
from gpe_dolfinx.fem.formulas import Bound
from gpe_dolfinx.fem.operators import Hamiltonian, Operator
from gpe_dolfinx.solvers.petsc_tools import read, write

Array = np.ndarray


class _Shell(ABC):
    """The context of a PETSc shell matrix."""

    def __init__(self, hamiltonian: Any, theta: complex) -> None:
        self.hamiltonian, self.mass = hamiltonian, hamiltonian.assembler.mass
        self.space, self.pattern = hamiltonian.space, hamiltonian.pattern
        self.theta = theta  # complex for the stages of a Runge–Kutta step

    @abstractmethod
    def add_product(self, y: Array, factor: complex, x: Array) -> None: ...

    def zeros(self) -> Array:
        return self.space.zeros(self.hamiltonian.terms.components)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.add_product(product := self.zeros(), 1.0, read(self.space, x, product))
        write(self.space, y, self.pattern.finish(product))


class StepMatrix(_Shell):
    """A = real + θ/2 (i symmetric − skew)."""

    def __init__(self, hamiltonian: Hamiltonian, theta: complex = 0.0) -> None:
        super().__init__(hamiltonian, theta)
        self.real, self.symmetric = self.mass, self.pattern.zeros()
        self.skew: Array | None = None
        self.derivatives: Any = None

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


class CoupledStepMatrix(_Shell):
    """The same for several components: a `StepMatrix` for each, and the links between them."""

    operator: CoupledOperator  # H, once it has followed one

    def __init__(self, hamiltonian: CoupledHamiltonian, theta: complex = 0.0) -> None:
        super().__init__(hamiltonian, theta)
        self._channels = hamiltonian.terms.all_channels
        self._symmetric = np.zeros((len(self._channels), len(self.mass)))
        self.blocks = [StepMatrix(component, theta) for component in hamiltonian.components]
        for block, row in zip(self.blocks, self._symmetric, strict=False):
            block.symmetric = row

    def follow(self, source: "CoupledOperator | CoupledStepMatrix", theta: complex) -> None:
        theirs = (source if isinstance(source, CoupledOperator) else source.operator).channels
        self.theta, ours = theta, {}
        for channel, row in zip(self._channels, self._symmetric, strict=True):
            if channel[0] == channel[1]:
                self.blocks[channel[0]].follow(theirs[channel], theta)
            else:
                np.copyto(row, theirs[channel].symmetric)
            ours[channel] = replace(theirs[channel], symmetric=row)
        self.operator = CoupledOperator(ours)

    def assemble(self, linear: CoupledOperator, mean_field: Bound, theta: float) -> None:
        self.follow(linear, theta)
        ours = self._symmetric[: len(self.hamiltonian.terms.channels)]
        self.hamiltonian.assembler.add_weighted_mass(ours, mean_field)

    def add_product(self, y: Array, factor: complex, x: Array) -> None:
        for block, y_row, x_row in zip(self.blocks, y, x, strict=True):
            block.add_product(y_row, factor, x_row)
        self.operator.add_links(y, x, factor * 0.5j * self.theta)

    def add_flow(self, y: Array, factor: complex, x: Array) -> None:
        for block, y_row, x_row in zip(self.blocks, y, x, strict=True):
            block.add_flow(y_row, factor, x_row)
        self.operator.add_links(y, x, factor * 1j * self.theta)

    def diagonal(self) -> Array:
        return np.array([block.diagonal() for block in self.blocks])


def step_matrix_for(hamiltonian: Any, theta: complex = 0.0) -> Any:
    return (StepMatrix if hamiltonian.terms.components == 1 else CoupledStepMatrix)(
        hamiltonian, theta
    )
