"""A vortex line in a pancake-shaped trap, imprinted off the axis, circles the cloud (3D).

Source of the trap: Muruganandam and Adhikari, Comput. Phys. Commun. 180 (2009), whose ground
state for beta = 18.81 has the chemical potential 4.3611. Units: those of the radial oscillator.
Cost: about a minute.

    mpirun -n 2 python -m gpe_dolfinx cases/trap_3d.py
"""

from gpe_dolfinx import Box, Case, Equation, GroundState, Imprint


def trap(x):
    return (x[0] ** 2 + x[1] ** 2 + 16 * x[2] ** 2) / 2


def case(beta: float = 188.1) -> Case:
    return Case(
        domain=Box([(-6.5, 6.5), (-6.5, 6.5), (-2.2, 2.2)], cells=(26, 26, 12)),
        equation=Equation(potential=trap, beta=beta),
        initial=Imprint(GroundState(), vortices=[(1.1, 0.1, 1)]),
        degree=2,
        end_time=5,
        steps=500,
    )
