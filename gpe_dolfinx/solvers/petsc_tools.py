"""PETSc objects around our arrays, and the user's PETSc options."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.discretisation.space import Space

Array = np.ndarray


def configure(solver: Any, prefix: str) -> None:
    """Apply the options without a prefix, then those with this solver's own."""
    solver.setFromOptions()
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()


def is_given(prefix: str, *names: str) -> bool:
    options = PETSc.Options()
    return any(start + name in options for name in names for start in ("", prefix))


def reason_name(solver: Any) -> str:
    code = solver.getConvergedReason()
    names = vars(type(solver).ConvergedReason).items()
    return next((name for name, value in names if value == code), str(code))


def wrap(space: Space, values: Array) -> PETSc.Vec:
    """A Vec on the real split that shares the owned part of `values`."""
    owned = values[: space.owned].view(float)
    vector = PETSc.Vec().createWithArray(owned, size=(len(owned), None), comm=space.comm)
    vector.setAttr("with_ghosts", values)
    return vector


def read(space: Space, vector: PETSc.Vec, dtype: Any = complex) -> Array:
    """The values of any Vec, with ghosts. They are copied unless it came from `wrap`."""
    values = vector.getAttr("with_ghosts")
    if values is None:
        values = np.empty(space.size, dtype=dtype)
        values[: space.owned] = vector.array_r.view(dtype)
    space.halo.update(values)
    return values


def write(space: Space, vector: PETSc.Vec, values: Array) -> None:
    vector.array_w[:] = values[: space.owned].view(float)


def shell(like: PETSc.Vec, context: object) -> PETSc.Mat:
    """A matrix whose product is `context.mult`."""
    matrix = PETSc.Mat().createPython((like.sizes, like.sizes), context, comm=like.comm)
    matrix.setUp()
    return matrix


def precondition(ksp: PETSc.KSP, context: object) -> None:
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(context)
