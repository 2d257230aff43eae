"""Mass, energies, moments and errors of the state, by the method's own quadrature."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpe_dolfinx.analysis.norms import errors
from gpe_dolfinx.fem.derived import Part, Terms
from gpe_dolfinx.fem.evaluation import Evaluator
from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.formulas import Formula, OnCells, formula
from gpe_dolfinx.fem.operators import Hamiltonian
from gpe_dolfinx.fem.symbols import abs2
from gpe_dolfinx.fem.terms import angular_momentum

Array = np.ndarray


@dataclass(frozen=True)
class Integrals:
    """Integrals over the domain, none of them divided by the mass."""

    mass: float
    angular_momentum: float
    second_moment: float
    first_moments: list[float]
    energies: dict[str, float]  # by the terms' columns


class Measures(ABC):
    """All methods are collective."""

    terms: Terms

    def integrals(self, time: float) -> Integrals:
        parts = [part for part in self.terms.parts if part.term.column]
        known = {p.term.name: e for p in parts if (e := self._known_energy(p, time)) is not None}
        u, x, dim = self.terms.u, self.terms.symbols.x, self.terms.symbols.dim
        moments = [abs2(u), angular_momentum(u, x) if dim > 1 else 0, abs2(x) * abs2(u)]
        moments += [x[axis] * abs2(u) for axis in range(dim)]
        densities = [part.density for part in parts if part.term.name not in known]
        sums = self._integrate(formula(dim, *moments, *densities), time).tolist()
        energies: dict[str, float] = defaultdict(float)
        others = iter(sums[len(moments) :])
        for term in (part.term for part in parts):
            energies[str(term.column)] += known[term.name] if term.name in known else next(others)
        return Integrals(sums[0], sums[1], sums[2], sums[3 : len(moments)], dict(energies))

    def _known_energy(self, part: Part, time: float) -> float | None:
        """If there is a quicker way to it than its density."""
        return None

    @abstractmethod
    def _integrate(self, densities: Formula, time: float) -> Array: ...

    @abstractmethod
    def integrate(self, integrand: Callable[[Array, Array], Array]) -> float:
        """The integral of a real NumPy function of x and u."""

    @abstractmethod
    def evaluate(self, x: Array) -> Array:
        """u at points (dim, n), which may differ from rank to rank. NaN outside the domain."""

    @abstractmethod
    def errors(self, other: Callable[[Array], Array]) -> dict[str, float]:
        """Norms of the difference from a function of x, which may itself be collective."""


class ElementMeasures(Measures):
    def __init__(self, hamiltonian: Hamiltonian, u: Wave) -> None:
        self.terms, self._hamiltonian = hamiltonian.terms, hamiltonian
        self._space, self._u = u.space, u.values

    def _known_energy(self, part: Part, time: float) -> float | None:
        if not (part.sampled and part.block):
            return None
        return self._hamiltonian.operator(part, time).expectation(self._u)

    def _integrate(self, densities: Formula, time: float) -> Array:
        return OnCells(densities, self._space, self.terms.values | {"u": self._u}, time).integrate()

    def integrate(self, integrand: Callable[[Array, Array], Array]) -> float:
        space, u = self._space, self._u
        return space.integrate(lambda c: integrand(space.points(c), space.at_points(u, c).ravel()))

    def evaluate(self, x: Array) -> Array:
        return self._evaluator(self._u, x)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator.of(self._space)

    def errors(self, other: Callable[[Array], Array]) -> dict[str, float]:
        return errors(self._space, self._u, other)
