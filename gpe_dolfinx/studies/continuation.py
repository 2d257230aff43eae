"""Following a stationary state from one value of a keyword to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpe_dolfinx.excited.search import ALIKE, likeness
from gpe_dolfinx.model.case import Case
from gpe_dolfinx.model.initial import Imprint, InitialState, SavedState, StationaryState, WithMode
from gpe_dolfinx.output import folder
from gpe_dolfinx.runtime.errors import GPEError
from gpe_dolfinx.runtime.messages import silenced, warn
from gpe_dolfinx.runtime.parallel import on_first_rank
from gpe_dolfinx.simulation.control import Control, Options
from gpe_dolfinx.simulation.evolution import Evolution
from gpe_dolfinx.simulation.recorder import FolderRecorder
from gpe_dolfinx.stationary.coupled_energy import energy_for
from gpe_dolfinx.studies.check import bare

STATE = "state"  # the folder, within a run's, with the checkpoint of its stationary state

_LONGEST = 0.25  # distance between two shapes, beyond which they may be of different branches
_SHORTEST = 1 / 64  # of the way between two values


def followed(state: InitialState) -> StationaryState | None:
    if isinstance(state, Imprint | WithMode):
        return followed(state.state)
    return state if isinstance(state, StationaryState) else None


def _with_guess(state: Any, guess: SavedState) -> Any:
    if isinstance(state, StationaryState):
        return replace(state, guess=guess)
    return replace(state, state=_with_guess(state.state, guess))


def starting_from(case: Case, path: Path) -> Case:
    return replace(case, initial=_with_guess(case.initial, SavedState(path.absolute())))


@dataclass(frozen=True)
class Known:
    value: Any
    path: Path


class Continuation:
    """Its states are kept as checkpoints, which serve any mesh and a later launch."""

    def __init__(self, name: str, case_at: Callable[[Any], Case], options: Options) -> None:
        self._name, self._case_at, self._options = name, case_at, options

    def _prepared(self, case: Case, initial: Any) -> Evolution:
        case = bare(case, initial=initial, steps=0, end_time=0, adapt=None)
        evolution = Evolution(case, "auto", self._options.ignore_memory)
        evolution.prepare(Control(self._options, evolution.comm, 0).poll)
        return evolution

    def _solved(self, value: Any, start: Path | None) -> Evolution:
        case = self._case_at(value)
        return self._prepared(
            case, followed((starting_from(case, start) if start else case).initial)
        )

    def _save(self, evolution: Evolution, path: Path) -> None:
        on_first_rank(evolution.comm, lambda: folder.clear(path, []))
        FolderRecorder(path, evolution).write_checkpoint()

    def solve(self, value: Any, path: Path, last: Known | None) -> None:
        """Save the state for this value in `path`."""
        if last is not None:
            with silenced():
                is_wanted = self._asks_for_the_same(last.value, value)
                reached = self._follow(last, value, path) if is_wanted else None
            if is_wanted and reached == value:
                return
            if is_wanted:
                warn(
                    "stationary state",
                    f"The state of {self._name}={last.value} could be followed only to "
                    f"{reached:.6g}. This one starts from the guess, and may be of another branch.",
                )
        self._save(self._solved(value, None), path)

    def _asks_for_the_same(self, old: Any, new: Any) -> bool:
        """Not if the keyword changes the guess's nodes or winding, or is not a number."""
        if not all(type(value) in (int, float) for value in (old, new)):
            return False
        case = self._case_at(new)
        guesses: Any = (followed(each.initial) for each in (self._case_at(old), case))
        try:
            first, second = (self._prepared(case, state.guess) for state in guesses)
        except GPEError:
            return False
        energy = energy_for(second.assembler, case.equation, 1.0)
        return likeness(energy, first.u.values, second.u.values) > ALIKE

    def _follow(self, last: Known, value: float, path: Path) -> float:
        """How far it came."""
        start, done, stride = last.path, 0.0, 1.0

        def between(share: float) -> float:
            return value if share == 1 else last.value + share * (value - last.value)

        while done < 1 and stride >= _SHORTEST:
            try:
                evolution = self._solved(between(trial := min(1, done + stride)), start)
            except GPEError:
                evolution = None
            report = evolution and evolution.ground_state
            if evolution and report and report["distance"] < _LONGEST:
                self._save(evolution, start := path)
                done, stride = trial, 2 * (trial - done)
            else:
                stride = (trial - done) / 2
        return between(done)
