"""What the time loop needs of a method, be it of finite elements or spectral."""

from abc import ABC, abstractmethod

import numpy as np

from gpe_dolfinx.fem.fields import Stored, Wave


class Method(ABC):
    """Advances `u`. All methods are collective."""

    u: Wave
    order: int
    # When in a step, and with what weights, it samples what depends on time.
    quadrature: tuple[np.ndarray, np.ndarray]
    # λ and c, if a step turns a mode of energy E by Σ c arg(1 + iτEλ) and not by τE.
    poles: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def is_splitting(self) -> bool:
        return self.poles is None

    @property
    @abstractmethod
    def solver_name(self) -> str: ...

    def shift_energy(self, shift: float) -> None:  # noqa: B027
        """Advance e^{i shift t} u, if that makes a difference to the method."""

    def start(self) -> None:  # noqa: B027
        """Derive the rest of the state from the initial u."""

    @abstractmethod
    def advance(self, step: int) -> int:
        """Take the step after that numbered `step`, and return the number of iterations.

        A failure leaves the state as it was.
        """

    def state(self) -> dict[str, Stored]:
        """All that a checkpoint must hold. Writing to it restores the method."""
        return {"u": self.u}

    def energy_correction(self, time: float) -> float | None:
        """What to add to the energy for one that the method conserves; None if there is none."""
        return None
