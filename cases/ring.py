"""A persistent current in a ring meets a barrier, on a curved Gmsh mesh with a hole (2D).

The ground state between hard walls is given four turns of phase, and the barrier is raised
slowly. Units: hbar = m = 1. ring.geo makes the mesh.
Cost: under a minute, for an error of about 2e-3.

    mpirun -n 2 python -m gpe_dolfinx cases/ring.py
"""

import numpy as np

from gpe_dolfinx import Case, Equation, GroundState, Imprint, MeshFile


def case(beta: float = 500, turns: int = 4, height: float = 5) -> Case:
    def barrier(x, t):
        return height * np.tanh(t / 2) * np.exp(-(x[1] ** 2) / 0.5) * (x[0] > 0)

    return Case(
        domain=MeshFile("ring.msh"),
        equation=Equation(potential=barrier, beta=beta),
        initial=Imprint(GroundState(), vortices=[(0, 0, turns)]),
        scheme="cn",
        degree=3,
        energy_shift="auto",
        end_time=10,
        steps=800,
    )
