"""The step of a splitting scheme. Every rank holds and advances the whole grid."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import accumulate, pairwise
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
from gpe_dolfinx.spectral.compositions import COMPOSITIONS
from gpe_dolfinx.spectral.grid import Grid
from gpe_dolfinx.spectral.transforms import Transforms

Array = np.ndarray


def _factor(parts: list[Part]) -> Expr:
    return sum(part.block[0, 0][0] for part in parts if part.block and part.is_local)


class Splitting(Method):
    """The exact flows of the local terms and of the derivatives, in turn."""

    solver_name = "fft"

    def __init__(self, scheme: str, u: Wave, terms: Terms, tau: float) -> None:
        self.u, self.terms, self._space, self._tau = u, terms, u.space, tau
        self.grid = grid = Grid(self._space.domain, self._space.comm.size)
        self._transforms, composition = Transforms(grid), COMPOSITIONS[scheme]
        self._work, dim = self._transforms.work.reshape(-1), len(grid.axes)
        self._values, self._sampled_at = dict(terms.values), math.nan
        values = self.values(0.0)

        local = formula(dim, _factor(terms.hermitian) + terms.interaction(abs2(terms.u), 1))
        fields = [*grid.points()] if local.program.axes else []
        fields += [values[name] for name in local.program.fields]
        ends = [len(self._work) * part // grid.threads for part in range(grid.threads + 1)]
        self._parts = [(Call(local, values, [self._work], fields), *run) for run in pairwise(ends)]
        self._threads = ThreadPoolExecutor(grid.threads)

        diffusivities = terms.all_diffusivities()
        assert diffusivities is not None
        flows = [self._kinetic_flow(diffusivities * share * tau) for share in composition.kinetic]
        # Time passes with the kinetic flow, and stands still in the local one.
        times = [0.0, *accumulate(composition.kinetic[:-1]), 1.0]
        self._stages = list(zip(composition.local, times, [*flows, None], strict=True))
        self._local_flow: Callable[[float], None] = self._turn
        if terms.dissipative:
            rates = np.empty((len(self._work), 1))
            formula(dim, _factor(terms.dissipative)).at_nodes(values | {"x": grid.points()}, rates)
            decay = cache(lambda time: np.exp(-time * rates[:, 0]))
            rule = np.polynomial.legendre.leggauss(composition.order // 2)
            self._local_flow = partial(self._turn_and_decay, decay, *rule)

    def _kinetic_flow(self, spreads: Array) -> list[Array]:
        lines = [
            np.exp(-1j * s * a.wavenumbers**2) for s, a in zip(spreads, self.grid.axes, strict=True)
        ]
        lines[0] /= self._transforms.norm
        return lines + [np.ones(1, dtype=complex)] * (3 - len(lines))

    def sample(self, function: Callable[[Array], Array]) -> Array:
        with collectively(self._space.comm):
            return np.array(function(self.grid.points())).reshape(self.grid.shape)

    def values(self, time: float) -> dict[str, Any]:
        """Of the terms' symbols. The user's functions are always sampled into the same arrays."""
        if time != self._sampled_at:
            for name, source in self.terms.values.items():
                if isinstance(source, Sampled) and self._values[name] is source:
                    self._values[name] = self.sample(source.at(time))
                elif isinstance(source, Sampled) and source.is_driven:
                    self._values[name][:] = self.sample(source.at(time))
            self._sampled_at = time
        return self._values

    def whole(self) -> Array:
        return self._space.box_layout.gathered(self.u.values)

    def _turn(self, theta: float) -> None:
        (call, first, last), *others = self._parts
        helpers = [
            self._threads.submit(turn_nodes, self._work, c.arguments, a, b, -theta)
            for c, a, b in others
        ]
        check = turn_nodes(self._work, call.arguments, first, last, -theta)
        if not math.isfinite(check + sum(helper.result() for helper in helpers)):
            raise NumericalError("The nonlinearity is not finite at a density that occurs.")

    def _turn_and_decay(
        self, decay: Callable[[float], Array], nodes: Array, weights: Array, theta: float
    ) -> None:
        """The phase is the integral of the mean field as the density decays, by a Gauss rule."""
        *waits, rest = np.diff([-1, *nodes, 1]).round(15) * theta / 2
        for wait, weight in zip(waits, weights, strict=True):
            self._work *= decay(wait)
            self._turn(weight * theta / 2)
        self._work *= decay(rest)

    def advance(self, step: int) -> int:
        space, work = self._space, self._transforms.work
        np.copyto(work, self.whole())
        for share, time, flow in self._stages:
            if self.terms.is_driven:
                self.values((step + time) * self._tau)
            self._local_flow(share * self._tau)
            if flow:
                self._transforms.filter(*flow)
        if space.comm.size == 1:
            np.copyto(self.u.values, self._work)
        else:
            self.u.values[: space.owned] = space.box_layout.part_of(work, space.comm.rank).ravel()
            space.halo.update(self.u.values)
        return 0
