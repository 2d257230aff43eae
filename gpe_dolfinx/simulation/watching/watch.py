"""Watching a run for signs that its result is wrong, at a small share of its cost."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

import numpy as np

from gpe_dolfinx.analysis.frequencies import parts_of
from gpe_dolfinx.analysis.probes import scattered
from gpe_dolfinx.model.case import HIGHEST_DEGREES, SPECTRAL_SPLITTINGS
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.runtime.errors import InputError
from gpe_dolfinx.runtime.messages import warn
from gpe_dolfinx.runtime.scales import at_time
from gpe_dolfinx.simulation.diagnostics import Diagnostics
from gpe_dolfinx.simulation.evolution import Evolution
from gpe_dolfinx.simulation.schedules import Schedule
from gpe_dolfinx.simulation.watching import in_space, in_time
from gpe_dolfinx.simulation.watching.look import Look
from gpe_dolfinx.simulation.watching.memory import Memory
from gpe_dolfinx.simulation.watching.symptom import Symptom, steady

# Between the 1% that must pass and the 10% that must not, as the estimates are rough.
ALARM = 0.04
_AIM = 0.01
_STEPS_A_LOOK = 7
_CAUSES = {
    "frequencies": ("step", "The step is too long for the frequencies in the state"),
    "splitting": ("step", "The step is too long for a splitting with such forces"),
    "energy": ("step", "The step is too long: the energy, which should be constant, has changed"),
    "drive": ("step", "The step is too long to follow the changes of the potential, beta or omega"),
    "state": ("mesh", "The mesh is too coarse for the finest features of the state"),
    "initial": ("mesh", "The mesh is too coarse for the initial state"),
    "waves": ("mesh", "The mesh is too coarse for the state's short waves to keep their speed"),
    "potential": ("mesh", "The potential changes too sharply within cells"),
}


def round_up(number: float) -> int:
    """To two digits."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit) * unit


