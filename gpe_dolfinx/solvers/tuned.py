"""The default stepper: compiled kernels under PETSc's KSP and SNES."""

import math
from collections import deque
from functools import cached_property

import numpy as np

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.discretisation.fields import Wave
from gpe_dolfinx.discretisation.hamiltonian import Hamiltonian
from gpe_dolfinx.discretisation.space import Sampler
from gpe_dolfinx.messages import log
from gpe_dolfinx.solvers.linear import LinearSolver
from gpe_dolfinx.solvers.newton import Jacobian, Newton
from gpe_dolfinx.solvers.petsc_tools import precondition, shell, weakly
from gpe_dolfinx.solvers.preconditioner import Preconditioner
from gpe_dolfinx.solvers.refinement import Refinement
from gpe_dolfinx.solvers.step_matrix import StepMatrix
from gpe_dolfinx.solvers.stepper import Coupler, FormMaker, Stepper
from gpe_dolfinx.timing import Stopwatch

_REMEMBERED = 4  # steps, for the first guess of a nonlinear one


@kernel
def _add_multiple(out: np.ndarray, a: float, x: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += a * x[i]


@kernel
def _combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """out = a x + b y, in one pass."""
    for i in range(len(out)):
        out[i] = complex(a * x[i].real + b * y[i].real, a * x[i].imag + b * y[i].imag)


class TunedStepper(Stepper):
    def __init__(self, hamiltonian: Hamiltonian, tolerance: float, stopwatch: Stopwatch) -> None:
        super().__init__(hamiltonian, tolerance, stopwatch)
        self.matrix = StepMatrix(hamiltonian)
        self.preconditioner = Preconditioner(self.matrix)
        self._nonlinear: dict[FormMaker, _NonlinearSolver] = {}

    @property
    def name(self) -> str:
        return self.preconditioner.inverse.name

    @cached_property
    def _solver(self) -> LinearSolver:
        solver = LinearSolver(self.hamiltonian)
        refinement = Refinement(self.matrix, self.preconditioner)
        refinement.accepts_round_off = not solver.user_sets_tolerance
        solver.ksp.setOperators(shell(solver.b, self.matrix))
        solver.ksp.setType("python")
        solver.ksp.setPythonContext(refinement)
        precondition(solver.ksp, self.preconditioner)
        solver.configure()
        return solver

    def linear(
        self, form: FormMaker, new: Wave, old: Wave, coupling: Sampler, theta: float, time: float
    ) -> None:
        # Solving for new − old keeps the rounding errors in proportion to the change.
        solver, preconditioner = self._solver, self.preconditioner
        with self.stopwatch("assembly"):
            self.matrix.assemble(coupling, theta, time)
            solver.right_side.fill(0)
            self.matrix.add_flow(solver.right_side, -1.0, old.values)
            self.matrix.pattern.finish(solver.right_side)
        preconditioner.is_stale, preconditioner.iterations = True, 0
        solver.solve(theta, self.goal(old))
        self.iterations += preconditioner.iterations
        np.add(old.values, solver.solution, out=new.values)

    def nonlinear(
        self, form: FormMaker, new: Wave, old: Wave, coupling: Coupler, theta: float, time: float
    ) -> None:
        if form not in self._nonlinear:
            self._nonlinear[form] = _NonlinearSolver(self, form, new, old, coupling)
        self._nonlinear[form].solve(theta, time)


class _NonlinearSolver:
    """Newton with the step matrix for a Jacobian, and with the true one where that is slow."""

    def __init__(
        self, stepper: TunedStepper, form: FormMaker, new: Wave, old: Wave, coupling: Coupler
    ) -> None:
        self._stepper, self._form, self._coupling = stepper, form, coupling
        self._new, self._old, self._work = new, old, np.zeros_like(new.values)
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
        self._jacobian = Jacobian(stepper.forms, self._form(), self._new)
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
            out.fill(0)
            _combine(work, 1.0, new, -1.0, old)
            matrix.pattern.add(out, work, None, matrix.mass)
            _combine(work, 0.5, new, 0.5, old)
            matrix.assemble(self._coupling(work), *self._step)
            matrix.add_flow(out, 1.0, work)
            matrix.pattern.finish(out)

    def _guess(self, theta: float) -> None:
        """Extrapolate the changes of the last steps that had this length."""
        if theta != self._history_theta:
            self._history_theta = theta
            self._history.clear()
        new, count = self._new.values, len(self._history)
        new[:] = self._old.values
        for age, change in enumerate(reversed(self._history), 1):
            _add_multiple(new, (-1.0) ** (age + 1) * math.comb(count, age), change)

    def solve(self, theta: float, time: float) -> None:
        stepper, self._step = self._stepper, (theta, time)
        goal = stepper.goal(self._old)
        stepper.hamiltonian.potential(time)  # if it fails, then not inside a PETSc callback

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
        stepper.forms.update(theta, time)
        while True:
            self._new.values[:] = self._old.values
            if converges(self._full):
                return
            linear_solve_failed = self._full.snes.getKSP().getConvergedReason() < 0
            if not (linear_solve_failed and stepper.preconditioner.escalate()):
                raise self._full.failure()
