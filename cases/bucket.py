"""A vortex circles in a round bucket with a hard wall, on a curved mesh (2D).

Its mirror image drives it round at the rate 1 / (R² - r²), where R = 9 is the radius less
the layer in which the gas heals.
Units: hbar = m = 1. bucket.geo makes the mesh.
Cost: half a minute, for an error of 1e-3.

    python -m gpe_dolfinx cases/bucket.py
"""

import numpy as np

from gpe_dolfinx import Case, Equation, MeshFile

RADIUS = 10


def case(offset: float = 5) -> Case:
    def vortex(x):
        z = x[0] + 1j * x[1]
        core, image = z - offset, RADIUS**2 - offset * z.conj()
        healing = np.tanh(RADIUS - np.abs(z))
        return healing * core / np.sqrt(np.abs(core) ** 2 + 0.8) * image / np.abs(image)

    return Case(
        domain=MeshFile("bucket.msh"),
        equation=Equation(beta=1),
        initial=vortex,
        scheme="gauss4",
        degree=4,
        energy_shift="auto",
        end_time=60,
        steps=600,
    )
