"""Collapse and reflection, which are looked for at each row of the diagnostics."""

from functools import cached_property

import numpy as np

from gpe_dolfinx.analysis.norms import abs2, modulus
from gpe_dolfinx.fem.formulas import formula, sampled_at
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.model.dipolar import softest
from gpe_dolfinx.model.equation import betas
from gpe_dolfinx.runtime.messages import warn
from gpe_dolfinx.runtime.parallel import collectively, total
from gpe_dolfinx.runtime.scales import at_time
from gpe_dolfinx.simulation.evolution import Evolution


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


class Events:
    """Each is warned of once. All methods are collective."""

    def __init__(self, evolution: Evolution) -> None:
        self._evolution = evolution

    @cached_property
    def _near_walls(self) -> np.ndarray:
        return _near_walls(self._evolution.space)

    def look_for_collapse(self) -> None:
        """Attraction has won once it outweighs the kinetic energy of the mesh's shortest wave."""
        evolution, space, terms = self._evolution, self._evolution.space, self._evolution.terms
        is_repulsive = terms.is_cubic and all(
            not callable(b) and b >= 0 for b in betas(terms.equation)
        )
        if "collapsed" in evolution.watched or (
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
        if attraction * spacing**2 > np.min(terms.equation.kinetic):
            evolution.watched["collapsed"] = True
            warn(
                "blow-up",
                f"The condensate collapses to the size of a cell at {at_time(evolution.time)}: its "
                f"peak density has grown {peak / first:.0f} times. What follows comes from the "
                "mesh, not from the equation. If twice the cells give about the same time, the "
                "collapse is real: end the run before it, or weaken the attraction.",
                evolution.time,
            )

    def look_at_walls(self) -> None:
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
