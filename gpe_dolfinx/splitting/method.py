"""The step of a splitting, whatever stands for the derivatives."""

import math
from abc import abstractmethod
from functools import cache, partial
from itertools import accumulate, chain
from typing import Any

import numpy as np

from gpe_dolfinx.fem.derived import Terms
from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.formulas import Call, Sampled, formula, rows
from gpe_dolfinx.fem.method import Method
from gpe_dolfinx.kernels.pointwise import turn_nodes
from gpe_dolfinx.runtime.errors import NumericalError
from gpe_dolfinx.splitting.compositions import COMPOSITIONS, MIXING_COMPOSITIONS
from gpe_dolfinx.splitting.mixing import Mixing, local_links
from gpe_dolfinx.splitting.team import Phase, Team, in_turn

Array = np.ndarray


def _scale(values: Array, factors: Array) -> None:
    values *= factors


class Splitting(Method):
    """It works on a copy of the state, which it takes over once the step has succeeded."""

    def __init__(self, order: int, u: Wave, terms: Terms, tau: float) -> None:
        self.u, self.terms, self._space, self._tau = u, terms, u.space, tau
        is_plain = terms.all_channels == terms.diagonal
        self.order, self._composition = (
            order,
            (COMPOSITIONS if is_plain else MIXING_COMPOSITIONS)[order],
        )
        # Time passes with the kinetic flow, and stands still in the local one.
        self._times = [0.0, *accumulate(self._composition.kinetic[:-1]), 1.0]
        self.quadrature = np.array(self._times), np.array(self._composition.local)
        self._values, self._sampled_at = dict(terms.values), math.nan

    @abstractmethod
    def _points(self) -> Array:
        """Of the nodes: shape (dim, n)."""

    @abstractmethod
    def _at_nodes(self, source: Sampled, time: float) -> Array: ...

    @abstractmethod
    def _then_kinetic(self, local: Phase, theta: float) -> list[Phase]:
        """These tasks, and after them the flow of the derivatives for the time θ."""

    def _plan(self, state: Array, work: Array, pieces: list[range], team: Team) -> None:
        """`pieces` are the runs of nodes that the local flow takes at once."""
        terms, dim, values = self.terms, self._space.dim, self.values(0.0)
        state, work = rows(state), rows(work)
        self._work, self._parts = work, [slice(run.start, run.stop) for run in pieces]
        self._mixing, self._decay = None, None
        if local_links(terms):
            self._mixing = Mixing(self._space, terms, self.order, values | {"x": self._points()})
        elif terms.dissipative:
            losses = formula(dim, *(terms.local(terms.dissipative, k) for k in terms.diagonal))
            rates = losses.at_nodes(values | {"x": self._points()}, np.empty(work.shape[::-1]))
            self._decay = cache(lambda time: np.exp(-time * rates.T, order="C"))
        local = (
            self._mixing.formula
            if self._mixing
            else formula(dim, terms.local_energies(terms.diagonal))
        )
        fields = [*self._points()] if local.program.axes else []
        fields += [values[name] for name in local.program.fields]
        self._calls = [Call(local, values, list(work), fields) for _ in pieces]

        *flows, last = (self._local_flow(share * self._tau) for share in self._composition.local)
        outer = self._composition.local[0] * self._tau
        is_turn = not (self._mixing or self._decay)
        if not is_turn:
            flows[0] = in_turn(self._copies(work, state), flows[0])
        else:
            self._readers = [Call(local, values, list(state), fields) for _ in pieces]
            flows[0] = self._turn_into(work, self._readers, outer)
        store = self._copies(state, work)
        if terms.is_cubic and is_turn:  # then the last turn cannot fail
            last, store = [], self._turn_into(state, self._calls, outer)
        kinetic = self._composition.kinetic
        stages = [*map(self._then_kinetic, flows, (share * self._tau for share in kinetic)), [last]]
        # The user's functions of time are called between the jobs.
        *first, final = stages if terms.is_driven else [list(chain.from_iterable(stages))]
        self._jobs = [*map(team.job, first), team.job(final, store)]

    def _copies(self, target: Array, source: Array) -> Phase:
        return [[partial(np.copyto, target[:, part], source[:, part])] for part in self._parts]

    def _turn_into(self, target: Array, calls: list[Call], theta: float) -> Phase:
        return [
            [partial(turn_nodes, target, call.arguments, part.start, part.stop, -theta)]
            for call, part in zip(calls, self._parts, strict=True)
        ]

    def _local_flow(self, theta: float) -> Phase:
        if self._mixing:
            return self._mixing.flow(self._work, self._calls, self._parts, theta)
        if (decay := self._decay) is None:
            return self._turn_into(self._work, self._calls, theta)
        # The phase is the integral of the mean field as the density decays, by a Gauss rule.
        points, weights = np.polynomial.legendre.leggauss(self._composition.order // 2)
        waits = np.diff([-1, *points, 1]).round(15) * theta / 2
        decays: list[Phase] = [
            [[partial(_scale, self._work[:, part], decay(wait)[:, part])] for part in self._parts]
            for wait in waits
        ]
        turns = [self._turn_into(self._work, self._calls, w * theta / 2) for w in weights]
        return in_turn(decays[0], *map(in_turn, turns, decays[1:]))

    def values(self, time: float) -> dict[str, Any]:
        """Of the terms' symbols. The user's functions are always sampled into the same arrays."""
        if time != self._sampled_at:
            for name, source in self.terms.values.items():
                if isinstance(source, Sampled) and self._values[name] is source:
                    self._values[name] = self._at_nodes(source, time)
                elif isinstance(source, Sampled) and source.is_driven:
                    self._values[name][:] = self._at_nodes(source, time)
            self._sampled_at = time
        return self._values

    def advance(self, step: int) -> int:
        for time, job in zip(self._times, self._jobs, strict=False):
            if self.terms.is_driven:
                self.values((step + time) * self._tau)
                if self._mixing:
                    self._mixing.follow()
            if not job():
                raise NumericalError("The nonlinearity is not finite at a density that occurs.")
        return 0
