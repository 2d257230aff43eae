"""A damped cloud in a slightly elliptic trap is spun up, and grows a vortex lattice (2D).

Its surface ripples, vortices enter there, and the damping lets them settle. Which place each takes
depends on the smallest errors. Units: rubidium-87 in a pancake trap.
Cost: a minute.

    mpirun -n 2 python -m gpe_dolfinx cases/spin_up.py
    python -m gpe_dolfinx plot results/spin_up --momentum --cut x
"""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState, Units

units = Units("87Rb", "100 Hz")


def case(rotation: str = "70 Hz", ellipticity: float = 0.05, damping: float = 0.05) -> Case:
    beta = units.beta(3000, "100.4 a0", confinement="2 kHz")
    omega, ramp, half = units(rotation), units("20 ms"), units("10 um")

    def trap(x):
        flaw = 1e-4 * x[0] ** 3  # which breaks the symmetry
        return ((1 + ellipticity) * x[0] ** 2 + (1 - ellipticity) * x[1] ** 2) / 2 + flaw

    return Case(
        domain=Box([(-half, half), (-half, half)], cells=32),
        equation=Equation(
            potential=trap,
            beta=beta,
            omega=lambda t: omega * np.tanh(t / ramp),
            damping=damping,
            chemical_potential=np.sqrt(beta / np.pi),  # Thomas–Fermi's, for the cloud at rest
        ),
        initial=GroundState(),
        scheme="cn",
        elements="tensor",
        degree=4,
        end_time=units("300 ms"),
        steps=4500,
        units=units,
    )
