"""The dipolar interaction, against closed forms and independent values."""

from dataclasses import replace

import numpy as np
import pytest
from rank_reports import report, run_on_ranks
from scipy.integrate import quad
from scipy.special import erfcx
from solutions import gaussian, harmonic, orders, with_scheme

from gpe_dolfinx import (
    Box,
    Case,
    Dipolar,
    Equation,
    GroundState,
    InputError,
    NumericalError,
    StationaryState,
    Units,
    run,
)

slow = pytest.mark.slow
SPECTRAL, TENSOR = {"scheme": "sp2"}, {"elements": "tensor", "degree": 8}
TILTED = Dipolar(6, (1, 0.5, 1), thickness=0.5)


def energy_of(dipolar, box, state, method):
    final = run(Case(box, Equation(dipolar=dipolar), state, **method)).summary["final"]
    assert final["interaction_energy"] == final["dipolar_energy"]
    assert final["energy"] == pytest.approx(final["kinetic_energy"] + final["dipolar_energy"])
    return final["dipolar_energy"] / final["mass"] ** 2


def cigar(x):
    return gaussian(x / [[1], [1], [1.5]]) / 1.5**0.5


@pytest.mark.parametrize(
    ("half", "cells", "method"),
    [
        (5, 28, SPECTRAL),
        (10, 56, SPECTRAL),
        (5, 6, TENSOR),
        pytest.param(5, 24, {"degree": 4}, marks=slow),
    ],
)
def test_a_gaussian_in_3d(half, cells, method):
    """Its aspect ratio κ gives the known f(κ), and a tilt of the dipoles Legendre's P₂."""
    kappa, box = 1 / 1.5, Box([(-half, half), (-half, half), (-1.5 * half, 1.5 * half)], cells)
    root = (1 - kappa**2) ** 0.5
    f = (1 + 2 * kappa**2 - 3 * kappa**2 * np.arctanh(root) / root) / root**2
    exact = -f / (2 * (2 * np.pi) ** 1.5 * 1.5) * (3 * 9 / 14 - 1) / 2
    found = energy_of(Dipolar(1, (1, 2, 3)), box, cigar, method)
    assert found == pytest.approx(exact, rel=1e-9 if method is SPECTRAL else 1e-5)


def in_a_plane(k, thickness):
    scaled = k * thickness
    bracket = 2 - 3 * (np.pi / 2) ** 0.5 * scaled * erfcx(scaled / 2**0.5)
    return bracket / ((2 * np.pi) ** 0.5 * thickness)


@pytest.mark.parametrize(
    ("half", "cells", "method"),
    [
        (6, 36, SPECTRAL),
        (12, 72, SPECTRAL),
        (6, 8, TENSOR),
        (12, 16, TENSOR),
        (6, 30, {"degree": 4}),
    ],
)
def test_a_gaussian_in_2d(half, cells, method):
    exact = quad(lambda k: in_a_plane(k, 0.4) * np.exp(-(k**2) / 2) * k, 0, 20)[0] / (4 * np.pi)
    found = energy_of(Dipolar(1, thickness=0.4), Box([(-half, half)] * 2, cells), gaussian, method)
    assert found == pytest.approx(exact, rel=1e-9 if method is SPECTRAL else 1e-6)


def test_a_periodic_axis_beside_open_ones():
    """An endless tube of dipoles across it has the mean symbol 1/2, and along it −1."""
    box = Box([(-6, 6), (0, 2), (-6, 6)], (32, 4, 32), ("dirichlet", "periodic", "neumann"))
    for direction, mean in (((0, 0, 1), 0.5), ((0, 1, 0), -1)):
        found = energy_of(Dipolar(1, direction), box, lambda x: gaussian(x[::2]), SPECTRAL)
        assert found == pytest.approx(mean / (8 * np.pi), rel=1e-9)


def virial(final, fluctuations=0):
    cubic = final["interaction_energy"] - fluctuations
    return (
        2 * final["kinetic_energy"] - 2 * final["potential_energy"] + 3 * cubic + 4.5 * fluctuations
    )


