"""A finished run's error, from companion runs with other steps and another mesh."""

import math
import statistics
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpe_dolfinx.analysis.norms import abs2, modulus
from gpe_dolfinx.analysis.probes import CellProbe, scattered
from gpe_dolfinx.model import checks
from gpe_dolfinx.model.case import SPECTRAL_SPLITTINGS, Case
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.model.equation import potential_at
from gpe_dolfinx.runtime.errors import GPEError
from gpe_dolfinx.runtime.messages import log, silenced
from gpe_dolfinx.runtime.parallel import collectively, total
from gpe_dolfinx.simulation.control import Control, Interrupted, Options
from gpe_dolfinx.simulation.evolution import Evolution, Shared
from gpe_dolfinx.simulation.loop import Loop
from gpe_dolfinx.simulation.preflight import equations
from gpe_dolfinx.simulation.watching.look import Look

Array = np.ndarray

# Runs further apart than this no longer follow their order.
_FAR = 0.35
_POINTS = 2**14


@dataclass(frozen=True)
class Estimate:
    time: float
    space: float
    total: float
    density: float
    is_reliable: bool
    modes: float | None = None


def bare(case: Case, **changes: Any) -> Case:
    """Without what only its output needs."""
    changes = {"exact": None, "observables": {}, "snapshots": 0, "modes": 0} | changes
    return replace(case, **changes)


def with_cells(case: Case, factor: float) -> Case:
    box = case.domain
    rounded = math.ceil if factor > 1 else round
    cells = [max(min(n, 2), rounded(n * factor - 1e-9)) for n in box.cells]
    return replace(case, domain=Box(box.bounds, cells, box.boundary))


def with_higher_degree(case: Case) -> Case:
    """Which may be more than a user may ask for."""
    checks.store(finer := copy(case), degree=case.degree + 1)
    return finer


def has_jumps(case: Case, comm: Any) -> bool:
    """Whether V jumps or kinks along some lines through the box, so that cell borders matter."""
    (low, high), dim = np.transpose(case.domain.bounds), case.domain.dim
    places = 0.25 + 0.5 * scattered(np.arange(6 * dim * dim) ** 2).reshape(-1, dim)
    x = np.repeat(places[: 1 if dim == 1 else None, None], 2**13, axis=1)
    for number, line in enumerate(x):
        line[:, number % dim] = (np.arange(2**13) + 0.382) / 2**13
    points, found = (low + (high - low) * x).reshape(-1, dim).T, False
    with collectively(comm):
        for equation in equations(case):
            each = (potential_at(equation, points, 0.0, a) for a in range(equation.components))
            values = np.reshape(list(each), (-1, x.shape[1]))
            fine, coarse = (np.abs(np.diff(values[:, ::k], 2)).max() for k in (1, 4))
            found |= fine > 0.12 * coarse + 1e-12 * np.abs(values).max()
    return bool(found)


def order_in_space(case: Case) -> float:
    """Between that of the interpolant, k + 1, and that of the phase, 2k."""
    if case.scheme in SPECTRAL_SPLITTINGS:
        return 12
    return min((3 * case.degree + 1) / 2, case.degree + 2)


