"""SNES for the nonlinear schemes: set-up, the stopping rule, and the form's own derivative."""

import math
from collections.abc import Callable

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.operators import Hamiltonian
from gpe_dolfinx.fem.symbols import depends_on
from gpe_dolfinx.fem.variables import Variables
from gpe_dolfinx.runtime.errors import NumericalError
from gpe_dolfinx.solvers.petsc_tools import (
    SNES_PREFIX,
    configure,
    is_given,
    reason_name,
    weakly,
    wrap,
    write,
)
from gpe_dolfinx.solvers.round_off import StepRoundOff

Reason = PETSc.SNES.ConvergedReason


class Jacobian:
    """The derivative of a residual form with respect to `new`, assembled by DOLFINx."""

    def __init__(self, variables: Variables, residual: ufl.Form) -> None:
        space, new = variables.space, variables.terms.symbols.wave("new")
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(residual, new))
        self._form, self.is_constant = (
            variables.compile(derivative),
            not depends_on(derivative, new),
        )
        self._walls = dolfinx.fem.dirichletbc(
            np.zeros(2), space.fixed.astype(np.int32), space.pairs
        )
        self.matrix = dolfinx.fem.petsc.create_matrix(self._form)

    def assemble(self, *_: object) -> None:
        self.matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.matrix, self._form, bcs=[self._walls])
        self.matrix.assemble()


class Newton:
    """A SNES whose unknown is a wave. `residual` fills an array from that wave's values."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        unknown: Wave,
        residual: Callable[[np.ndarray], None],
        is_approximate: bool = False,
    ) -> None:
        """With an approximate Jacobian, it gives up as soon as it contracts slowly."""
        self._space, self._unknown, self._residual = hamiltonian.space, unknown, residual
        self._is_approximate, self._update = is_approximate, math.inf
        self._round_off = StepRoundOff(hamiltonian)
        self._values = np.zeros_like(unknown.values)
        self.residual_vector = wrap(self._space, self._values)
        self._x = self.residual_vector.duplicate()
        self.snes = PETSc.SNES().create(self._space.comm)
        self.snes.setFunction(weakly(self._evaluate), self.residual_vector)
        self.snes.getLineSearch().setType("basic" if is_approximate else "bt")
        self.snes.setTolerances(stol=1e-13, max_it=50)

    def configure(self) -> None:
        """Call once the Jacobian and the KSP are set, so that the user has the last word."""
        if not is_given(SNES_PREFIX, "snes_rtol", "snes_atol", "snes_stol"):
            self.snes.setConvergenceTest(weakly(self._test))
        configure(self.snes, SNES_PREFIX)

    def _take(self, x: PETSc.Vec) -> None:
        self._unknown.values[: self._space.owned] = x.array_r.view(complex)
        self._space.halo.update(self._unknown.values)

    def _evaluate(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._take(x)
        with f as out, np.errstate(all="ignore"):
            self._residual(self._values)
            if f != self.residual_vector:
                out[:] = self._values[: self._space.owned].view(float)

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        size, update, residual = norms
        if residual <= self._goal:
            return Reason.CONVERGED_FNORM_ABS
        previous, self._update = self._update, update if iteration else math.inf
        if iteration < 2:
            return Reason.ITERATING
        # On a fine mesh rounding hides the residual, but the updates still show the error.
        rate = update / previous if previous else 0.0
        is_slow = rate > 0.7
        if (is_slow or rate * update <= self._tolerance * size) and self._is_round_off(residual):
            return Reason.CONVERGED_SNORM_RELATIVE
        if is_slow and self._is_approximate and iteration > 2:
            return Reason.DIVERGED_DTOL
        return Reason.ITERATING

    def _is_round_off(self, residual: float) -> bool:
        return residual <= self._round_off(self._theta, self._unknown.values)

    def solve(self, theta: float, goal: float, tolerance: float) -> bool:
        """Iterate from the unknown's present values. True if that converged."""
        self._theta, self._goal, self._tolerance, self._update = theta, goal, tolerance, math.inf
        write(self._space, self._x, self._unknown.values)
        self.snes.solve(None, self._x)
        self._take(self._x)
        return self.snes.getConvergedReason() > 0

    def failure(self) -> NumericalError:
        return NumericalError(
            f"Newton's method did not converge ({reason_name(self.snes)} after "
            f"{self.snes.getIterationNumber()} iterations). The step is probably too long for "
            "this nonlinearity: take more steps, or use the linear scheme re."
        )