@pytest.mark.parametrize(
    ("size", "cells", "method"),
    [
        (1, (28, 28, 36), SPECTRAL),
        pytest.param(2, (56, 56, 72), SPECTRAL, marks=slow),
        pytest.param(1, 6, TENSOR, marks=slow),
    ],
)
def test_a_trapped_gas(size, cells, method):
    equation = Equation(
        potential=lambda x: [0.5, 0.5, 0.125] @ x**2, beta=207.16, dipolar=Dipolar(33.146)
    )
    box = Box(size * np.array([(-6, 6), (-6, 6), (-10, 10)]), cells)
    summary = run(Case(box, equation, GroundState(), **method)).summary
    final, mu = summary["final"], summary["ground_state"]["chemical_potential"]
    found = final["energy"], mu, final["dipolar_energy"], virial(final)
    assert found == pytest.approx((2.72809923, 3.5822636, -0.069918, 0), abs=1e-5)


def droplet(strength=238.2262, q=108.7754):
    return Equation(
        beta=125.7538, dipolar=Dipolar(strength), nonlinearity=lambda r: 0.4 * q * r**2.5
    )


@slow
def test_a_droplet_binds_itself():
    observables = {
        "zz": lambda x, u: abs(x[2] * u) ** 2,
        "lhy": lambda x, u: 0.4 * 108.7754 * abs(u) ** 5,
    }
    case = Case(
        Box([(-4.5, 4.5), (-4.5, 4.5), (-10, 10)], (80, 80, 64)),
        droplet(),
        GroundState(tolerance=1e-7),
        observables=observables,
        **SPECTRAL,
    )
    summary = run(case).summary
    final, mu = summary["final"], summary["ground_state"]["chemical_potential"]
    assert (final["energy"], mu) == pytest.approx((-0.605891, -2.959804), abs=1e-5)
    assert (final["zz"] ** 0.5, virial(final, final["lhy"])) == pytest.approx((2.0418, 0), abs=1e-3)


def test_a_gas_that_does_not_bind_or_that_collapses():
    box = Box([(-5, 5)] * 3, 16)
    with pytest.raises(NumericalError, match="does not bind"):
        run(Case(box, droplet(130), GroundState(tolerance=1e-5), **SPECTRAL))
    with pytest.raises(NumericalError, match="collapses"):
        run(
            Case(box, Equation(potential=harmonic, dipolar=Dipolar(400)), GroundState(), **SPECTRAL)
        )


def frequencies(*case, **method):
    return [mode["frequency"] for mode in run(Case(*case, **method)).summary["modes"]]


def test_a_uniform_gas_has_the_frequencies_of_the_kernel():
    box, uniform = (
        Box([(0, 2 * np.pi)] * 3, 6, "periodic"),
        StationaryState(1, mass=(2 * np.pi) ** 3),
    )
    found = frequencies(box, Equation(beta=1, dipolar=Dipolar(0.1)), uniform, modes=6, **SPECTRAL)
    assert found == pytest.approx(np.sqrt(0.25 + np.array([0.9] * 4 + [1.2] * 2)), abs=1e-7)
    box, uniform = (
        Box([(0, 2 * np.pi)] * 2, 3, "periodic"),
        StationaryState(1, mass=(2 * np.pi) ** 2),
    )
    equation = Equation(beta=1, dipolar=Dipolar(0.1, thickness=0.5))
    found = frequencies(box, equation, uniform, modes=4, **TENSOR)
    assert found == pytest.approx([np.sqrt(1.25 + 0.1 * in_a_plane(1, 0.5))] * 4, abs=1e-7)


def test_a_trapped_cloud_swings_at_the_trap_frequency():
    equation = Equation(potential=harmonic, beta=20, dipolar=TILTED)
    found = frequencies(Box([(-6, 6)] * 2, 6), equation, GroundState(), modes=2, **TENSOR)
    assert found == pytest.approx([1, 1], abs=1e-4)


