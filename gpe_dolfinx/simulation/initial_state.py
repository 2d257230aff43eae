"""From the description of an initial state to nodal values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpe_dolfinx.fem.evaluation import Evaluator, transfer
from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.space import Space, element
from gpe_dolfinx.meshes.geometry import Geometry
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.model.equation import Equation, alone
from gpe_dolfinx.model.functions import sample_rows
from gpe_dolfinx.model.initial import GroundState, Imprint, InitialState, SavedState, phase_factor
from gpe_dolfinx.output import checkpoints
from gpe_dolfinx.runtime.errors import InputError
from gpe_dolfinx.runtime.messages import log, warn
from gpe_dolfinx.runtime.parallel import collectively
from gpe_dolfinx.simulation.preflight import is_pointwise

Array = np.ndarray


type Searcher = Callable[[GroundState, Equation], tuple[Array, dict[str, Any]]]


def _values(
    state: InitialState, equation: Equation, space: Space, search: Searcher
) -> tuple[Array, dict[str, Any] | None]:
    count, report = equation.components, None
    match state:
        case GroundState():
            log.info("Finding the ground state ...")
            values, report = search(state, equation)
            potentials = np.array(report["chemical_potential"], dtype=float, ndmin=1)
            log.info(
                f"Ground state: energy {report['energy']:.9g}, chemical potential "
                f"{', '.join(f'{mu:.9g}' for mu in potentials)}, in {report['seconds']:.1f} s."
            )
        case Imprint():
            values, report = _values(state.state, equation, space, search)
            values *= space.interpolate(partial(phase_factor, state), count)
        case SavedState():
            values = transfer(_saved(state, space, count), space)
        case tuple():
            parts = [
                _values(each, alone(equation, a), space, search) for a, each in enumerate(state)
            ]
            values = np.array([row for row, _ in parts])
            report = next((found for _, found in parts if found), None)
        case _:
            values = space.interpolate(
                function := partial(sample_rows, "initial", state, count), count
            )
            if not is_pointwise(function, space):
                warn(
                    "input",
                    "initial gives other values when called again on a part of the points. For "
                    "noise that is fine, but a sum over x, as in normalising, comes out wrong.",
                )
    return values, report


def initial_values(
    state: InitialState, equation: Equation, space: Space, search: Searcher
) -> tuple[Array, dict[str, Any] | None]:
    """The values, zero on Dirichlet walls, and the report on the first ground state among them."""
    values, report = _values(state, equation, space, search)
    peak, at_wall = space.largest(np.abs(values)), space.largest(np.abs(values[..., space.fixed]))
    values[..., space.fixed] = 0
    if not space.largest(np.abs(values)) > 1e-150:
        raise InputError("The initial state is zero at every node inside the domain.")
    if peak > 1e75:
        raise InputError(f"The initial state reaches {peak:.1e}: its energy would not be finite.")
    if at_wall > 1e-2 * peak:
        warn(
            "wall",
            f"The initial state is far from zero on the Dirichlet boundary ({at_wall / peak:.0%} "
            "of its peak), and is cut to zero there. Use a larger domain or another boundary.",
        )
    return values, report


def as_function(state: Any, space: Space, components: int) -> Callable[[Array], Array]:
    """A saved state or a user's function, as a collective function of x."""
    if isinstance(state, SavedState):
        return _saved(state, space, components)
    if not is_pointwise(sampled := partial(sample_rows, "initial", state, components), space):
        raise InputError(
            "adapt needs an initial function that gives the same value at a point in every call: "
            "no mesh resolves noise. Do not sum over x inside it."
        )

    def function(x: Array) -> Array:
        with collectively(space.comm):
            return sampled(x) if x.size else space.zeros(components)[..., :0]

    return function


def _saved(state: SavedState, space: Space, components: int) -> Callable[[Array], Array]:
    checkpoint = checkpoints.latest(state.folder, space.comm)
    if checkpoint is None:
        raise InputError(f"There is no checkpoint in {state.folder} to start from.")
    identity, time = checkpoint.manifest["identity"], checkpoint.manifest["time"]
    if identity["dimension"] != space.dim:
        raise InputError(
            f"The state in {state.folder} is {identity['dimension']}D, and this case {space.dim}D."
        )
    if (saved := identity["equation"].get("components", 1)) != components:
        raise InputError(
            f"The state in {state.folder} has components={saved}, where {components} are needed. "
            "A list such as initial=[SavedState(...), 0] takes states of one component each."
        )
    log.info(f"Starting from the state at t = {time:g} in {state.folder}.")
    if checkpoint.manifest["step"] < checkpoint.manifest["steps"]:
        warn("input", f"The run in {state.folder} has not finished: it is only at t = {time:g}.")
    if "box" in identity["mesh"] and not identity["adapt"]:
        box = Box(**identity["mesh"]["box"])
        earlier = Wave(Space(box, identity["degree"], space.comm, identity["elements"]), saved)
        checkpoint.read(earlier.space, {"u": earlier})
        evaluator, values = Evaluator.of(earlier.space), earlier.values
        evaluator.periods.clear()  # or a larger domain would be tiled with copies
    else:
        evaluator, values = _saved_cells(checkpoint, space, identity["degree"], saved)
    return lambda x: np.nan_to_num(evaluator(values, x))


def _saved_cells(
    checkpoint: checkpoints.Checkpoint, space: Space, degree: int, components: int
) -> tuple[Evaluator, Array]:
    """This rank's share of the cells of a saved unstructured mesh, and u on them."""
    reference = element(space.dim, degree, "simplex")
    values, nodes = space.zeros(components).T[:0], np.empty((0, len(reference.nodes)), dtype=int)
    parts = range(space.comm.rank, checkpoint.manifest["parts"], space.comm.size)
    for part in parts:
        nodes = np.vstack([nodes, checkpoint.array("cell_nodes", part) + len(values)])
        values = np.r_[values, checkpoint.array("u", part), checkpoint.array("ghost_u", part)]
    geometry = Geometry.joined(space.dim, [checkpoint.geometry(part) for part in parts])
    return Evaluator(space.comm, reference, geometry, nodes), values.T
