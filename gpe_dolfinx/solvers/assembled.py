"""Plain DOLFINx assembly of each scheme's form, with stock PETSc solvers."""

from collections.abc import Callable

import dolfinx
import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.discretisation.fields import Wave
from gpe_dolfinx.discretisation.hamiltonian import Hamiltonian
from gpe_dolfinx.discretisation.space import Sampler
from gpe_dolfinx.solvers.inverses import use_lu
from gpe_dolfinx.solvers.linear import LinearSolver
from gpe_dolfinx.solvers.newton import Jacobian, Newton
from gpe_dolfinx.solvers.stepper import Coupler, FormMaker, Stepper
from gpe_dolfinx.timing import Stopwatch

type Residual = Callable[[np.ndarray], None]


class AssembledStepper(Stepper):
    name = "assembled"

    def __init__(self, hamiltonian: Hamiltonian, tolerance: float, stopwatch: Stopwatch) -> None:
        super().__init__(hamiltonian, tolerance, stopwatch)
        self._linear: dict[FormMaker, tuple[Residual, Jacobian, LinearSolver]] = {}
        self._newton: dict[FormMaker, Newton] = {}

    def _compile(self, form: FormMaker, new: Wave) -> tuple[Residual, Jacobian]:
        residual = form()
        (compiled,) = self.forms.compile([residual])

        def assemble(out: np.ndarray) -> None:
            with self.stopwatch("assembly"):
                out.fill(0)
                dolfinx.fem.assemble_vector(out.view(float), compiled)
                self.hamiltonian.pattern.finish(out)

        return assemble, Jacobian(self.forms, residual, new)

    def _choose_method(self, ksp: PETSc.KSP) -> None:
        if self.space.dim == 1 or self.space.nodes ** (self.space.dim - 1) <= 50_000:
            ksp.setType("preonly")
            use_lu(ksp)
        else:
            ksp.setType("bcgs")
            ksp.setPCSide(PETSc.PC.Side.RIGHT)

    def linear(
        self, form: FormMaker, new: Wave, old: Wave, coupling: Sampler, theta: float, time: float
    ) -> None:
        if form not in self._linear:
            residual, jacobian = self._compile(form, new)
            solver = LinearSolver(self.hamiltonian)
            solver.ksp.setOperators(jacobian.matrix)
            self._choose_method(solver.ksp)
            solver.configure()
            self._linear[form] = residual, jacobian, solver
        residual, jacobian, solver = self._linear[form]
        with self.stopwatch("assembly"):
            self.forms.update(theta, time)
            new.values[:] = old.values
            residual(solver.right_side)
            jacobian.assemble()
        self.iterations += solver.solve(theta, self.goal(old))
        new.values -= solver.solution

    def nonlinear(
        self, form: FormMaker, new: Wave, old: Wave, coupling: Coupler, theta: float, time: float
    ) -> None:
        if form not in self._newton:
            residual, jacobian = self._compile(form, new)
            self._newton[form] = newton = Newton(self.hamiltonian, new, residual)
            newton.snes.setJacobian(jacobian.assemble, jacobian.matrix)
            self._choose_method(newton.snes.getKSP())
            newton.configure()
        newton = self._newton[form]
        self.forms.update(theta, time)
        new.values[:] = old.values
        if not newton.solve(theta, self.goal(old), self.tolerance):
            raise newton.failure()
        self.iterations += newton.snes.getIterationNumber()
