"""The default stepper: compiled kernels under PETSc's KSP and SNES."""

import math
from collections import deque
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from gpe_dolfinx.fem.forms import MidpointStep
from gpe_dolfinx.fem.formulas import OnCells
from gpe_dolfinx.fem.symbols import WaveSymbol
from gpe_dolfinx.kernels.vectors import add_multiple, combine
from gpe_dolfinx.runtime.messages import log
from gpe_dolfinx.solvers.assembled import AssembledSolver, AssembledStepper
from gpe_dolfinx.solvers.linear import LinearSolver
from gpe_dolfinx.solvers.newton import Jacobian, Newton
from gpe_dolfinx.solvers.petsc_tools import precondition, shell, weakly
from gpe_dolfinx.solvers.preconditioner import Preconditioner
from gpe_dolfinx.solvers.refinement import Refinement
from gpe_dolfinx.solvers.step_matrix import StepMatrix
from gpe_dolfinx.solvers.stepper import Solver, Stepper

_REMEMBERED = 4  # steps, for the first guess of a nonlinear one


class TunedStepper(Stepper):
    """It takes the mean field out of a midpoint step's form. Any other form is assembled."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.matrix = StepMatrix(self.hamiltonian)
        self.preconditioner = Preconditioner(self.matrix)
        self._is_assembled = False

    @property
    def name(self) -> str:
        return AssembledStepper.name if self._is_assembled else self.preconditioner.inverse.name

    def solver(self, form: ufl.Form) -> Solver:
        if isinstance(form, MidpointStep) and isinstance(form.old, WaveSymbol):
            mean_field = self.variables.on_cells(form.mean_field)
            if "new" in mean_field.program.waves and not mean_field.program.sloped:
                return _NonlinearSolver(self, form, mean_field)
            if not mean_field.program.sloped:
                return partial(self._solve_linear, form, mean_field)
        log.info("The scheme's form is no midpoint step: using the assembled solver.")
        self._is_assembled = True
        return AssembledSolver(self, form)

    @cached_property
    def _linear(self) -> LinearSolver:
        solver = LinearSolver(self.hamiltonian)
        refinement = Refinement(self.matrix, self.preconditioner)
        refinement.accepts_round_off = not solver.user_sets_tolerance
        solver.ksp.setOperators(shell(solver.b, self.matrix))
        solver.ksp.setType("python")
        solver.ksp.setPythonContext(refinement)
        precondition(solver.ksp, self.preconditioner)
        solver.configure()
        return solver

    def _solve_linear(
        self, form: MidpointStep, mean_field: OnCells, time: float, tau: float
    ) -> None:
        # Solving for new − old keeps the rounding errors in proportion to the change.
        solver, preconditioner, old = self._linear, self.preconditioner, self.variables[form.old]
        mean_field.time, theta = time + form.at * tau, form.length * tau
        with self.stopwatch("assembly"):
            self.matrix.assemble(self.hamiltonian.hermitian(mean_field.time), mean_field, theta)
            solver.right_side.fill(0)
            self.matrix.add_flow(solver.right_side, -1.0, old.values)
            self.matrix.pattern.finish(solver.right_side)
        preconditioner.is_stale, preconditioner.iterations = True, 0
        solver.solve(theta, self.goal())
        self.iterations += preconditioner.iterations
        np.add(old.values, solver.solution, out=self.new.values)


class _NonlinearSolver:
    """Newton with the step matrix for a Jacobian, and with the true one where that is slow."""

    def __init__(self, stepper: TunedStepper, form: MidpointStep, mean_field: OnCells) -> None:
        self._stepper, self._form, self._mean_field = stepper, form, mean_field
        self._new = new = stepper.new
        self._old = stepper.variables[form.old]
        self._work, self._fixed_part = np.zeros((2, len(new.values)), dtype=complex)
        self._history: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        self._history_theta = math.nan
        self._quick = quick = Newton(stepper.hamiltonian, new, self._residual, is_approximate=True)
        quick.snes.setJacobian(lambda *_: None, shell(quick.residual_vector, stepper.matrix))
        quick.snes.getKSP().setType("preonly")
        precondition(quick.snes.getKSP(), stepper.preconditioner)
        quick.configure()

    @cached_property
    def _full(self) -> Newton:
        log.info("A hard step: using the full Newton method where it is needed.")
        stepper = self._stepper
        self._jacobian = Jacobian(stepper.variables, self._form)
        newton = Newton(stepper.hamiltonian, self._new, self._residual)
        newton.snes.setJacobian(weakly(self._assemble_jacobian), self._jacobian.matrix)
        ksp = newton.snes.getKSP()
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=1e-5, max_it=300)
        precondition(ksp, stepper.preconditioner)
        newton.configure()
        return newton

    def _assemble_jacobian(self, *_: object) -> None:
        self._stepper.preconditioner.is_stale = True
        with self._stepper.stopwatch("assembly"):
            self._jacobian.assemble()

    def _residual(self, out: np.ndarray) -> None:
        matrix, work = self._stepper.matrix, self._work
        new, old = self._new.values, self._old.values
        with self._stepper.stopwatch("assembly"):
            # M (new − old) + iθ H middle = 2 (A middle − M old), in one pass over the matrix.
            np.copyto(out, self._fixed_part)
            combine(work, 0.5, new, 0.5, old)
            matrix.assemble(self._linear, self._mean_field, self._theta)
            matrix.add_product(out, 2.0, work)
            matrix.pattern.finish(out)

    def _guess(self, theta: float) -> None:
        """Extrapolate the changes of the last steps that had this length."""
        if theta != self._history_theta:
            self._history_theta = theta
            self._history.clear()
        new, count = self._new.values, len(self._history)
        new[:] = self._old.values
        for age, change in enumerate(reversed(self._history), 1):
            add_multiple(new, (-1.0) ** (age + 1) * math.comb(count, age), change)

    def __call__(self, start: float, tau: float) -> None:
        stepper, goal = self._stepper, self._stepper.goal()
        self._theta = theta = self._form.length * tau
        self._mean_field.time = time = start + self._form.at * tau
        with stepper.stopwatch("assembly"):
            self._linear = stepper.hamiltonian.hermitian(time)
            self._fixed_part.fill(0)
            stepper.matrix.pattern.add(
                self._fixed_part, self._old.values, -2.0, stepper.matrix.mass
            )

        def converges(newton: Newton) -> bool:
            stepper.preconditioner.is_stale = True
            converged = newton.solve(theta, goal, stepper.tolerance)
            stepper.iterations += newton.snes.getIterationNumber()
            return converged

        self._guess(theta)
        if converges(self._quick):
            self._history.append(self._new.values - self._old.values)
            return
        self._history.clear()
        full = self._full
        stepper.variables.update(tau, time)
        while True:
            self._new.values[:] = self._old.values
            if converges(full):
                return
            linear_solve_failed = full.snes.getKSP().getConvergedReason() < 0
            if not (linear_solve_failed and stepper.preconditioner.escalate()):
                raise full.failure()
