"""Dysprosium in a cigar-shaped trap breaks up into a row of droplets (3D).

The dipoles stand along z, and quantum fluctuations keep the droplets from collapsing. They share a
faint background, which makes the row a supersolid. The run ends at the ground state.
Cost: two minutes.

    python -m gpe_dolfinx cases/droplets.py
    python -m gpe_dolfinx plot results/droplets --cut x --momentum
"""

from gpe_dolfinx import Box, Case, Dipolar, Equation, GroundState, Units

units = Units("162Dy", "50 Hz")
A_DD = "129.2 a0"


def case(atoms: float = 60_000, bohr_radii: float = 90) -> Case:
    a = f"{bohr_radii} a0"
    q = units.lee_huang_yang(atoms, a, A_DD)
    halves = units(["30 Hz", "90 Hz", "140 Hz"]) ** 2 / 2
    return Case(
        domain=Box([(-h, h) for h in units(["14 um", "3.6 um", "7.5 um"])], cells=(140, 36, 32)),
        equation=Equation(
            potential=lambda x: halves @ x**2,
            beta=units.beta(atoms, a),
            nonlinearity=lambda rho: 0.4 * q * rho**2.5,
            dipolar=Dipolar(units.dipolar(atoms, A_DD)),
        ),
        initial=GroundState(tolerance=1e-6),
        scheme="sp2",
        units=units,
    )
