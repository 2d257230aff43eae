"""The distance between a finite element function and any other function."""

from collections.abc import Callable
from itertools import chain, islice, repeat

from mpi4py import MPI

import basix
import numpy as np

from gpe_dolfinx.fem.element import quadrature
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.meshes.cells import CELL_TYPES
from gpe_dolfinx.runtime.parallel import total


def abs2(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def named_errors(l2_squared: float, slope_squared: float, density_l1: float) -> dict[str, float]:
    return {
        "l2": float(np.sqrt(l2_squared)),
        "h1": float(np.sqrt(l2_squared + slope_squared)),
        "h1_seminorm": float(np.sqrt(slope_squared)),
        "density_l1": float(density_l1),
    }


def errors(
    space: Space, u: np.ndarray, other: Callable[[np.ndarray], np.ndarray]
) -> dict[str, float]:
    """Norms of u − other. `other` takes points (dim, n), and may be collective.

    `other` is interpolated in each cell three degrees above u, which also gives its gradient.
    """
    degree = space.degree + 3
    fine = basix.create_element(
        basix.ElementFamily.P,
        CELL_TYPES[space.dim],
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=True,
    )
    points, weights = quadrature(space.dim, 2 * degree)
    table = fine.tabulate(1, points)[..., 0].transpose(0, 2, 1)
    raise_degree = space.element.tabulate(fine.points)[0].T
    chunks = list(space.chunks(len(weights)))
    # Every rank calls `other` equally often.
    rounds = space.comm.allreduce(len(chunks), MPI.MAX)
    sums = np.zeros(3)
    for cells in islice(chain(chunks, repeat(slice(0, 0))), rounds):
        theirs = other(space.points(cells, fine.points)).reshape(-1, fine.dim)
        ours = u[space.cell_nodes[cells]] @ raise_degree
        difference = (ours - theirs) @ table
        shapes = space.shapes(cells)
        gradient = space.gradient_maps[shapes] @ difference[1:].transpose(1, 0, 2)
        integrands = (
            abs2(difference[0]),
            abs2(gradient).sum(axis=1),
            np.abs(abs2(ours @ table[0]) - abs2(theirs @ table[0])),
        )
        sums += [space.volumes[shapes] @ integrand @ weights for integrand in integrands]
    return named_errors(*total(space.comm, sums))
