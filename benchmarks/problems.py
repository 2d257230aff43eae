"""The speed problems. This is a case file: choose one with --set problem=NAME.

line          a breathing soliton in 1D
patch         a million nodes of the Mott experiment, at its cell size and step
long_steps    the same with steps a hundred times as long
unstructured  the same on a Delaunay mesh of jittered points
cube          the same cell size and step in 3D
nonlinearity  patch with Γ = 5ρ² + ρ^2.5 added
periodic      patch with 1024² periodic cells
mixture2      patch with two components that repel each other; also mixture3 and mixture5
spinor        patch with spin 1
vortices      the ground state of a fast-rotating cloud
"""

from pathlib import Path

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState, MeshFile

MESH = Path("results/bench/unstructured.xdmf").absolute()
MOTT_STEP = 0.515 / 2048


def trap(x):
    return 2 * (x**2).sum(axis=0)


def case(problem: str = "patch", steps: int = 20, cells: int = 0) -> Case:
    if problem == "line":
        return Case(
            domain=Box([(-20, 20)], cells or 51200),
            equation=Equation(kinetic=1, beta=-2),
            initial=lambda x: 2 / np.cosh(x[0]),
            end_time=steps / 512,
            steps=steps,
        )
    if problem == "vortices":
        rotating = Equation(potential=lambda x: trap(x) / 4, beta=500, omega=0.9)
        return Case(Box([(-12, 12)] * 2, 20), rotating, GroundState(), degree=8, elements="tensor")
    dim = 3 if problem == "cube" else 2
    cells = cells or {"cube": 100, "periodic": 1024}.get(problem, 1000)
    width = cells / 100

    def wells(x):
        window = np.cos(np.pi * x / width).prod(axis=0) ** 2
        return window * np.exp(-5 * (np.sin(2 * np.pi * x) ** 2).sum(axis=0)) / 2

    boundary = "periodic" if problem == "periodic" else "dirichlet"
    box = Box([(-width / 2, width / 2)] * dim, cells, boundary)
    extra = (lambda rho: 5 * rho**2 + rho**2.5) if problem == "nonlinearity" else None
    # The first release runs this file too, so one component must need no later keyword.
    equation, count = Equation(potential=trap, beta=1000, nonlinearity=extra), 1
    if problem == "spinor":
        equation = Equation(potential=trap, beta=1000, components=(count := 3), spin_beta=30)
    elif problem.startswith("mixture"):
        count = int(problem[-1])
        equation = Equation(potential=trap, beta=970 + 30 * np.eye(count), components=count)

    def shared(x):
        return wells(x) * np.exp(1j * np.outer(range(count), x[0])) / count**0.5

    return Case(
        domain=MeshFile(MESH) if problem == "unstructured" else box,
        equation=equation,
        initial=shared if count > 1 else wells,
        end_time=steps * MOTT_STEP * (100 if problem == "long_steps" else 1),
        steps=steps,
    )
