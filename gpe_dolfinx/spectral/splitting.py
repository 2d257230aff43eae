"""The step of a splitting scheme. Every rank holds and advances the whole grid."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import accumulate, chain
from operator import add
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
from gpe_dolfinx.spectral.transforms import Task, Transforms, work_through

Array = np.ndarray


def _factor(parts: list[Part]) -> Expr:
    return sum(part.block[0, 0][0] for part in parts if part.block and part.is_local)


def _scale(values: Array, factors: Array) -> None:
    values *= factors


class Splitting(Method):
    """The exact flows of the local terms and of the derivatives, in turn."""

    solver_name = "fft"

    def __init__(self, scheme: str, u: Wave, terms: Terms, tau: float) -> None:
        self.u, self.terms, self._space, self._tau = u, terms, u.space, tau
        self.grid = grid = Grid(self._space.domain, self._space.comm.size)
        self._transforms = transforms = Transforms(grid)
        self._work, dim = transforms.work.reshape(-1), len(grid.axes)
        self._values, self._sampled_at = dict(terms.values), math.nan
        values, self._composition = self.values(0.0), COMPOSITIONS[scheme]

        local = formula(dim, _factor(terms.hermitian) + terms.interaction(abs2(terms.u), 1))
        fields = [*grid.points()] if local.program.axes else []
        fields += [values[name] for name in local.program.fields]
        self._calls = [Call(local, values, [self._work], fields) for _ in transforms.slabs]
        self._decay = None
        if terms.dissipative:
            rates = np.empty((len(self._work), 1))
            formula(dim, _factor(terms.dissipative)).at_nodes(values | {"x": grid.points()}, rates)
            self._decay = cache(lambda time: np.exp(-time * rates[:, 0]))

        kinetic, self._diffusivities = self._composition.kinetic, terms.all_diffusivities()
        # Time passes with the kinetic flow, and stands still in the local one.
        self._times = [0.0, *accumulate(kinetic[:-1]), 1.0]
        self._stages = list(map(self._stage, self._composition.local, [*kinetic, None]))
        self._step = list(chain.from_iterable(self._stages))

    def _stage(self, local: float, kinetic: float | None) -> list[Task]:
        transforms, diffusivities = self._transforms, self._diffusivities
        pieces = zip(self._calls, transforms.slabs, strict=True)
        slabs = [self._local_flow(call, slab.nodes, local * self._tau) for call, slab in pieces]
        if kinetic is None or diffusivities is None:
            return transforms.shared_out(slabs)
        axes = zip(kinetic * self._tau * diffusivities, self.grid.axes, strict=True)
        more, pencils = transforms.filters([np.exp(-1j * s * a.wavenumbers**2) for s, a in axes])
        return transforms.shared_out(list(map(add, slabs, more))) + transforms.shared_out(pencils)

    def _local_flow(self, call: Call, nodes: range, theta: float) -> list[Task]:
        turn = partial(turn_nodes, self._work, call.arguments, nodes.start, nodes.stop)
        if (decay := self._decay) is None:
            return [partial(turn, -theta)]
        # The phase is the integral of the mean field as the density decays, by a Gauss rule.
        points, weights = np.polynomial.legendre.leggauss(self._composition.order // 2)
        part = slice(nodes.start, nodes.stop)
        waits = np.diff([-1, *points, 1]).round(15) * theta / 2
        *before, last = (partial(_scale, self._work[part], decay(wait)[part]) for wait in waits)
        turns = (partial(turn, -weight * theta / 2) for weight in weights)
        return [*chain.from_iterable(zip(before, turns, strict=True)), last]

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

    def advance(self, step: int) -> int:
        space, work = self._space, self._transforms.work
        np.copyto(work, self.whole())
        check = 0.0
        if self.terms.is_driven:
            for time, stage in zip(self._times, self._stages, strict=True):
                self.values((step + time) * self._tau)
                check += work_through(stage)
        else:
            check = work_through(self._step)
        if not math.isfinite(check):
            raise NumericalError("The nonlinearity is not finite at a density that occurs.")
        if space.comm.size == 1:
            np.copyto(self.u.values, self._work)
        else:
            self.u.values[: space.owned] = space.box_layout.part_of(work, space.comm.rank).ravel()
            space.halo.update(self.u.values)
        return 0
