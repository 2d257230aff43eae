"""What a scheme asks of a solver, and what both kinds of solver share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.discretisation.fields import Wave
from gpe_dolfinx.discretisation.forms import Forms
from gpe_dolfinx.discretisation.hamiltonian import Hamiltonian
from gpe_dolfinx.discretisation.space import Sampler
from gpe_dolfinx.parallel import total
from gpe_dolfinx.timing import Stopwatch

type FormMaker = Callable[[], ufl.Form]
# Gives the coupling for the present `new`, from the midpoint (new + old)/2.
type Coupler = Callable[[np.ndarray], Sampler]


@kernel
def _square_sums(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    plain = weighted = 0.0
    for i in range(len(u)):
        square = u[i].real ** 2 + u[i].imag ** 2
        plain += square
        weighted += weights[i] * square
    return np.array([plain, weighted])


class Stepper(ABC):
    """Solves (new − old)/θ = −i H(g) (new + old)/2, with the potential taken at `time`.

    A scheme gives its equation twice over: as a UFL residual in `new`, which is built only if it
    is needed, and as the coupling g at the quadrature points.
    """

    def __init__(self, hamiltonian: Hamiltonian, tolerance: float, stopwatch: Stopwatch) -> None:
        self.hamiltonian, self.space = hamiltonian, hamiltonian.space
        self.tolerance, self.stopwatch = tolerance, stopwatch
        self.iterations = 0  # linear ones for a linear step, else nonlinear ones

    @cached_property
    def forms(self) -> Forms:
        return Forms(self.hamiltonian)

    def goal(self, u: Wave) -> float:
        """A residual below this changes the mass by no more than about `tolerance`."""
        weights = self.hamiltonian.assembler.lumped_mass
        plain, mass = total(self.space.comm, _square_sums(u.values[: self.space.owned], weights))
        return self.tolerance * mass / math.sqrt(plain) if plain else 0.0

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def linear(
        self, form: FormMaker, new: Wave, old: Wave, coupling: Sampler, theta: float, time: float
    ) -> None:
        """A step whose coupling does not depend on `new`."""

    @abstractmethod
    def nonlinear(
        self, form: FormMaker, new: Wave, old: Wave, coupling: Coupler, theta: float, time: float
    ) -> None:
        """A step whose coupling depends on `new`."""
