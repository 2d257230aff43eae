"""The errors of the steps."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpe_dolfinx.analysis.frequencies import Parts
from gpe_dolfinx.analysis.norms import abs2
from gpe_dolfinx.runtime.parallel import collectively, total
from gpe_dolfinx.simulation.watching.look import Look
from gpe_dolfinx.simulation.watching.symptom import Symptom, dephasing, level, steady

Array = np.ndarray


def _phase(look: Look, z: Array) -> Array:
    """By which a step turns a mode whose energy times the step is z."""
    if (poles := look.method.poles) is None:
        return z
    return np.angle(1 + 1j * np.multiply.outer(z, poles[0])) @ poles[1]


def energies(look: Look, parts: Parts, row: dict) -> Array:
    """Times the step, and less the shift. A phase gives them only up to whole turns."""
    tau, shift = look.evolution.tau, look.evolution.energy_shift
    mu = (row["energy"] + row["interaction_energy"]) / (row["mass"] or 1)
    mu -= look.evolution.case.equation.chemical_potential
    phases = parts.phases - tau * shift
    expected = _phase(look, np.array(tau * (mu - shift)))
    phases = phases + 2 * np.pi * np.round((expected - parts.shares @ phases) / (2 * np.pi))
    if (poles := look.method.poles) is None:
        return phases
    # No mode turns by more than the limit: one that seems to has come round the other way.
    limit = _phase(look, np.array(1e12))
    phases = np.where(np.abs(phases) > limit, phases - 2 * limit * np.sign(phases), phases)
    z = np.interp(phases, _phase(look, table := np.sinh(np.linspace(-12, 12, 193))), table)
    for _ in range(3):
        slope = (poles[0] / (1 + 1j * np.multiply.outer(z, poles[0]))).real @ poles[1]
        z = np.clip(z - (_phase(look, z) - phases) / slope, table[0], table[-1])
    return z


def step_dispersion(look: Look, shares: Array, z: Array) -> Iterator[Symptom]:
    def error(z: Array, steps: float, factor: float) -> float:
        return share * dephasing(shares, z - factor * _phase(look, z / factor), steps)

    # What a fast drive forces on the state mostly cancels over its period.
    defect = look.evolution.watched.get("defect", 0)
    share = 0.2 if dephasing(shares, z - _phase(look, z), 1) < 6 * defect else 1
    yield Symptom("frequencies", partial(error, z), with_shift=partial(error, z - shares @ z))


def splitting_error(look: Look) -> Symptom:
    """Strang's splitting adds τ²κ|∇W|²/12 to the local energy W."""
    tau, order, spread = look.evolution.tau, look.method.order, 0.0
    for (probe, u), mass in zip(look.each(), look.masses, strict=True):
        local, shares = look.local(probe.x, u), abs2(u) / mass
        forces = probe.slopes(np.minimum(local, probe.sum(shares * local) + np.pi / tau))
        spread += probe.sum(shares * np.abs(forces - probe.sum(shares * forces)))
    rate = tau**3 * look.kappa * spread / 12
    return steady("splitting", rate * min(1, rate ** (2 / 3) / 10) ** (order / 2 - 1), order)


def energy_change(look: Look, row: dict, first_row: dict) -> Iterator[Symptom]:
    tau, order = look.evolution.tau, look.method.order
    change = abs(row["energy"] - first_row["energy"]) / row["mass"]
    # It is either a wrong rate for all of the state, or sits in modes that the step excites.
    yield steady("energy", 0.25 * tau * change, order)
    yield level("energy", math.sqrt(tau * change / np.pi), order / 2)


def drive(look: Look) -> Iterator[Symptom]:
    """The method's rule for ∫V dt beside a finer one, at some points where the mass is."""
    probe, u, tau = look.probes[0], look.first[0], look.evolution.tau
    masses = np.cumsum((probe.weights * abs2(u)).ravel())
    share = masses[-1] / look.masses[0] / 32 if masses.size else 0.0
    places = np.searchsorted(masses, masses[-1:, None] * (np.arange(32) + 0.5) / 32).ravel()
    x = probe.x + 1e-3 * (probe.x.mean(axis=-1, keepdims=True) - probe.x)  # off the vertices
    x = x.reshape(len(x), -1)[:, places]
    density, parts = abs2(u).ravel()[places], look.evolution.terms.parts
    # A rotation rate is taken to meet angular momenta that are about one apart.
    momenta = np.linspace(-1.7, 1.7, len(places))

    def effect(time: float) -> Array:
        found = np.zeros(len(places))
        for part in parts if x.size else ():
            factor = density if not part.blocks else 1 if part.is_local else momenta
            found += factor * sum(s.function(x, time) for s in part.sampled if s.is_driven)
            found += factor * sum(number.function(time) for number in part.timed.values())
        return found

    times, weights = look.method.quadrature
    fine, fine_weights = np.polynomial.legendre.leggauss(7)

    def spread(values: Array) -> float:
        centred = values - total(probe.comm, share * values.sum(axis=-1, keepdims=True))
        return math.sqrt(total(probe.comm, share * (centred**2).sum() / len(values)))

    def defect(start: float, length: float) -> tuple[Array, bool]:
        # The user's function need not be defined beyond the end.
        ends = np.clip(start + length * np.r_[times, (fine + 1) / 2], 0, end_time)
        with collectively(look.space.comm):
            v = np.array(list(map(effect, ends)))
        theirs, mean = v[len(times) :], fine_weights @ v[len(times) :] / 2
        error = (weights @ v[: len(times)] - mean)[None]
        departures = theirs - mean
        return length * error, spread(departures[3:4]) > 0.2 * spread(departures) + 1e-9 / length

    end_time = look.evolution.case.end_time
    start = max(0, min(look.time, end_time - tau))
    tried = [defect(time, tau) for time in (start, max(0, start - tau))]
    seen = look.evolution.watched
    seen["defect"] = max(seen.get("defect", 0), *(spread(error) for error, _ in tried))
    if not any(is_unresolved for _, is_unresolved in tried):
        return
    count = min(32, look.evolution.case.steps)
    start = max(0, min(start, end_time - count * tau))
    defects = np.vstack([defect(start + k * tau, tau)[0] for k in range(count)])
    # Errors cancel unless the steps keep time with the drive.
    window = np.hanning(count + 2)[1:-1]
    once, rate = spread(defects), spread((window @ defects)[None] / window.sum())
    lengths = (f for f in 2.0 ** np.arange(1, 12) if not defect(start + tau / 3, tau / f)[1])
    enough = 2 * next(lengths, 4096)
    yield Symptom("drive", lambda steps, factor: steps * rate * (factor < enough))
    yield Symptom("drive", lambda _, factor: once * (factor < enough), adds_up=False)
