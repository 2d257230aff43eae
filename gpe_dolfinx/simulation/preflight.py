"""Checks on a case that take no time, made before the work that does."""

from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from gpe_dolfinx.discretisation.space import Space
from gpe_dolfinx.errors import InputError
from gpe_dolfinx.messages import log
from gpe_dolfinx.model.case import Case
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.model.equation import Equation, absorption_at, potential_at
from gpe_dolfinx.model.functions import sample, sample_real
from gpe_dolfinx.model.initial import GroundState, Imprint, InitialState, phase_factor
from gpe_dolfinx.parallel import collectively


def layers(initial: InitialState) -> Iterator[InitialState]:
    """An initial state, and those inside it."""
    yield initial
    if isinstance(initial, Imprint):
        yield from layers(initial.state)


def _equations(case: Case) -> list[Equation]:
    inner = [s.equation for s in layers(case.initial) if isinstance(s, GroundState) and s.equation]
    return [case.equation, *inner]


def check_combination(case: Case, dim: int) -> None:
    """Refuse parts that do not go together."""
    box = case.domain if isinstance(case.domain, Box) else None
    if any(equation.omega for equation in _equations(case)):
        if dim == 1:
            raise InputError("omega needs a 2D or 3D domain: there is no rotation in 1D.")
        if box and "periodic" in box.boundary[:2]:
            raise InputError("omega cannot be used on a box that is periodic in x or y.")
    if case.scheme != "sp2":
        return
    for is_wrong, what in (
        (box is None, "a mesh other than a Box"),
        (case.degree != 1, f"degree {case.degree}: its resolution is set by the cells alone"),
        (case.equation.omega, "rotation (omega)"),
    ):
        if is_wrong:
            raise InputError(f"sp2 cannot do {what}. Use a finite element scheme, such as re.")


def require_free_nodes(space: Space) -> None:
    if space.comm.allreduce(np.count_nonzero(space.fixed < space.owned)) == space.nodes:
        raise InputError(
            "Every node of the mesh lies on a Dirichlet wall, where u is zero. Use more cells or "
            "a higher degree."
        )


def _spread_points(space: Space) -> np.ndarray:
    count = len(space.cell_nodes)
    last = space.points(slice(max(0, count - 1), count))
    return np.hstack([space.points(slice(0, count, count // 997 | 1)), last])


def try_functions(case: Case, space: Space) -> None:
    """Call each of the user's functions on a few thousand points from all over the domain."""
    x = _spread_points(space)
    with collectively(space.comm):
        if not x.size:
            return
        for equation in _equations(case):
            potential_at(equation, x, 0.0)
        for share in (0.5, 1):
            potential_at(case.equation, x, share * case.end_time)
        absorption_at(case.equation, x)
        if case.exact is not None:
            sample("exact", case.exact, x, case.end_time)
        for name, function in case.observables.items():
            sample_real(f"The observable {name!r}", function, x, np.full(x.shape[1], 0.3 + 0.4j))
        for state in layers(case.initial):
            if isinstance(state, Imprint):
                phase_factor(state, x)


def is_pointwise(function: Callable[[np.ndarray], np.ndarray], space: Space) -> bool:
    """Whether a point's value is the same in every call and on every rank."""
    x = _spread_points(space)
    x = space.comm.bcast(x, root=space.comm.allreduce((x.shape[1], space.comm.rank), MPI.MAXLOC)[1])
    with collectively(space.comm):
        whole, part = function(x)[::-3], function(x[:, ::-3])
    agrees = np.allclose(part, space.comm.bcast(whole), rtol=1e-9, atol=1e-12 * np.abs(whole).max())
    return bool(space.comm.allreduce(agrees, MPI.LAND))


def check_pointwise(case: Case, space: Space) -> None:
    advice = (
        "must give the same value at a point in every call and on every rank, since it is called "
        "on a part of the points at a time. Draw random numbers outside it, with a seed, and do "
        "not sum over x inside it."
    )
    functions = [("potential", partial(potential_at, e, time=0.0)) for e in _equations(case)]
    functions.append(("potential", partial(potential_at, case.equation, time=case.end_time / 2)))
    for name, function in [*functions, ("absorption", partial(absorption_at, case.equation))]:
        if not is_pointwise(function, space):
            raise InputError(f"{name} {advice}")


def warn_of_idle_settings(case: Case, ranks: int) -> None:
    if case.scheme == "sp2" and ranks > 1:
        log.warning("sp2 gains nothing from several ranks. On one rank it uses all cores.")
    if case.end_time and not case.steps:
        log.warning("The case has an end_time but no steps, so it ends at the initial state.")
    times = case.snapshots if isinstance(case.snapshots, tuple) else ()
    if late := [time for time in times if time > case.end_time * (1 + 1e-9)]:
        log.warning(f"Snapshots from t = {late[0]:g} on lie after the end time, and are not taken.")