def moving(scheme, elements="simplex", steps=10, **terms):
    equation = Equation(potential=harmonic, beta=8, dipolar=TILTED, **terms)
    box = Box([(-5, 5)] * 2, 24 if scheme[:2] == "sp" else 10, ("dirichlet", "periodic"))
    case = Case(
        box, equation, lambda x: gaussian(x - 0.5), 0.02 * steps, steps, degree=2, elements=elements
    )
    return with_scheme(case, scheme)


def values(result):
    return result.evaluate([[0.3, -1], [0.8, 0.1]]).view(float).tolist()


WAYS = [("re", "simplex"), ("cn", "tensor"), ("es2", "tensor"), ("sp2", "simplex")]
MORE = [
    ("cn", "simplex"),
    ("re2", "tensor"),
    ("lcn", "tensor"),
    ("gauss4", "tensor"),
    ("two-step", "simplex"),
]


@pytest.mark.parametrize(
    "way", [*WAYS[::3], *(pytest.param(way, marks=slow) for way in WAYS[1:3] + MORE)]
)
def test_invariants_restart_and_the_assembled_solver(way, tmp_path):
    whole = run(moving(*way))
    assert whole.summary["mass_drift"] < 1e-10
    assert whole.summary["energy_drift"] < (1e-10 if way[0][:2] in ("re", "cn") else 1e-3)
    run(moving(*way, steps=4), tmp_path)
    assert values(run(moving(*way), tmp_path, resume=True)) == pytest.approx(
        values(whole), abs=1e-11
    )
    if way[0] != "sp2":
        assert values(run(moving(*way), solver="assembled")) == pytest.approx(
            values(whole), abs=1e-9
        )


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=slow)])
def test_ranks_agree(ranks):
    alone = np.array([values(run(moving(*way))) for way in WAYS])
    assert np.array(run_on_ranks(ranks, __file__)) == pytest.approx(alone, abs=1e-10)


@pytest.mark.parametrize(
    ("scheme", "terms", "order"),
    [
        ("sp2", {}, 2),
        ("sp4", {}, 4),
        ("sp2", {"loss": lambda rho: 3 * rho}, 2),
        ("sp2", {"absorption": 1}, 2),
    ],
)
def test_the_orders_of_the_splittings(scheme, terms, order):
    case = moving(scheme, **terms)
    found = np.array([values(run(replace(case, steps=n))) for n in (8, 16, 32)])
    assert orders(np.abs(np.diff(found, axis=0)).max(axis=1)) == pytest.approx(order, abs=0.2)


def test_units_give_the_strengths():
    units = Units("164Dy", "100 Hz")
    a, ratio = units("100 a0"), 1.3
    assert units.dipolar(1000, "130 a0") == pytest.approx(ratio * units.beta(1000, "100 a0"))
    plain = 32 / 3 * 4 * np.pi * a * (a**3 / np.pi) ** 0.5 * 1000**1.5
    assert units.lee_huang_yang(1000, "100 a0") == pytest.approx(plain)
    assert units.lee_huang_yang(1000, "100 a0", "100 a0") == pytest.approx(plain * 3**2.5 / 6)
    q5 = np.mean((1 - ratio + 3 * ratio * ((np.arange(10**5) + 0.5) / 10**5) ** 2 + 0j) ** 2.5)
    assert units.lee_huang_yang(1000, "100 a0", "130 a0") == pytest.approx(plain * q5.real)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Dipolar(1, (0, 1)), "three numbers"),
        (lambda: Equation(components=2, dipolar=TILTED), "one component"),
        (lambda: run(replace(moving("re"), domain=Box((0, 1), 8))), "needs a Box in 2D or 3D"),
        (lambda: run(replace(moving("re"), domain=Box([(0, 1)] * 3, 2))), "none in 3D"),
        (lambda: run(replace(moving("re"), adapt=0.1)), "not go with adapt"),
        (lambda: run(moving("sp4", absorption=1)), "dipolar and absorption"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(InputError, match=words):
        make()


if __name__ == "__main__":
    report([values(run(moving(*way))) for way in WAYS])
