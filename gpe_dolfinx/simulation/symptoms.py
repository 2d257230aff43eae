"""The errors that a close look at a few steps reveals. Each is relative, and good to a factor.

docs/accuracy.md explains them. None of them counts the overall phase.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpe_dolfinx.analysis.frequencies import Parts, parts_of
from gpe_dolfinx.analysis.norms import abs2
from gpe_dolfinx.analysis.probes import CellProbe, LineProbe, Probe, Resolution
from gpe_dolfinx.fem.formulas import Sampled, formula
from gpe_dolfinx.fem.symbols import abs2 as density_of
from gpe_dolfinx.model.functions import sample
from gpe_dolfinx.model.initial import GroundState, Imprint, SavedState, phase_factor
from gpe_dolfinx.runtime.parallel import collectively, total
from gpe_dolfinx.simulation.evolution import Evolution
from gpe_dolfinx.simulation.preflight import is_pointwise, layers

Array = np.ndarray


@dataclass(frozen=True)
class Symptom:
    cause: str
    # The error after so many steps, if the step or the cells were smaller by a factor.
    error: Callable[[float, float], float]
    adds_up: bool = True


def level(cause: str, error: float, order: float) -> Symptom:
    return Symptom(cause, lambda _, factor: error / factor**order, adds_up=False)


def steady(cause: str, rate: float, order: float) -> Symptom:
    return Symptom(cause, lambda steps, factor: steps * rate / factor**order)


def _median(values: Array, shares: Array) -> float:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(shares[order]), shares.sum() / 2)]]


def _dephasing(shares: Array, slips: Array, steps: float) -> float:
    """Parts slip out of phase with the bulk. None can be off by more than about its size."""
    return math.sqrt(shares @ np.minimum((steps * (slips - _median(slips, shares))) ** 2, 2))


class Look:
    """It is given the state at successive steps. All methods are collective."""

    def __init__(self, evolution: Evolution, lots: Callable[[], Array], size: float) -> None:
        self._evolution, self._space, self._method = evolution, evolution.space, evolution.method
        self._time, self._kappa = evolution.time, evolution.case.equation.kinetic
        self._states: list[Array] = []
        self._gradients: list[Array] = []
        self._cells: CellProbe | None = None
        self._probes: list[Probe]
        if grid := getattr(self._method, "grid", None):
            u = self._space.box_layout.gathered(evolution.u.values)
            self._probes = [LineProbe(grid, axis, u, size) for axis in grid.axes]
        else:
            self._cells = CellProbe(self._space, u := evolution.u.values, lots(), size)
            self._probes = [self._cells]
        self._first = [probe.take(u) for probe in self._probes]
        self._masses = [float(p.sum(abs2(u))) or math.inf for p, u in self._each()]
        self._order = 8 if grid else self._space.degree + 1
        self.add()

    def _each(self) -> Iterator[tuple[Probe, Array]]:
        return zip(self._probes, self._first, strict=True)

    def add(self) -> None:
        if cells := self._cells:
            self._states.append(cells.take(u := self._evolution.u.values))
            if self._space.degree == 1:
                self._gradients.append(cells.patches.take(u))

    def _call(self, function: Callable[[Array], Array], x: Array) -> Array:
        with collectively(self._space.comm):
            flat = x.reshape(len(x), -1)
            return function(flat).reshape(x.shape[1:]) if flat.size else x[0]

    def _local(self, x: Array, u: Array | None = None) -> Array:
        """V at these points, and with u the mean field too."""
        terms, flat = self._evolution.terms, x.reshape(len(x), -1)
        values = terms.values | {"x": flat, "u": np.zeros(flat.shape[1], dtype=complex)}
        for part in terms.hermitian:
            for name, source in terms.values.items():
                if isinstance(source, Sampled) and source in part.sampled:
                    values[name] = self._call(source.at(self._time), flat).copy()
        expression = terms.local(terms.hermitian) + terms.interaction(density_of(terms.u), 1)
        if u is not None:
            values["u"][:] = u.ravel()
        out = formula(len(x), expression).at_nodes(values, np.empty((flat.shape[1], 1)))
        return out.reshape(x.shape[1:])

    def _resolution(self, mixtures: Array) -> Resolution:
        assert self._cells is not None
        if self._gradients:
            return self._cells.patches.resolution(np.tensordot(mixtures, self._gradients, 1))
        return self._cells.resolution(np.tensordot(mixtures, self._states, 1))

    def resolution(self) -> Resolution:
        """Of the first state, for each unit of mass."""
        if self._cells:
            found = [self._resolution(np.eye(len(self._states))[0])]
        else:
            found = [probe.resolution(u) for probe, u in self._each()]
        return Resolution(*(np.reciprocal(self._masses) @ np.array(found)))

    def symptoms(self, row: dict, first_row: dict) -> Iterator[Symptom]:
        """The rows are the latest and the first of the diagnostics."""
        evolution, method = self._evolution, self._method
        missing, missing_slope, slope = map(float, self.resolution())
        # The energy that shapes the state, for each unit of mass.
        interaction = abs(row["interaction_energy"]) / (row["mass"] or 1)
        self._scale = self._kappa * slope + interaction
        self._scale += self._kappa / self._space.largest(np.ptp(self._space.vertices)[None]) ** 2
        yield level("state", 1.5 * math.sqrt(missing), self._order)
        if any(part.sampled for part in evolution.terms.hermitian):
            self.misplaced_energy = self._potential_error(math.sqrt(slope))
            yield level("potential", abs(self.misplaced_energy) / self._scale, 1)
        if not evolution.case.steps:
            error = self._kappa * missing_slope / self._scale
            yield level("state", error, 2 * self._order - 2)
        if self._time == 0:
            yield level("initial", self._initial_error(), self._order)
        if not evolution.case.steps:
            return
        if evolution.terms.is_driven:
            yield from self._drive()
        elif not evolution.terms.dissipative:
            yield from self._energy_change(row, first_row)
        if not self._cells:  # a narrow feature that the grid cannot hold sticks to it
            yield level(
                "state",
                0.3 * math.sqrt(missing_slope / (slope + self._scale / self._kappa / 100)),
                self._order,
            )
        elif len(self._states) > 1 and self._masses[0] < math.inf:
            assert self._cells is not None
            parts = parts_of(self._cells, np.array(self._states))
            energies = self._energies(parts, row)
            shape_error = missing_slope / (slope + 1e-300) * interaction / self._scale
            yield self._mesh_dispersion(parts, energies, missing_slope, shape_error)
            if method.poles is not None:
                yield from self._step_dispersion(parts.shares, energies)
        if method.poles is None:
            yield self._splitting_error()

    misplaced_energy = 0.0

    def _phase(self, z: Array) -> Array:
        """By which a step turns a mode whose energy times the step is z."""
        if (poles := self._method.poles) is None:
            return z
        return np.angle(1 + 1j * np.multiply.outer(z, poles[0])) @ poles[1]

    def _energies(self, parts: Parts, row: dict) -> Array:
        """Times the step, and less the shift. A phase gives them only up to whole turns."""
        tau, shift = self._evolution.tau, self._evolution.energy_shift
        mu = (row["energy"] + row["interaction_energy"]) / (row["mass"] or 1)
        phases = parts.phases - tau * shift
        expected = self._phase(np.array(tau * (mu - shift)))
        phases = phases + 2 * np.pi * np.round((expected - parts.shares @ phases) / (2 * np.pi))
        if (poles := self._method.poles) is None:
            return phases
        # No mode turns by more than the limit: one that seems to has come round the other way.
        limit = self._phase(np.array(1e12))
        phases = np.where(np.abs(phases) > limit, phases - 2 * limit * np.sign(phases), phases)
        z = np.interp(phases, self._phase(table := np.sinh(np.linspace(-12, 12, 193))), table)
        for _ in range(3):
            slope = (poles[0] / (1 + 1j * np.multiply.outer(z, poles[0]))).real @ poles[1]
            z = np.clip(z - (self._phase(z) - phases) / slope, table[0], table[-1])
        return z

    def _step_dispersion(self, shares: Array, z: Array) -> Iterator[Symptom]:
        def error(z: Array, steps: float, factor: float) -> float:
            return share * _dephasing(shares, z - factor * self._phase(z / factor), steps)

        # What a fast drive forces on the state mostly cancels over its period.
        is_forced = _dephasing(shares, z - self._phase(z), 1) < 6 * self._evolution.watched.get(
            "defect", 0
        )
        share = 0.2 if is_forced else 1

        self.with_shift = partial(error, z - shares @ z)
        yield Symptom("frequencies", partial(error, z))

    with_shift: Callable[[float, float], float] | None = None

    def _mesh_dispersion(self, parts: Parts, z: Array, whole: float, shape_error: float) -> Symptom:
        """Galerkin's error in an energy is that of the gradient that is missing."""
        degree, (_, missing, slope) = self._space.degree, self._resolution(parts.mixtures)
        # The parts carry some noise, which cancels in their sum.
        missing = missing * min(1, whole / (parts.shares @ missing + 1e-300))
        if self._space.element.is_tensor:  # its quadrature takes some of the error back
            missing = missing / degree
        slips = self._evolution.tau * self._kappa * missing
        # A part that rides along with the bulk, as a vortex core does, errs only in its speed.
        riding = (degree + 1) * missing / (slope + 1e-300) * np.abs(z - _median(z, parts.shares))
        slips = np.minimum(np.abs(slips - _median(slips, parts.shares)), riding)
        # The mean field hands an error in the shape of the whole on to all that moves.
        slips = np.maximum(slips, 0.4 * shape_error * np.abs(z - _median(z, parts.shares)))
        return Symptom(
            "waves",
            lambda steps, factor: math.sqrt(
                parts.shares @ np.minimum((steps * slips / factor ** (2 * degree)) ** 2, 2)
            ),
        )

    def _splitting_error(self) -> Symptom:
        """Strang's splitting adds τ²κ|∇W|²/12 to the local energy W."""
        tau, order, spread = self._evolution.tau, self._method.order, 0.0
        for (probe, u), mass in zip(self._each(), self._masses, strict=True):
            local, shares = self._local(probe.x, u), abs2(u) / mass
            forces = probe.slopes(np.minimum(local, probe.sum(shares * local) + np.pi / tau))
            spread += probe.sum(shares * np.abs(forces - probe.sum(shares * forces)))
        rate = tau**3 * self._kappa * spread / 12
        return steady("splitting", rate * min(1, rate ** (2 / 3) / 10) ** (order / 2 - 1), order)

    def _energy_change(self, row: dict, first_row: dict) -> Iterator[Symptom]:
        tau, order = self._evolution.tau, self._method.order
        change = abs(row["energy"] - first_row["energy"]) / row["mass"]
        # It is either a wrong rate for all of the state, or sits in modes that the step excites.
        yield steady("energy", 0.25 * tau * change, order)
        yield level("energy", math.sqrt(tau * change / np.pi), order / 2)

    def _potential_error(self, wavenumber: float) -> float:
        """In the energy for each unit of mass, from what V does between the method's points."""
        error = 0.0
        for (probe, u), mass in zip(self._each(), self._masses, strict=True):
            x, weights, own = (probe.x, probe.weights, u)
            if self._cells:
                x, weights, own = self._cells.own_rule(u)
            potential, stiffness = self._local(x), self._kappa / probe.spacing**2
            mean = probe.sum(abs2(own) * potential, weights) / probe.sum(
                abs2(own) + 1e-300, weights
            )
            # Beyond these a wall or a well makes little difference on such a mesh.
            reach = 4 * (stiffness + self._scale)
            between = self._local(probe.between), probe.interpolate(u), probe.between_weights
            ours, true = (
                (reach * np.tanh((v - mean) / reach) * abs2(values) / mass, w)
                for v, values, w in ((potential, own, weights), between)
            )
            error += probe.sum(*true) - probe.sum(*ours)
            self._scale += probe.sum(np.abs(ours[0]), weights) / len(self._probes) / 2
            if self._cells:
                most = stiffness * probe.spacing * wavenumber * self._space.largest(np.abs(u))
                rough = np.minimum(np.abs(self._cells.unseen((potential - mean) * own)), most)
                error = abs(error) + 0.18 * probe.sum(rough**2 / stiffness, weights) / mass
        return float(error)

    def _initial_error(self) -> float:
        """A wave shorter than two nodes looks like a long one, but not between the nodes."""
        *outer, base = layers(self._evolution.case.initial)
        imprints = [state for state in outer if isinstance(state, Imprint)]
        function = None
        if not isinstance(base, GroundState | SavedState | Imprint):
            function = partial(sample, "initial", base)
        if not (imprints or function) or (function and not is_pointwise(function, self._space)):
            return 0.0

        def phases(x: Array) -> Array:
            factors = (self._call(partial(phase_factor, each), x) for each in imprints)
            return math.prod(factors, start=np.ones(x.shape[1:]))

        error = 0.0
        for (probe, u), mass in zip(self._each(), self._masses, strict=True):
            if function:
                true = self._call(function, probe.between)
            else:
                true = probe.interpolate(u * phases(probe.x).conj())
            gap = true * phases(probe.between) - probe.interpolate(u)
            error += probe.sum(abs2(gap), probe.between_weights) / mass
        return math.sqrt(error)

    def _drive(self) -> Iterator[Symptom]:
        """The method's rule for ∫V dt beside a finer one, at some points where the mass is."""
        probe, u, tau = self._probes[0], self._first[0], self._evolution.tau
        masses = np.cumsum((probe.weights * abs2(u)).ravel())
        share = masses[-1] / self._masses[0] / 32 if masses.size else 0.0
        places = np.searchsorted(masses, masses[-1:, None] * (np.arange(32) + 0.5) / 32).ravel()
        x = probe.x.reshape(len(probe.x), -1)[:, places]
        sources = [
            s for part in self._evolution.terms.hermitian for s in part.sampled if s.is_driven
        ]
        times, weights = self._method.quadrature
        fine, fine_weights = np.polynomial.legendre.leggauss(7)

        def spread(values: Array) -> float:
            centred = values - total(probe.comm, share * values.sum(axis=-1, keepdims=True))
            return math.sqrt(total(probe.comm, share * (centred**2).sum() / len(values)))

        def defect(start: float, length: float) -> tuple[Array, bool]:
            # The user's function need not be defined beyond the end.
            ends = np.clip(start + length * np.r_[times, (fine + 1) / 2], 0, end_time)
            with collectively(self._space.comm):
                v = np.array(
                    [sum(s.function(x, t) for s in sources) if x.size else x[0] for t in ends]
                )
            theirs, mean = v[len(times) :], fine_weights @ v[len(times) :] / 2
            error = (weights @ v[: len(times)] - mean)[None]
            return length * error, spread((theirs[3] - mean)[None]) > 0.2 * spread(
                theirs - mean
            ) + 1e-9 / length

        end_time = self._evolution.case.end_time
        start = max(0, min(self._time, end_time - tau))
        tried = [defect(time, tau) for time in (start, max(0, start - tau))]
        seen = self._evolution.watched
        seen["defect"] = max(seen.get("defect", 0), *(spread(error) for error, _ in tried))
        if not any(is_unresolved for _, is_unresolved in tried):
            return
        count = min(32, self._evolution.case.steps)
        start = max(0, min(start, end_time - count * tau))
        defects = np.vstack([defect(start + k * tau, tau)[0] for k in range(count)])
        # Errors cancel unless the steps keep time with the drive.
        window = np.hanning(count + 2)[1:-1]
        once, rate = spread(defects), spread((window @ defects)[None] / window.sum())
        lengths = (f for f in 2.0 ** np.arange(1, 12) if not defect(start + tau / 3, tau / f)[1])
        enough = 2 * next(lengths, 4096)
        yield Symptom("drive", lambda steps, factor: steps * rate * (factor < enough))
        yield Symptom("drive", lambda _, factor: once * (factor < enough), adds_up=False)