class Watch:
    """All methods are collective."""

    def __init__(self, evolution: Evolution, diagnostics: Diagnostics, planned: int) -> None:
        self._evolution, self._diagnostics, space = evolution, diagnostics, evolution.space
        # What a look may cost, in values that are worked on.
        effort = planned + (2000 if evolution.ground_state else 0)
        self._size = float(np.clip(space.nodes * effort / 2e4, 2**11, 2**16))
        work = planned * (space.nodes + 2000) / (self._size + 5000)
        looks = int(np.clip(work / 1500, 4, 64))
        steps = evolution.case.steps
        self._length = min(_STEPS_A_LOOK, steps if steps < 3 else (steps - 1) // 2)
        self._starts = Schedule(max(self._length + 1, planned / looks))
        self._lots = cache(lambda: scattered(space.layout.cell_keys()).astype(np.float32))
        self._look: Look | None = None
        self._ends_at = 0
        blank: Memory = {"step": 0, "looks": 0, "sums": {}, "levels": {}, "rates": {}}
        self.memory = evolution.watched = blank | evolution.watched

    def errors(self) -> dict[str, float]:
        """So far, by kind."""
        found = {"step": 0.0, "mesh": 0.0}
        for cause, (kind, _) in _CAUSES.items():
            found[kind] = max(found[kind], self._error(cause))
        return found

    def _error(self, cause: str) -> float:
        return max(self.memory["sums"].get(cause, 0.0), self.memory["levels"].get(cause, 0.0))

    @property
    def _kinetic_energy(self) -> float:
        return self._diagnostics.rows[-1]["kinetic_energy"]

    def is_due(self) -> bool:
        step, last = self._evolution.step, self._evolution.case.steps
        # Collisions and foci are brief, and ask the most of the mesh.
        is_peak = self._kinetic_energy > 2 * self.memory.get("kinetic", math.inf)
        is_start = (is_peak or step in self._starts) and step < last - 2 * self._length
        return bool(self._look) or is_start or step in (0, last - self._length)

    def observe(self) -> None:
        """After a step that is due, and after its row of the diagnostics."""
        step = self._evolution.step
        if self._look:
            self._look.add()
        else:
            self._look = Look(self._evolution, self._lots, self._size)
            self._ends_at = step + self._length
            self.memory["kinetic"] = max(self._kinetic_energy, self.memory.get("kinetic", 1e-9))
        if self._look and step == self._ends_at:
            look, self._look = self._look, None
            self._judge(look)

    def _symptoms(self, look: Look) -> Iterator[Symptom]:
        evolution, rows = self._evolution, self._diagnostics.rows
        first, row = rows[0], rows[-1]
        if math.inf in look.masses or not row["mass"]:  # all has been absorbed
            return
        interaction = abs(row["interaction_energy"]) / row["mass"]
        is_splitting = evolution.method.is_splitting
        yield from in_space.symptoms_of_state(look, interaction)
        if not evolution.case.steps:
            return
        with suppress(InputError):  # as for the state
            if evolution.terms.is_driven:
                yield from in_time.drive(look)
            elif not evolution.terms.dissipates:
                yield from in_time.energy_change(look, row, first)
            if is_splitting:
                yield in_time.splitting_error(look)
        if look.cells:
            parts = parts_of(look.cells, np.array(look.states))
            energies = in_time.energies(look, parts, row)
            yield in_space.mesh_dispersion(look, parts, energies, interaction)
            if not is_splitting:
                yield from in_time.step_dispersion(look, parts.shares, energies)

    def _judge(self, look: Look) -> None:
        evolution, memory = self._evolution, self.memory
        now, before, last = evolution.step, memory["step"], evolution.case.steps
        symptoms = list(self._symptoms(look))
        # A constant error in the energy only turns the overall phase.
        misplaced = look.misplaced_energy - memory.setdefault("misplaced", look.misplaced_energy)
        symptoms.append(steady("potential", 0.3 * evolution.tau * abs(misplaced), 1))
        memory["step"], memory["looks"] = now, memory["looks"] + 1
        for symptom in symptoms:
            cause, error = symptom.cause, symptom.error
            if symptom.adds_up:
                gain = error(now, 1) - error(before, 1)
                memory["sums"][cause] = memory["sums"].get(cause, 0) + gain
                memory["rates"][cause] = memory["rates"].get(cause, 0) + error(last, 1)
            else:
                memory["levels"][cause] = max(memory["levels"].get(cause, 0), error(now, 1))
        memory.setdefault("at first", self.errors())
        kinds = ["step", "mesh"]
        if self._diagnostics.has_collapsed:  # no step would do
            kinds.remove("step")
        elif self._error("energy") > ALARM:  # an unstable step fills any mesh with noise
            kinds.remove("mesh")
        for kind in kinds:
            ours = [s for s in symptoms if _CAUSES[s.cause][0] == kind and self._is_alarming(s)]
            if ours and kind not in memory.setdefault("warned", []):
                memory["warned"].append(kind)
                self._warn(kind, ours)

    def _at_the_end(self, symptom: Symptom) -> float:
        cause, memory = symptom.cause, self.memory
        if not symptom.adds_up:
            return memory["levels"][cause]
        return max(memory["sums"][cause], memory["rates"][cause] / memory["looks"])

    def _is_alarming(self, symptom: Symptom) -> bool:
        """A forecast must be well beyond the limit, since the motion may calm down."""
        so_far = self.memory["sums" if symptom.adds_up else "levels"][symptom.cause]
        will_calm_down = bool(self._evolution.case.equation.damping)
        return so_far > ALARM or (not will_calm_down and self._at_the_end(symptom) > 4 * ALARM)

    def _factor(
        self, symptom: Symptom, error: Callable[[float, float], float] | None = None
    ) -> float:
        """By which to refine, for the symptom's error or for one that would take its place."""
        last, error = self._evolution.case.steps, error or symptom.error
        excess = max(1, self._at_the_end(symptom) / max(symptom.error(last, 1), 1e-3))
        factors = 1.15 ** np.arange(100)
        return next((f for f in factors if excess * error(last, f) < _AIM), factors[-1])

    def _warn(self, kind: str, symptoms: list[Symptom]) -> None:
        evolution, case = self._evolution, self._evolution.case
        worst, factor = max(symptoms, key=self._at_the_end), max(1.5, *map(self._factor, symptoms))
        error, is_late = self._at_the_end(worst), self.memory["looks"] > 1
        if is_late:  # an instability's noise would ask for far too much
            factor = min(factor, 8 if kind == "step" else 4)
        size = "wholly wrong" if error > 0.7 else f"off by some {float(f'{100 * error:.1g}'):g}%"
        if kind == "step":
            remedy = f"Take about {round_up(case.steps * factor):,} steps"
            if worst.with_shift and case.energy_shift != "auto" and not case.equation.damping:
                fewer = self._factor(worst, worst.with_shift)
                if fewer < factor / 1.5:
                    steps = "" if fewer == 1 else f" with {round_up(case.steps * fewer):,} steps"
                    # A shift can make a relaxation unstable.
                    is_repulsive = self._diagnostics.rows[-1]["interaction_energy"] > 0
                    other = "the scheme cn and " * (is_repulsive and case.scheme in ("re", "re2"))
                    remedy += f", or use {other}energy_shift='auto'{steps}"
        else:
            remedy = f"Use cells about {factor:.1f} times smaller"
            if case.adapt:
                remedy = (
                    "Lower adapt, or start from a mesh that is finer where the state goes, since "
                    "adapt sees only the initial state"
                )
            elif isinstance(case.domain, Box):
                cells = " × ".join(f"{round_up(n * factor):,}" for n in case.domain.cells)
                remedy = f"Use about {cells} cells"
            if worst.cause == "potential":
                remedy += ", or put its jumps on cell borders; for a hard wall, end the mesh there"
            elif (
                case.scheme not in SPECTRAL_SPLITTINGS
                and case.degree < HIGHEST_DEGREES[case.elements]
            ):
                remedy += ", or a higher degree"
            if is_late and self._error("energy") > error / 1000:
                remedy += (
                    f". An unstable step looks the same, so first try {2 * case.steps:,} steps"
                )
        warn(
            kind,
            f"{_CAUSES[worst.cause][1]} (seen at {at_time(evolution.time, 4)}). The result is "
            f"likely to be {size}. {remedy}.",
            evolution.time,
        )
