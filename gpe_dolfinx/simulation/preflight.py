"""Checks on a case that take no time, made before the work that does."""

from collections.abc import Callable, Sequence
from itertools import product

from mpi4py import MPI

import numpy as np

from gpe_dolfinx.fem.derived import Terms
from gpe_dolfinx.fem.formulas import Sampled
from gpe_dolfinx.fem.space import Space, element
from gpe_dolfinx.fem.symbols import symbols_of
from gpe_dolfinx.model.case import ELEMENT_SPLITTINGS, SPECTRAL_SPLITTINGS, SPLITTINGS, Case
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.model.equation import Equation, check_domain, dissipation
from gpe_dolfinx.model.functions import sample_real, sample_rows
from gpe_dolfinx.model.initial import Imprint, InitialState, Sought, layers, phase_factor
from gpe_dolfinx.runtime.errors import InputError
from gpe_dolfinx.runtime.messages import warn
from gpe_dolfinx.runtime.parallel import collectively
from gpe_dolfinx.runtime.scales import at_time


def states(case: Case) -> list[InitialState]:
    """The initial state, and all those inside it."""
    return [state for state, _ in layers(case.initial, case.equation)]


def equations(case: Case) -> list[Equation]:
    inner = [s.equation for s in states(case) if isinstance(s, Sought) and s.equation]
    return [case.equation, *inner]


def check_combination(case: Case, dim: int) -> None:
    """Refuse parts that do not go together."""
    box = case.domain if isinstance(case.domain, Box) else None
    for equation in equations(case):
        check_domain(equation, dim, box.boundary if box else ())
        if case.adapt and equation.dipolar:
            raise InputError("dipolar does not go with adapt, since its FFT needs equal cells.")
    if case.adapt and box and "periodic" in box.boundary:
        raise InputError(
            "adapt cannot refine a periodic box, whose opposite sides would no longer match. Use "
            "more cells, or other boundaries."
        )
    _check_dissipation_and_ramps(case)
    if case.scheme not in SPECTRAL_SPLITTINGS:
        return
    terms, unfit = Terms(case.equation, symbols_of(element(dim, 1, "simplex"))), []
    has_walls = np.not_equal(box.boundary if box else "", "periodic")
    for part, channel in ((p, k) for p in terms.hermitian if not p.is_local for k in p.blocks):
        if (found := terms.dispersion(part, channel)) is None:
            unfit.append(part.term.name)
        elif (found[1] * has_walls).any():
            unfit.append(f"{part.term.name} along an axis that is not periodic")
    if case.degree != 1:
        unfit.insert(0, f"degree {case.degree}: its resolution is set by the cells alone")
    if case.adapt:
        unfit.insert(0, "adapt: its grid is uniform")
    if box is None:
        unfit.insert(0, "a mesh other than a Box")
    if unfit:
        raise InputError(
            f"{case.scheme} cannot do {unfit[0]}. Use a finite element scheme, such as re."
        )


def _check_dissipation_and_ramps(case: Case) -> None:
    equation, scheme = case.equation, case.scheme
    is_high_splitting = SPLITTINGS.get(scheme, 2) > 2
    if equation.damping and (is_high_splitting or scheme == "cn4"):
        raise InputError(
            f"{scheme} cannot do damping: its backward substeps would amplify the short waves. Use "
            "a scheme of order 2, or gauss4 or gauss6."
        )
    if equation.damping and case.energy_shift not in (0, "auto"):
        raise InputError(
            "energy_shift does not go with damping, whose chemical_potential already takes out the "
            "common phase."
        )
    if equation.dipolar and is_high_splitting and (causes := dissipation(equation)):
        raise InputError(
            f"{scheme} cannot keep its order with dipolar and {causes[0]}. Use {scheme[:2]}2, or "
            "gauss4 or gauss6."
        )
    others = [name for name in ("velocity", "spin_orbit") if getattr(equation, name)]
    if callable(equation.omega) and others and ELEMENT_SPLITTINGS.get(scheme, 2) > 2:
        raise InputError(
            f"{scheme} cannot keep its order with {others[0]} and an omega that depends on time. "
            "Use es2, gauss4 or gauss6."
        )


