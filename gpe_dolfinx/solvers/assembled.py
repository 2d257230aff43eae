"""Plain DOLFINx assembly of any form, with stock PETSc solvers."""

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from gpe_dolfinx.solvers.inverses import use_lu
from gpe_dolfinx.solvers.linear import LinearSolver
from gpe_dolfinx.solvers.newton import Jacobian, Newton
from gpe_dolfinx.solvers.stepper import Solver, Stepper


class AssembledStepper(Stepper):
    name = "assembled"

    def solver(self, form: ufl.Form) -> Solver:
        return AssembledSolver(self, form)


class AssembledSolver:
    def __init__(self, stepper: Stepper, form: ufl.Form) -> None:
        self._stepper, self._form = stepper, stepper.variables.compile(form)
        self._length, self._at = getattr(form, "length", 1), getattr(form, "at", 0.5)
        self._jacobian = jacobian = Jacobian(stepper.variables, form)
        self._method: LinearSolver | Newton
        if jacobian.is_constant:
            self._method = LinearSolver(stepper.hamiltonian)
            (ksp := self._method.ksp).setOperators(jacobian.matrix)
        else:
            self._method = Newton(stepper.hamiltonian, stepper.new, self._residual)
            self._method.snes.setJacobian(jacobian.assemble, jacobian.matrix)
            ksp = self._method.snes.getKSP()
        space = stepper.space
        if space.dim == 1 or space.nodes ** (space.dim - 1) <= 50_000:
            ksp.setType("preonly")
            use_lu(ksp)
        else:
            ksp.setType("bcgs")
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self._method.configure()

    def _residual(self, out: np.ndarray) -> None:
        with self._stepper.stopwatch("assembly"):
            out.fill(0)
            dolfinx.fem.assemble_vector(out.view(float), self._form)
            self._stepper.hamiltonian.pattern.finish(out)

    def __call__(self, time: float, tau: float) -> None:
        stepper, method, theta = self._stepper, self._method, self._length * tau
        with stepper.stopwatch("assembly"):
            stepper.variables.update(tau, time + self._at * tau)
            stepper.new.values[:] = stepper.u.values
        if isinstance(method, Newton):
            if not method.solve(theta, stepper.goal(), stepper.tolerance):
                raise method.failure()
            stepper.iterations += method.snes.getIterationNumber()
            return
        with stepper.stopwatch("assembly"):
            self._residual(method.right_side)
            self._jacobian.assemble()
        stepper.iterations += method.solve(theta, stepper.goal())
        stepper.new.values -= method.solution