class _Comparison:
    """Points at which to compare states with that of one run."""

    def __init__(self, evolution: Evolution) -> None:
        space, self._comm = evolution.space, evolution.comm
        self.values: Callable[[Evolution], Array]
        if grid := getattr(evolution.method, "grid", None):
            counts = (min(axis.cells, 2 ** min(11, 18 // space.dim)) for axis in grid.axes)
            lines = [
                axis.low + axis.length * (np.arange(n) + 0.382) / n
                for axis, n in zip(grid.axes, counts, strict=True)
            ]
            self.values = lambda run: run.measures.on_lines(lines).reshape(run.u.rows, -1)  # type: ignore[attr-defined]
            self._weights = np.ones(math.prod(map(len, lines)))
        else:
            keys = space.layout.cell_keys()
            probe = CellProbe(space, modulus(evolution.u.values), scattered(keys), 4 * _POINTS)
            weights = probe.between_weights
            share = _POINTS / total(self._comm, weights.size)
            keys = keys[probe.cells, None] * weights.shape[1]
            kept = scattered((keys + np.arange(weights.shape[1])) ** 2 % 1_000_003) < share
            x, self._weights = probe.between[:, kept], weights[kept]
            self.values = lambda run: run.measures.evaluate(x)
        self.own = self.values(evolution)

    def _integral(self, values: Array) -> float:
        return float(total(self._comm, np.sum(values @ self._weights)))

    def norm(self, values: Array) -> float:
        return math.sqrt(self._integral(abs2(values)) / (self._integral(abs2(self.own)) or 1))

    def density_error(self, error: Array) -> float:
        gap = np.abs(abs2(self.own) - abs2(self.own - error))
        return self._integral(gap) / (self._integral(abs2(self.own)) or 1)


def _tail(evolution: Evolution) -> float:
    """How much of the state lies beyond the mesh."""
    lots = partial(scattered, evolution.space.layout.cell_keys())
    return math.sqrt(Look(evolution, lots, _POINTS).resolution().missing) + 1e-16


class Check:
    """Coarser companions are cheap, and finer ones rely less on the order."""

    def __init__(self, loop: Loop, options: Options) -> None:
        self._run, self._options, self._watch = loop.evolution, options, loop.watch
        settled = {"energy_shift": self._run.energy_shift, "domain": self._run.space.domain}
        self._case = bare(self._run.case, adapt=None, **settled)
        self._is_frugal = options.accuracy is not None or self._run.space.dim > 1
        self._control = Control(replace(options, stop_after=None), self._run.comm, 0)
        self._points, self._tail = _Comparison(self._run), _tail(self._run)
        self._last_tail = self._tail  # of the latest companion

    def estimate(self) -> Estimate:
        """Raises `Interrupted`, or the `GPEError` of a companion that cannot be done without."""
        points, case = self._points, self._case
        in_time, base, values = 0 * points.own, case, points.own
        if case.steps:
            in_time, base, values = self._in_time()
        in_space = self._in_space(base, values, points.norm(in_time))
        time, space, both = map(points.norm, (in_time, in_space, in_time + in_space))
        is_reliable = max(time, space, both, *self._watch.errors().values()) < _FAR
        # Where the two nearly cancel, what is left is not known as well as they are.
        both = max(both, 0.15 * (time + space))
        return Estimate(time, space, both, points.density_error(in_time + in_space), is_reliable)

    def _companion(self, case: Case) -> Array:
        shared, options = self._run.shared, self._options
        is_alike = case.domain is self._case.domain and case.degree == self._case.degree
        cells = (
            f"{' × '.join(map(str, case.domain.cells))} cells, "
            if isinstance(case.domain, Box)
            else ""
        )
        log.info(
            f"Checking against a run with {cells}degree {case.degree} and {case.steps:,} steps ..."
        )
        with silenced():
            shared = shared if is_alike else Shared(near=shared.ground_state)
            evolution = Evolution(case, options.solver, options.ignore_memory, shared)
            evolution.prepare(self._control.poll)
            if case.steps:
                evolution.start()
            while evolution.step < case.steps:
                if evolution.step % 8 == 0 and self._control.decide()[0]:
                    raise Interrupted
                evolution.advance()
            self._last_tail = _tail(evolution)
            return self._points.values(evolution)

    def _coarser(self, case: Case, beside: Array) -> Array | None:
        """None if it is too coarse to tell anything."""
        try:
            values = self._companion(case)
        except GPEError:
            return None
        return values if self._points.norm(values - beside) < _FAR else None

    def _in_time(self) -> tuple[Array, Case, Array]:
        """The error, and the cheapest run that is good enough for comparing meshes."""
        case, own, order = self._case, self._points.own, self._run.method.order
        if self._is_frugal and case.steps >= 4:
            coarse = replace(case, steps=round(case.steps / max(1.3, 4 ** (1 / order))))
            values = self._coarser(coarse, own)
            if values is not None and not self._has_resonated(values):
                return (values - own) / ((case.steps / coarse.steps) ** order - 1), coarse, values
        change = self._companion(replace(case, steps=2 * case.steps)) - own
        return change / (0.5**order - 1), case, own

    def _has_resonated(self, values: Array) -> bool:
        """A splitting's longer step may excite the mesh's shortest waves."""
        gap = self._points.norm(values - self._points.own)
        return self._run.method.is_splitting and self._last_tail > 1.5 * self._tail + gap / 10

    def _in_space(self, case: Case, values: Array, in_time: float) -> Array:
        if self._run.method.is_splitting:  # a splitting's error in time depends on the mesh
            case, values = self._case, self._points.own
        if not isinstance(case.domain, Box):
            if case.degree > 1 and in_time:  # a cheap look at whether the mesh matters
                theirs = self._coarser(replace(case, degree=case.degree - 1), values)
                gain = np.clip(self._last_tail / self._tail, 2, 30)
                if theirs is not None and self._points.norm(theirs - values) < gain * in_time / 3:
                    return (theirs - values) / gain
            return 1.15 * (values - self._companion(with_higher_degree(case)))
        order = order_in_space(case)

        def by_finer(factor: float) -> Array:
            return (self._companion(with_cells(case, factor)) - values) / (factor**-order - 1)

        if has_jumps(case, self._run.comm):  # twice the cells keep their borders
            error, inside = by_finer(2), self._watch.memory["levels"].get("potential", 0)
            # A jump inside a cell leaves little more than the first order.
            return error * (1.4 if inside > self._points.norm(error) / 10 else 1)
        if not self._is_frugal:
            return by_finer(2)
        is_spectral = case.scheme in SPECTRAL_SPLITTINGS
        has_order, factor = not is_spectral and case.degree <= 4, max(1.2, 4 ** (1 / order))
        roughest = max(self._tail, self._watch.memory["levels"].get("state", 0) / 1.5)
        if not has_order and self._options.accuracy is None and roughest > in_time / 10:
            error = by_finer(factor)
            if self._last_tail < self._tail:  # or else the finer mesh has resonated
                return error
        coarse = with_cells(case, 1 / factor)
        ratio = statistics.geometric_mean(np.divide(case.domain.cells, coarse.domain.cells))
        if ratio == 1 or (theirs := self._coarser(coarse, values)) is None:
            return by_finer(factor)
        gain = 3 if is_spectral else ratio**order
        if not has_order:
            # The last state may be smoother than an earlier one, so its word is not all.
            gain = float(np.clip(self._last_tail / self._tail, gain, 2 * gain))
        return (theirs - values) / (gain - 1)
