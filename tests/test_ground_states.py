"""Ground states against exact and published values."""

import meshes
import numpy as np
import pytest
from solutions import bundled, harmonic, orders

from gpe_dolfinx import Box, Case, Equation, GroundState, MeshFile, NumericalError, SavedState, run
from gpe_dolfinx.ground_state import search

METHODS = ["auto", "dngf", "inverse-iteration"]


def ground_state(domain, equation, degree=1, **wanted):
    return run(Case(domain, equation, GroundState(**wanted), degree=degree)).summary["ground_state"]


def of_bundled(name, method="auto", **changes):
    return run(bundled(name, {"method": method}, steps=0, **changes)).summary["ground_state"]


def test_the_methods_agree_on_the_1d_lattice():
    reports = [of_bundled("lattice_1d", method) for method in METHODS]
    assert np.ptp([report["energy"] for report in reports]) < 1e-8
    assert reports[0]["energy"] == pytest.approx(140.5401, abs=1e-4)
    assert reports[0]["chemical_potential"] == pytest.approx(207.7526, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_the_2d_lattice(method):
    report = of_bundled("lattice_2d", method)
    assert report["energy"] == pytest.approx(237.4385, abs=1e-4)
    assert report["chemical_potential"] == pytest.approx(338.908, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_one_vortex_enters_a_rotating_cloud(method):
    equation = Equation(potential=harmonic, beta=30, omega=-0.65)
    wanted = GroundState(method=method, tolerance=1e-6)
    final = run(Case(Box([(-6, 6)] * 2, 16), equation, wanted, degree=2)).summary["final"]
    assert final["angular_momentum"] == pytest.approx(-1, abs=0.02)


def test_the_unit_disk(tmp_path):
    errors = []
    for size in (0.1, 0.05):
        meshes.disk(tmp_path / "disk.msh", size)
        errors.append(
            ground_state(MeshFile(tmp_path / "disk.msh"), Equation(), 2)["energy"] - 2.891593
        )
    assert 0 < errors[1] < 2e-3
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_the_published_2d_chemical_potential():
    report = ground_state(Box([(-7, 7)] * 2, 28), Equation(potential=harmonic, beta=62.742), 4)
    assert report["chemical_potential"] == pytest.approx(4.60983, abs=5e-5)


def test_the_published_3d_chemical_potential():
    equation = bundled("trap_3d").initial.equation
    report = ground_state(Box([(-5, 5), (-5, 5), (-2.2, 2.2)], 12), equation, 3)
    assert report["chemical_potential"] == pytest.approx(4.3611, abs=1e-3)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize("method", METHODS)
def test_a_bright_soliton_forms_without_a_trap(method, boundary):
    box = Box((-20, 20), 100, boundary)
    report = ground_state(box, Equation(1, beta=-1), 4, mass=4, method=method)
    assert report["chemical_potential"] == pytest.approx(-1, abs=1e-6)


def test_an_attractive_cloud_picks_one_of_two_wells():
    equation = Equation(potential=lambda x: (x[0] ** 2 - 4) ** 2 / 2, beta=-1)
    assert (
        abs(run(Case(Box((-6, 6), 300), equation, GroundState())).summary["final"]["mean_x"]) > 1.5
    )


def test_a_guess_with_the_wrong_signs_or_an_empty_well_still_gives_the_minimiser():
    box, equation = Box((-8, 8), 400), Equation(potential=lambda x: (x[0] ** 2 - 16) ** 2, beta=20)
    lowest = ground_state(box, equation)["energy"]
    for guess in (lambda x: x[0], lambda x: np.maximum(0, 1 - np.abs(x[0] - 4))):
        assert ground_state(box, equation, guess=guess)["energy"] == pytest.approx(lowest, abs=1e-8)


def test_cropping_does_not_change_the_answer(monkeypatch):
    box, equation = Box([(-30, 20), (-20, 20)], 160), Equation(potential=harmonic, beta=50)
    whole, crops, find = ground_state(box, equation), [], search._support
    monkeypatch.setattr(search, "_COARSEN_ABOVE", 3000)
    monkeypatch.setattr(search, "_CROP_ABOVE", 20000)
    monkeypatch.setattr(search, "_support", lambda *a: crops.append(find(*a)) or crops[-1])
    assert ground_state(box, equation)["energy"] == pytest.approx(whole["energy"], abs=1e-11)
    assert max(crops[0].cells) < 100


@pytest.mark.parametrize(
    ("dim", "equation", "wanted", "cause"),
    [
        (2, Equation(potential=harmonic, beta=-5.9), {}, "collapses"),
        (3, Equation(potential=harmonic, beta=-20), {}, "collapses"),
        (2, Equation(potential=harmonic, beta=10, omega=1), {}, "as fast as the trap"),
        (2, Equation(potential=harmonic, beta=10, omega=-1.3), {}, "as fast as the trap"),
        (1, Equation(potential=harmonic, beta=100), {"max_iterations": 2}, "did not converge"),
        (1, Equation(beta=9), {"tolerance": 1e-20, "max_iterations": 50}, "did not converge"),
    ],
)
def test_what_is_no_ground_state_is_not_passed_off_as_one(dim, equation, wanted, cause):
    with pytest.raises(NumericalError, match=cause):
        ground_state(Box([(-5, 5)] * dim, 24), equation, **wanted)


@pytest.mark.parametrize(("dim", "beta"), [(2, -4), (3, -4)])
def test_weak_attraction_is_no_collapse(dim, beta):
    report = ground_state(Box([(-4, 4)] * dim, 24), Equation(potential=harmonic, beta=beta))
    assert 0 < report["energy"] < dim / 2


def test_the_unit_ball_from_a_file_and_a_run_from_its_saved_state(tmp_path):
    meshes.ball(tmp_path / "ball.msh", 0.2)
    case = Case(MeshFile(tmp_path / "ball.msh"), Equation(), GroundState(), degree=2)
    energy = run(case, tmp_path / "run").summary["ground_state"]["energy"]
    assert 1 < energy / (np.pi**2 / 2) < 1.02  # the faces lie inside the sphere
    again = Case(case.domain, Equation(), SavedState(tmp_path / "run"), 0.01, 2, degree=3)
    assert run(again).diagnostics["energy"] == pytest.approx(energy, abs=1e-9)
