"""The interface of a finite element scheme."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import ufl

from gpe_dolfinx.discretisation.dynamics import Dynamics
from gpe_dolfinx.discretisation.evaluation import Evaluator
from gpe_dolfinx.discretisation.fields import Field, Wave
from gpe_dolfinx.discretisation.forms import Forms, abs2
from gpe_dolfinx.discretisation.integrals import Integrals, measure
from gpe_dolfinx.discretisation.norms import errors
from gpe_dolfinx.solvers.stepper import Stepper

Array = np.ndarray


class Scheme(Dynamics):
    """A step is `solve`, which may fail but leaves the state alone, and then `accept`."""

    def __init__(self, stepper: Stepper, u: Wave, tau: float) -> None:
        self.stepper, self.u, self.tau = stepper, u, tau
        self.hamiltonian, self.space = stepper.hamiltonian, u.space
        self.new = Wave(self.space)

    @abstractmethod
    def form(self) -> ufl.Form:
        """The residual that `new` makes vanish."""

    @abstractmethod
    def solve(self, step: int) -> None:
        """Compute `new`, the solution one step after that numbered `step`."""

    def accept(self) -> None:
        np.copyto(self.u.values, self.new.values)

    def advance(self, step: int) -> int:
        self.stepper.iterations = 0
        self.solve(step)
        with self.stepper.stopwatch("assembly"):
            self.accept()
        return self.stepper.iterations

    def state(self) -> dict[str, Wave | Field]:
        return {"u": self.u}

    @property
    def forms(self) -> Forms:
        return self.stepper.forms

    @property
    def solver_name(self) -> str:
        return self.stepper.name

    def integrals(self, time: float) -> Integrals:
        return measure(self.hamiltonian, self.u.values, time)

    def integrate(self, integrand: Callable[[Array, Array], Array]) -> float:
        space, u = self.space, self.u.values
        return space.integrate(lambda c: integrand(space.points(c), space.at_points(u, c).ravel()))

    def evaluate(self, x: Array) -> Array:
        return self._evaluator(self.u.values, x)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator.of(self.space)

    def errors(self, other: Callable[[Array], Array]) -> dict[str, float]:
        return errors(self.space, self.u.values, other)

    @cached_property
    def frozen(self) -> Wave:
        """The function whose density `frozen_step` takes."""
        return Wave(self.space)

    def _frozen_form(self) -> ufl.Form:
        coupling = self.forms.gamma(abs2(self.frozen.function))
        return self.forms.midpoint_step(self.new.function, self.u.function, coupling)

    def frozen_step(self, density_of: Array, theta: float, time: float) -> Array:
        """A step of length θ from u with a fixed density, into `new`: a means to start a scheme."""
        self.frozen.values[:] = density_of
        coupling = partial(self.hamiltonian.coupling, self.frozen.values)
        self.stepper.linear(self._frozen_form, self.new, self.u, coupling, theta, time)
        return self.new.values


class TwoLevelScheme(Scheme):
    """A scheme that also remembers uⁿ⁻¹."""

    @cached_property
    def previous(self) -> Wave:
        return Wave(self.space)

    def accept(self) -> None:
        np.copyto(self.previous.values, self.u.values)
        super().accept()

    def state(self) -> dict[str, Wave | Field]:
        return {"u": self.u, "previous": self.previous}
