"""The rows of the diagnostics, and what they reveal."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpe_dolfinx.analysis.norms import abs2, modulus
from gpe_dolfinx.fem.formulas import formula, sampled_at
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.fem.terms import PARTS_OF
from gpe_dolfinx.model.case import ENERGY_COLUMNS, columns, component_columns
from gpe_dolfinx.model.dipolar import softest
from gpe_dolfinx.model.equation import betas
from gpe_dolfinx.model.functions import sample_real
from gpe_dolfinx.model.spin import projections
from gpe_dolfinx.runtime.errors import NumericalError
from gpe_dolfinx.runtime.messages import warn
from gpe_dolfinx.runtime.parallel import collectively, total
from gpe_dolfinx.runtime.scales import at_time
from gpe_dolfinx.simulation.evolution import Evolution

type Row = dict[str, Any]

_MEANS = ("mean_x", "mean_y", "mean_z")
# The energy has blown up once it has moved by this share of the sum of its parts' sizes.
_BLOW_UP = 0.1
_COLLAPSE = 1.0


def _near_walls(space: Space) -> np.ndarray:
    """The owned nodes in the cells along Dirichlet walls, and in the outer 3% of a box."""
    near = np.zeros(space.size)
    if space.lattice is None:
        near[space.fixed] = 1
        near[space.cell_nodes[near[space.cell_nodes].any(axis=1)]] = 1
        space.halo.accumulate(near)
    else:
        box = space.domain
        for x, ends, cells, kind in zip(
            space.coordinates().T, box.bounds, box.cells, box.boundary, strict=True
        ):
            if kind == "dirichlet":
                band = max(0.03, 1.01 / cells) * (ends[1] - ends[0])
                near[(x < ends[0] + band) | (x > ends[1] - band)] = 1
    return np.flatnonzero(near[: space.owned])


class Diagnostics:
    def __init__(self, evolution: Evolution) -> None:
        self._evolution, case = evolution, evolution.case
        absent = _MEANS[evolution.space.dim :]
        terms = evolution.terms
        present = (part.term.column for part in terms.parts if part.term.column)
        self._energies = list(dict.fromkeys([*ENERGY_COLUMNS, *present]))
        built_in = [
            name for name in columns(terms.components, self._energies) if name not in absent
        ]
        self.columns = built_in + list(case.observables)
        self.rows: list[Row] = []
        self._is_closed = not (terms.dissipates or terms.is_driven)
        self.blow_up_time: float | None = None

    @cached_property
    def _near_walls(self) -> np.ndarray:
        return _near_walls(self._evolution.space)

    def restore(self, table: dict[str, np.ndarray]) -> None:
        lists = (column.tolist() for column in table.values())
        self.rows = [dict(zip(table, row, strict=True)) for row in zip(*lists, strict=True)]
        if "wall limit" in self._evolution.watched or self._evolution.terms.dissipative:
            blown = (row["time"] for row in self.rows if self._has_blown_up(row))
            self.blow_up_time = next(blown, None)
        else:  # a checkpoint of version 1 has no warnings
            for row in self.rows:
                self._watch_energy(row)

    def has(self, step: int) -> bool:
        return bool(self.rows) and self.rows[-1]["step"] == step

    def measure(self) -> Row:
        evolution, measures = self._evolution, self._evolution.measures
        integrals = measures.integrals(evolution.time)
        if not math.isfinite(energy := sum(integrals.energies.values())):
            raise NumericalError(
                f"At step {evolution.step} the energy is not finite (NaN or infinite). Check that "
                "the nonlinearity is defined at every density that occurs, or take more steps."
            )
        correction = evolution.method.energy_correction(evolution.time)
        energies = dict.fromkeys(self._energies, 0.0) | integrals.energies
        for part, whole in PARTS_OF.items():
            energies[whole] += energies.get(part, 0.0)
        mass = integrals.mass or math.nan  # all of it may have been absorbed
        row = {
            "step": evolution.step,
            "time": evolution.time,
            "mass": integrals.mass,
            "energy": energy,
            **energies,
            "conserved_energy": math.nan if correction is None else energy + correction,
            **{name: x / mass for name, x in zip(_MEANS, integrals.first_moments, strict=False)},
            "rms_radius": math.sqrt(integrals.second_moment / mass),
            "angular_momentum": integrals.angular_momentum / mass,
            "iterations": evolution.iterations,
        }
        shares = [*integrals.masses, float(projections(len(integrals.masses)) @ integrals.masses)]
        row |= zip(component_columns(len(integrals.masses)), shares, strict=False)
        for name, function in evolution.case.observables.items():
            row[name] = measures.integrate(
                partial(sample_real, f"The observable {name!r}", function)
            )
        self.rows.append(row)
        self._watch_peak()
        self._watch_energy(row)
        self._watch_walls()
        return row

    @property
    def _energy_scale(self) -> float:
        return sum(abs(self.rows[0][name]) for name in self._energies)

    def _has_blown_up(self, row: Row) -> bool:
        change = abs(row["energy"] - self.rows[0]["energy"])
        return self._is_closed and change > _BLOW_UP * self._energy_scale + 1e-12 * row["mass"]

    def _watch_energy(self, row: Row) -> None:
        if self.blow_up_time is None and self._has_blown_up(row):
            self.blow_up_time = row["time"]
            if not self.has_collapsed:
                steps = 4 * self._evolution.case.steps
                warn(
                    "blow-up",
                    f"Energy blow-up at {at_time(row['time'])}: the energy has gone from "
                    f"{self.rows[0]['energy']:.6g} to {row['energy']:.6g}. The run goes on, but is "
                    f"not to be trusted from here. Try {steps:,} steps; if the cloud attracts "
                    "itself, look also whether it collapses.",
                    row["time"],
                )

    @property
    def has_collapsed(self) -> bool:
        return "collapsed" in self._evolution.watched

    def _watch_peak(self) -> None:
        """Attraction has won once it outweighs the kinetic energy of the mesh's shortest wave."""
        evolution, space, terms = self._evolution, self._evolution.space, self._evolution.terms
        is_repulsive = terms.is_cubic and all(
            not callable(b) and b >= 0 for b in betas(terms.equation)
        )
        if self.has_collapsed or (
            is_repulsive and not (terms.equation.spin_beta or terms.equation.dipolar)
        ):
            return
        density = abs2(modulus(u := evolution.u.values))
        peak = space.largest(density)
        first = evolution.watched.setdefault("first peak", peak)
        if peak < 2 * first:
            return
        mean, x = formula(space.dim, terms.mean_interaction()), space.coordinates()[density == peak]
        with collectively(space.comm):
            there = sampled_at(terms.values, mean.program.fields, x.T.copy(), evolution.time)
        there["u"] = np.ascontiguousarray(u[..., density == peak])
        energies = mean.at_nodes(there, np.empty((len(x), 1)))
        attraction = space.largest(-energies) / peak - softest(terms.equation.dipolar) * peak
        volumes = space.volumes
        if space.lattice is None:
            volumes = volumes[(density[space.cell_nodes] == peak).any(axis=1)]
        spacing = (space.largest(volumes) / space.element.volume) ** (1 / space.dim) / space.degree
        if attraction * spacing**2 > _COLLAPSE * np.min(terms.equation.kinetic):
            evolution.watched["collapsed"] = True
            warn(
                "blow-up",
                f"The condensate collapses to the size of a cell at {at_time(evolution.time)}: its "
                f"peak density has grown {peak / first:.0f} times. What follows comes from the "
                "mesh, not from the equation. If twice the cells give about the same time, the "
                "collapse is real: end the run before it, or weaken the attraction.",
                evolution.time,
            )

    def _watch_walls(self) -> None:
        evolution, space, seen = self._evolution, self._evolution.space, self._evolution.watched
        if evolution.terms.dissipative or evolution.terms.equation.damping or "reflected" in seen:
            return
        u = evolution.u.values
        share = float(total(space.comm, abs2(u[..., self._near_walls]).sum()) / space.dot(u, u))
        if share > seen.setdefault("wall limit", max(1e-4, 10 * share)):
            seen["reflected"] = True
            warn(
                "wall",
                f"Mass has reached the wall at {at_time(evolution.time)}, and is reflected by it. "
                "If that is not meant, use a larger domain or an absorbing layer.",
                evolution.time,
            )

    def table(self) -> dict[str, np.ndarray]:
        table = {name: np.array([row[name] for row in self.rows]) for name in self.columns}
        return table | {"iterations": table["iterations"].astype(int)}

    def drifts(self) -> dict[str, float]:
        """The largest relative changes seen."""
        table = self.table()
        mass, energy = table["mass"], table["conserved_energy"]
        if np.isnan(energy[0]):
            energy = table["energy"]
        # A soliton's parts may cancel to an energy of almost zero.
        size = abs(energy[0]) if abs(energy[0]) > 1e-3 * self._energy_scale else self._energy_scale
        return {
            "mass_drift": float(np.abs(mass / mass[0] - 1).max()),
            "energy_drift": float(np.abs(energy - energy[0]).max() / (size or 1)),
        }
