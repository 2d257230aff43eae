"""The step of `sp2`. Every rank holds and advances the whole grid."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gpe_dolfinx.fem.derived import Part, Terms
from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.formulas import Call, Sampled, formula
from gpe_dolfinx.fem.method import Method
from gpe_dolfinx.fem.symbols import Expr, abs2
from gpe_dolfinx.kernels.pointwise import turn_nodes
from gpe_dolfinx.runtime.errors import NumericalError
from gpe_dolfinx.runtime.parallel import collectively
from gpe_dolfinx.spectral.grid import Grid

Array = np.ndarray


def _factor(parts: list[Part]) -> Expr:
    return sum(part.block[0, 0][0] for part in parts if part.block and part.is_local)


class Splitting(Method):
    """Half a step of the local terms, a whole step of the derivatives, and half a step again."""

    solver_name = "fft"

    def __init__(self, u: Wave, terms: Terms, tau: float) -> None:
        self.u, self.terms, self._space, self._tau = u, terms, u.space, tau
        self.grid = grid = Grid(self._space.domain, self._space.comm.size)
        self._values, self._sampled_at = dict(terms.values), math.nan
        self._local = formula(
            len(grid.axes), _factor(terms.hermitian) + terms.interaction(abs2(terms.u), 1)
        )
        self._x = list(grid.points()) if self._local.program.axes else []
        symbol = grid.symbol(sum(terms.diffusivities(p) for p in terms.hermitian if not p.is_local))  # type: ignore[arg-type, misc]
        self._kinetic_flow, self._damping = np.exp(-1j * tau * symbol), None
        values = self.values(0.0)
        if terms.dissipative:
            rate = formula(len(grid.axes), _factor(terms.dissipative))
            rates = rate.at_nodes(
                values | {"x": grid.points()}, np.empty((math.prod(grid.shape), 1))
            )
            self._damping = np.exp(-tau / 4 * rates.reshape(grid.shape))
        self._work = np.zeros(grid.shape, dtype=complex)
        self._threads = ThreadPoolExecutor(grid.threads)

    def sample(self, function: Callable[[Array], Array]) -> Array:
        with collectively(self._space.comm):
            return np.array(function(self.grid.points())).reshape(self.grid.shape)

    def values(self, time: float) -> dict[str, Any]:
        """Of the terms' symbols, with the user's functions sampled at the nodes."""
        if time != self._sampled_at:
            for name, source in self.terms.values.items():
                if isinstance(source, Sampled) and (
                    source.is_driven or self._values[name] is source
                ):
                    self._values[name] = self.sample(source.at(time))
            self._sampled_at = time
        return self._values

    def whole(self) -> Array:
        space, values = self._space, self.u.values
        if space.comm.size > 1:
            values = np.concatenate(space.comm.allgather(values[: space.owned]))
        return values.reshape(self.grid.shape)

    def _half_step(self, out: Array, u: Array, time: float) -> None:
        if self._damping is not None:
            u = u * self._damping
        values, flat, threads = self.values(time), out.reshape(-1), self.grid.threads
        fields = self._x + [values[name] for name in self._local.program.fields]

        def turn(part: int) -> float:
            first, last = (len(flat) * k // threads for k in (part, part + 1))
            call = Call(self._local, values, [u], fields)
            return turn_nodes(flat, call.arguments, first, last, -self._tau / 2)

        if not math.isfinite(
            sum((self._threads.map if threads > 1 else map)(turn, range(threads)))
        ):
            raise NumericalError("The nonlinearity is not finite at a density that occurs.")
        if self._damping is not None:
            flat *= self._damping.reshape(-1)

    def advance(self, step: int) -> int:
        grid, work, space = self.grid, self._work, self._space
        self._half_step(work, self.whole(), step * self._tau)
        spectrum = grid.transform(work[grid.unknowns])
        spectrum *= self._kinetic_flow
        if not np.may_share_memory(moved := grid.transform(spectrum, inverse=True), work):
            work[grid.unknowns] = moved
        is_whole = space.comm.size == 1
        self._half_step(self.u.values if is_whole else work, work, (step + 1) * self._tau)
        if not is_whole:
            self.u.values[: space.owned] = work.ravel()[slice(*space.layout.index_map.local_range)]
            space.halo.update(self.u.values)
        return 0