def require_free_nodes(space: Space) -> None:
    if space.comm.allreduce(np.count_nonzero(space.fixed < space.owned)) == space.nodes:
        raise InputError(
            "Every node of the mesh lies on a Dirichlet wall, where u is zero. Use more cells or "
            "a higher degree."
        )


def _spread_points(space: Space) -> np.ndarray:
    count = len(space.cell_nodes)
    last = space.points(slice(max(0, count - 1), count))
    wanted = min(997, 7 + 30_000 // last.shape[1]) if count else 1
    return np.hstack([space.points(slice(0, count, count // wanted | 1)), last])


def try_functions(case: Case, space: Space) -> None:
    """Call each of the user's functions on a few thousand points from all over the domain."""
    for equation in equations(case):
        times = (0.0, case.end_time / 2, case.end_time) if equation is case.equation else (0.0,)
        for part in Terms(equation, space.symbols).parts:
            if part.term.column or equation is case.equation:
                for number, time in product(part.timed.values(), times):
                    number.function(time)
                for sampled in part.sampled:
                    _require_finite_nodes(sampled, space)
                    _require_pointwise(sampled, times if sampled.is_driven else times[:1], space)
    x, count = _spread_points(space), case.equation.components
    with collectively(space.comm):
        if not x.size:
            return
        if case.exact is not None:
            sample_rows("exact", case.exact, count, x, case.end_time)
        for name, function in case.observables.items():
            sample_real(
                f"The observable {name!r}",
                function,
                x,
                np.full(space.zeros(count).shape[:-1] + x.shape[1:], 0.3 + 0.4j),
            )
        for state in states(case):
            if isinstance(state, Imprint):
                phase_factor(state, x)


def is_pointwise(function: Callable[[np.ndarray], np.ndarray], space: Space) -> bool:
    """Whether a point's value is the same in every call and on every rank."""
    own = _spread_points(space)
    root = space.comm.allreduce((own.shape[1], space.comm.rank), MPI.MAXLOC)[1]
    x = space.comm.bcast(own, root=root)
    with collectively(space.comm):
        if own.size and space.comm.rank != root:
            function(own)  # which may fail there alone
        whole, part = function(x)[..., ::-3], function(x[:, ::-3])
    agrees = np.allclose(part, space.comm.bcast(whole), rtol=1e-9, atol=1e-12 * np.abs(whole).max())
    return bool(space.comm.allreduce(agrees, MPI.LAND))


def _require_finite_nodes(sampled: Sampled, space: Space) -> None:
    """Tensor elements sample just beside a vertex, where a singularity would seem finite."""
    if space.element.is_tensor:
        box, x = space.domain, space.vertices
        walls = np.equal(box.boundary, "dirichlet") & np.isclose(
            x[..., None], box.bounds, rtol=1e-14, atol=0
        ).any(axis=-1)
        with collectively(space.comm):
            if (free := x[~walls.any(axis=1)]).size:
                sampled.function(free.T, 0.0)


def _require_pointwise(sampled: Sampled, times: Sequence[float], space: Space) -> None:
    if not all(is_pointwise(sampled.at(time), space) for time in times):
        raise InputError(
            f"{sampled.label} must give the same value at a point in every call and on every rank, "
            "since it is called on a part of the points at a time. Draw random numbers outside it, "
            "with a seed, and do not sum over x inside it."
        )


def warn_of_idle_settings(case: Case, ranks: int) -> None:
    if case.scheme in SPECTRAL_SPLITTINGS and ranks > 1:
        warn(
            "input",
            f"{case.scheme} gains nothing from several ranks. On one rank it uses all cores.",
        )
    if case.end_time and not case.steps:
        warn("input", "The case has an end_time but no steps, so it ends at the initial state.")
    times = case.snapshots if isinstance(case.snapshots, tuple) else ()
    if late := [time for time in times if time > case.end_time * (1 + 1e-9)]:
        warn(
            "input",
            f"Snapshots from {at_time(late[0])} on lie after the end time, and are not taken.",
        )
