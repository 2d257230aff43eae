"""What the time loop needs of a method, be it of finite elements or spectral."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gpe_dolfinx.discretisation.fields import Field, Wave
from gpe_dolfinx.discretisation.integrals import Integrals
from gpe_dolfinx.discretisation.space import Space

Array = np.ndarray


class Dynamics(ABC):
    """Advances `u` and measures it. All methods are collective."""

    u: Wave
    space: Space

    @property
    @abstractmethod
    def solver_name(self) -> str: ...

    def start(self) -> None:  # noqa: B027
        """Derive the rest of the state from the initial u."""

    @abstractmethod
    def advance(self, step: int) -> int:
        """Take the step after that numbered `step`, and return the number of iterations.

        A failure leaves the state as it was.
        """

    @abstractmethod
    def state(self) -> dict[str, Wave | Field]:
        """All that a checkpoint must hold. Writing to it restores the method."""

    @abstractmethod
    def integrals(self, time: float) -> Integrals: ...

    def conserved_energy(self, integrals: Integrals) -> float | None:
        return None

    @abstractmethod
    def integrate(self, integrand: Callable[[Array, Array], Array]) -> float:
        """The integral of a real function of x and u."""

    @abstractmethod
    def evaluate(self, x: Array) -> Array:
        """u at points (dim, n), which may differ from rank to rank. NaN outside the domain."""

    @abstractmethod
    def errors(self, other: Callable[[Array], Array]) -> dict[str, float]:
        """Norms of the difference from a function of x, which may itself be collective."""
