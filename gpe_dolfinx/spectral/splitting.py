"""The step of `sp2`, and its integrals. Every rank holds and advances the whole grid."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.discretisation.dynamics import Dynamics
from gpe_dolfinx.discretisation.fields import Field, Wave
from gpe_dolfinx.discretisation.hamiltonian import abs2
from gpe_dolfinx.discretisation.integrals import Integrals
from gpe_dolfinx.discretisation.norms import named_errors
from gpe_dolfinx.errors import NumericalError
from gpe_dolfinx.model.equation import Equation, absorption_at, interaction, is_driven, potential_at
from gpe_dolfinx.parallel import collectively
from gpe_dolfinx.spectral.grid import Grid

Array = np.ndarray


# Taylor coefficients, highest first, that give sine and cosine to round-off within ±π/2.
_TERMS = 11
_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(_TERMS))])
_COSINE = np.array([(-1) ** n / math.factorial(2 * n) for n in reversed(range(_TERMS))])


@kernel
def _turn(out: Array, u: Array, potential: Array, beta: float, theta: float) -> None:
    """out = exp(−iθ (potential + β|u|²)) u. The library's sine would not be vectorised."""
    for i in range(len(u)):
        half = -theta / 2 * (potential[i] + beta * (u[i].real ** 2 + u[i].imag ** 2))
        half -= np.pi * np.floor(half / np.pi + 0.5)
        sine = cosine = 0.0
        for n in range(_TERMS):
            sine, cosine = sine * half**2 + _SINE[n], cosine * half**2 + _COSINE[n]
        sine *= half
        out[i] = u[i] * complex(1 - 2 * sine * sine, 2 * sine * cosine)


class Splitting(Dynamics):
    """Half a step of V + γ(|u|²), a whole kinetic step, and half a step again."""

    solver_name = "fft"

    def __init__(self, u: Wave, equation: Equation, tau: float) -> None:
        self.u, self.space, self._equation, self._tau = u, u.space, equation, tau
        self._grid = grid = Grid(self.space.domain, self.space.comm.size)
        self._interaction = interaction(equation)
        self._kinetic_flow = np.exp(-1j * tau * equation.kinetic * grid.wavenumbers_squared())
        self._potential_time, self._damping = math.nan, None
        self._potential_at(0.0)
        if equation.absorption is not None:
            self._damping = np.exp(-tau / 4 * self._sample(lambda x: absorption_at(equation, x)))
        self._work = np.zeros(grid.shape, dtype=complex)
        self._threads = ThreadPoolExecutor(grid.threads)

    def _sample(self, function: Callable[[Array], Array]) -> Array:
        with collectively(self.space.comm):
            return np.array(function(self._grid.points())).reshape(self._grid.shape)

    def _potential_at(self, time: float) -> Array:
        time = time if is_driven(self._equation) else 0.0
        if time != self._potential_time:
            self._potential = self._sample(lambda x: potential_at(self._equation, x, time))
            self._potential_time = time
        return self._potential

    def _whole(self) -> Array:
        space, values = self.space, self.u.values
        if space.comm.size > 1:
            values = np.concatenate(space.comm.allgather(values[: space.owned]))
        return values.reshape(self._grid.shape)

    def _half_step(self, out: Array, u: Array, time: float) -> None:
        potential, beta = self._potential_at(time), self._equation.beta
        if self._damping is not None:
            u = u * self._damping
        if self._interaction.extra is not None:
            with np.errstate(all="ignore"):
                potential, beta = potential + self._interaction.coupling(abs2(u)), 0.0
            if not np.isfinite(potential).all():
                raise NumericalError("The nonlinearity is not finite at a density that occurs.")
        parts = (np.array_split(a.reshape(-1), self._grid.threads) for a in (out, u, potential))
        each = self._threads.map if self._grid.threads > 1 else map
        list(each(lambda *arrays: _turn(*arrays, beta, self._tau / 2), *parts))
        if self._damping is not None:
            out *= self._damping

    def advance(self, step: int) -> int:
        grid, work, space = self._grid, self._work, self.space
        self._half_step(work, self._whole(), step * self._tau)
        spectrum = grid.transform(work[grid.unknowns])
        spectrum *= self._kinetic_flow
        if not np.may_share_memory(moved := grid.transform(spectrum, inverse=True), work):
            work[grid.unknowns] = moved
        whole = space.comm.size == 1
        new = self.u.values.reshape(grid.shape) if whole else np.empty_like(work)
        self._half_step(new, work, (step + 1) * self._tau)
        if not whole:
            self.u.values[: space.owned] = new.ravel()[slice(*space.layout.index_map.local_range)]
            space.halo.update(self.u.values)
        return 0

    def state(self) -> dict[str, Wave | Field]:
        return {"u": self.u}

    def integrals(self, time: float) -> Integrals:
        grid, equation, u = self._grid, self._equation, self._whole()
        density, slopes, x = abs2(u), grid.gradient(u), grid.x
        turned = x[0] * slopes[1] - x[1] * slopes[0] if len(x) > 1 else 0
        return Integrals(
            mass=grid.integrate(density),
            kinetic_energy=equation.kinetic * sum(grid.integrate(abs2(s)) for s in slopes),
            potential_energy=grid.integrate(self._potential_at(time) * density),
            interaction_energy=grid.integrate(self._interaction.energy(density)),
            rotation_energy=0.0,
            angular_momentum=grid.integrate((u.conj() * turned).imag),
            first_moments=tuple(grid.integrate(along * density) for along in x),
            second_moment=sum(grid.integrate(along**2 * density) for along in x),
        )

    def integrate(self, integrand: Callable[[Array, Array], Array]) -> float:
        u = self._whole().reshape(-1)
        return self._grid.integrate(self._sample(lambda x: integrand(x, u.copy())))

    def evaluate(self, x: Array) -> Array:
        return self._grid.evaluate(self._whole(), x)

    def errors(self, other: Callable[[Array], Array]) -> dict[str, float]:
        grid, u = self._grid, self._whole()
        theirs = other(grid.points()).reshape(grid.shape)
        difference = np.zeros_like(u)
        difference[grid.unknowns] = (u - theirs)[grid.unknowns]
        return named_errors(
            grid.integrate(abs2(difference)),
            sum(grid.integrate(abs2(slope)) for slope in grid.gradient(difference)),
            grid.integrate(np.abs(abs2(u) - abs2(theirs))),
        )
