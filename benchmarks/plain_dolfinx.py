"""The peer: the relaxation scheme as one would write it in DOLFINx alone. Prints a line of JSON.

Usage: [mpirun -n 2] python -m benchmarks.plain_dolfinx PROBLEM STEPS lu|mumps|bcgs [CELLS]
"""

import json
import resource
import sys
from statistics import median
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

from benchmarks import problems
from gpe_dolfinx import Box, Case

METHODS = {
    "lu": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "natural"},
    "mumps": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "bcgs": {"ksp_type": "bcgs", "ksp_rtol": 1e-11, "ksp_max_it": 1000},
}
WORLD = MPI.COMM_WORLD


def make_mesh(case: Case) -> mesh.Mesh:
    if not isinstance(box := case.domain, Box):
        with io.XDMFFile(WORLD, box.path, "r") as file:
            return file.read_mesh(mesh.GhostMode.none)
    if box.dim == 1:
        return mesh.create_interval(WORLD, box.cells[0], box.bounds[0])
    create = mesh.create_rectangle if box.dim == 2 else mesh.create_box
    return create(WORLD, list(np.transpose(box.bounds)), box.cells)


def main(case: Case, method: str) -> None:
    grid, equation = make_mesh(case), case.equation
    dim, tau = grid.topology.dim, case.end_time / case.steps
    space = fem.functionspace(grid, ("Lagrange", 1, (2,)))
    quadratics = fem.functionspace(grid, ("Lagrange", 2))
    old, relaxed, density = fem.Function(space), fem.Function(quadratics), fem.Function(quadratics)
    old.interpolate(lambda x: np.outer([1, 0], case.initial(x[:dim])))
    squared = fem.Expression(old**2, quadratics.element.interpolation_points)
    relaxed.interpolate(squared)

    new, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    turned = ufl.as_vector([-(new + old)[1], (new + old)[0]])
    local = equation.beta * relaxed + (2 * ufl.SpatialCoordinate(grid) ** 2 if dim > 1 else 0)
    flow = equation.kinetic * ufl.inner(ufl.grad(turned), ufl.grad(test))
    flow += local * ufl.inner(turned, test)
    grid.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(grid.topology))
    step = LinearProblem(
        *ufl.system((ufl.inner(new - old, test) + tau / 2 * flow) * ufl.dx),
        bcs=[fem.dirichletbc(np.zeros(2), walls, space)],
        petsc_options={"ksp_error_if_not_converged": True, **METHODS[method]},
        petsc_options_prefix="plain_",
    )

    stamps = [perf_counter()]
    for _ in range(case.steps):
        density.interpolate(squared)
        relaxed.x.array[:] = 2 * density.x.array - relaxed.x.array
        old.x.array[:] = step.solve().x.array
        stamps.append(perf_counter())

    interaction = fem.assemble_scalar(fem.form(equation.beta / 2 * (old**2) ** 2 * ufl.dx))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report = {
        "seconds_per_step": median(np.diff(stamps)),
        "peak_memory_gib": WORLD.allreduce(peak),
        "interaction_energy": WORLD.allreduce(interaction),
    }
    if WORLD.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    problem, steps, method, *cells = sys.argv[1:]
    main(problems.case(problem, int(steps), *map(int, cells)), method)
