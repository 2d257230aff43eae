"""Adapted meshes, against known energies. Run as a script, this file is the part on 2 ranks."""

import resource
import sys
from dataclasses import replace
from pathlib import Path

import meshes
import numpy as np
import pytest
from launch import SMALL, launch, summary
from rank_reports import report, run_on_ranks
from scipy.optimize import brentq
from solutions import harmonic

from gpe_dolfinx import (
    Box,
    Case,
    Equation,
    GroundState,
    Imprint,
    InputError,
    MeshFile,
    NumericalError,
    SavedState,
    Simulation,
    load,
    run,
)
from gpe_dolfinx.output.snapshot_format import read_snapshots
from gpe_dolfinx.plots.mesh import mesh_sheet

L_ENERGY, DISK_ENERGY = 9.6397238440219 / 2, 2.891592981473392


def ground(domain, equation=None, **more):
    return Case(domain, equation or Equation(), GroundState(), **more)


def rounds(case, exact):
    """The nodes, the true error and the estimate of each."""
    found = run(case).summary["adaptation"]
    assert found[-1]["estimate"] <= case.adapt < found[-2]["estimate"]
    return np.array([[r["nodes"], abs(r["energy"] / exact - 1), r["estimate"]] for r in found]).T


@pytest.fixture(scope="module")
def corner(tmp_path_factory):
    return MeshFile(meshes.l_shape(tmp_path_factory.mktemp("corner") / "corner.msh"))


@pytest.mark.parametrize(("degree", "goal"), [(1, 1e-3), (2, 1e-6), (3, 1e-8)])
def test_the_l_converges_at_the_optimal_rate(corner, degree, goal):
    nodes, errors, estimates = rounds(ground(corner, degree=degree, adapt=goal), L_ENERGY)
    assert np.polyfit(np.log(nodes[-4:]), np.log(errors[-4:]), 1)[0] == pytest.approx(
        -degree, rel=0.2
    )
    assert np.all((errors < estimates) & (estimates < 3 * errors))


def test_a_hard_wall_that_cuts_cells():
    wall = Equation(potential=lambda x: np.where((x**2).sum(0) < 1, 0, 1e10))
    case = ground(Box([(-1.2, 1.2)] * 2, 40), wall, degree=2, adapt=4e-3)
    _, errors, estimates = rounds(case, DISK_ENERGY)
    assert errors[-1] < 0.005 < 0.06 < errors[0]
    assert estimates / errors == pytest.approx(1, abs=0.6)


@pytest.mark.parametrize(("dim", "goal"), [(1, 1e-8), (2, 1e-5), (3, 3e-3)])
def test_traps_in_each_dimension(dim, goal):
    case = ground(Box([(-6, 6)] * dim, 6), Equation(potential=harmonic), degree=2, adapt=goal)
    assert goal / 10 < rounds(case, dim / 2)[1, -1] < goal


@pytest.mark.slow
def test_a_nonlinear_state_and_a_rotating_one():
    soliton = ground(Box((-30, 30), 20), Equation(beta=-2), degree=3, adapt=1e-8)
    assert rounds(soliton, -1 / 6)[1, -1] < 1e-8
    # The frame turns about the origin, so a trap at distance 1 drags the cloud through it.
    turning = Equation(potential=lambda x: harmonic(x - [[1], [0]]), omega=0.5)
    case = ground(Box([(-5, 7), (-6, 6)], 8), turning, degree=2, adapt=1e-4)
    assert 1e-5 < rounds(case, 1 - 1 / 6)[1, -1] < 1e-4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_jumps_of_a_square_well_are_found_wherever_they_fall(seed):
    half, centre = np.random.default_rng(seed).uniform([0.7, -0.3], [1.3, 0.3])
    k = brentq(lambda k: k * np.tan(half * k) - np.sqrt(40 - k**2), 0, 1.57 / half, xtol=1e-15)
    well = Equation(potential=lambda x: 20 * (abs(x[0] - centre) > half))
    assert rounds(ground(Box((-5, 5), 10), well, degree=3, adapt=1e-7), k**2 / 2)[1, -1] < 2e-7


@pytest.mark.slow
def test_each_component_gets_its_cells():
    wide_and_narrow = [harmonic, lambda x: 100 * harmonic(x - 2)]
    mixture = Equation(potential=wide_and_narrow, components=2)
    for initial in (GroundState(mass=[1, 1]), [GroundState(), GroundState()]):
        case = Case(Box((-6, 6), 12), mixture, initial, degree=2, adapt=1e-6)
        assert 1e-7 < rounds(case, 5.5)[1, -1] < 1e-6
    rows = replace(case, initial=lambda x: [0, (10 / np.pi) ** 0.25 * np.exp(-5 * (x[0] - 2) ** 2)])
    assert rounds(rows, 5)[1, -1] < 1e-6


def test_boundary_kinds_survive_refinement(tmp_path):
    box = Box([(0, 1), (0, 2)], 2, ("dirichlet", "neumann"))
    assert rounds(ground(box, degree=2, adapt=1e-6), np.pi**2 / 2)[1, -1] < 1e-6
    ring = MeshFile(meshes.ring(tmp_path / "ring.msh", 0.5, ElementOrder=4), {"inner": "neumann"})
    # The first root of J1(k) Y0(2k) - Y1(k) J0(2k).
    assert rounds(ground(ring, degree=2, adapt=1e-5), 1.794010904758689**2 / 2)[1, -1] < 1e-5


def test_a_curved_wall_keeps_the_shape_of_the_given_cells(tmp_path):
    disk = MeshFile(meshes.disk(tmp_path / "disk.msh", 0.4, ElementOrder=4))
    assert 1e-7 < rounds(ground(disk, degree=2, adapt=1e-6), DISK_ENERGY)[1, -1] < 1e-6


def packet(x):
    return np.exp(-((x - 1) ** 2).sum(0) / 0.02 + 3j * x[0])


def test_functions_and_saved_states(tmp_path):
    exact = np.pi * 0.01 * (50 + 4.5)
    case = Case(Box([(-4, 4)] * 2, 16), Equation(), packet, degree=3, adapt=1e-5)
    assert rounds(case, exact)[1, -1] < 1e-5
    first = run(case, output=tmp_path).summary
    assert first["nodes"] < 20_000
    again = run(replace(case, initial=Imprint(SavedState(tmp_path), 1.0), adapt=1e-4)).summary
    assert again["final"]["energy"] == pytest.approx(exact, rel=2e-4)
    assert Simulation(case).evaluate([1.0, 1.0]) == pytest.approx(np.exp(3j), abs=1e-4)


def test_steps_on_a_graded_mesh_conserve_and_take_few_iterations(corner):
    start = GroundState(Equation(beta=20))
    case = Case(corner, Equation(beta=30), start, 0.01, 10, degree=4, adapt=1e-8)
    result = run(case)
    assert np.ptp(result.diagnostics["conserved_energy"]) < 1e-9
    assert result.summary["mass_drift"] < 1e-10
    assert result.diagnostics["iterations"][-1] < 39


@pytest.mark.slow
def test_a_run_resumes_on_its_mesh_on_other_ranks_and_is_drawn(cli, tmp_path):
    words = SMALL, "--degree", 2, "--adapt", 0.003, "--output"
    assert "Round 2: " in cli(*words, tmp_path / "whole", "--check")
    cli(*words, parts := tmp_path / "parts", "--stop-after", 3)
    assert "Round" not in launch(*words, parts, "--resume", "--stop-after", 3, ranks=2)
    assert "adapt" in cli(SMALL, "--degree", 2, "--output", parts, "--resume", status=2)
    cli(*words, parts, "--resume")
    ours, whole = load(parts), load(tmp_path / "whole")
    assert ours.summary["adaptation"] == whole.summary["adaptation"]
    for column in ("energy", "right", "rms_radius"):
        assert ours.diagnostics[column] == pytest.approx(whole.diagnostics[column], rel=1e-10)
    assert ours.vortices["x"] == pytest.approx(whole.vortices["x"], abs=1e-8)
    assert 1e-5 < summary(tmp_path / "whole")["error_estimate"]["space"] < 0.03
    assert "mesh.png" in cli("plot", parts)


def test_the_picture_has_the_sides_of_the_cells_and_not_of_their_parts(corner, tmp_path):
    run(ground(corner, degree=3), tmp_path)
    cells = load(tmp_path).snapshot().n_cells // 9
    (panel,) = mesh_sheet("", tmp_path, read_snapshots(tmp_path)[0], 3).panels
    assert sum(np.isnan(line.get_xdata()).sum() for line in panel.lines) == 3 * 3 * cells


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"adapt": 0}, "adapt must be positive"),
        ({"adapt": True}, "adapt"),
        ({"adapt": 2}, "relative error"),
        ({"elements": "tensor"}, "simplex"),
        ({"scheme": "sp2"}, "uniform"),
        ({"domain": Box((0, 1), 9, "periodic")}, "periodic"),
        ({"initial": lambda x: np.random.default_rng().random(x.shape[1])}, "noise"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=cause):
        run(replace(ground(Box((0, 1), 9), adapt=1e-3), **change))


def test_a_state_of_infinite_energy_is_given_up():
    with pytest.raises(NumericalError, match="falls no further"):
        run(Case(Box((0, 1), 9), Equation(), lambda x: 1.0 * (abs(x[0] - 0.5) < 0.21), adapt=1e-3))


def test_it_stops_before_the_memory_is_full(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))

    printed = launch(SMALL, "--adapt", 1e-12, "--output", tmp_path, status=2, preexec_fn=limit)
    assert "out of reach" in printed and "memory" in printed


def energies(folder):
    cases = [
        ground(MeshFile(folder / "corner.msh"), degree=2, adapt=1e-5),
        ground(MeshFile(folder / "ball.msh"), degree=2, adapt=3e-3),
        ground(Box((0, 1), 3), Equation([0.5, 1], components=2), degree=2, adapt=1e-6),
        Case(Box([(-4, 4)] * 2, 16), Equation(), packet, 0.001, 2, degree=2, adapt=1e-3),
    ]
    return [[(s := run(case).summary)["nodes"], s["final"]["energy"]] for case in cases]


@pytest.mark.slow
def test_ranks_agree_within_the_goal(tmp_path):
    meshes.l_shape(tmp_path / "corner.msh")
    meshes.ball(tmp_path / "ball.msh", 0.6, ElementOrder=2)
    alone, shared = np.array([energies(tmp_path), run_on_ranks(2, __file__, tmp_path)])
    assert shared[:, 0] == pytest.approx(alone[:, 0], rel=0.1)
    assert np.all(np.abs(shared[:, 1] / alone[:, 1] - 1) < [1e-6, 3e-4, 1e-7, 1e-4])


if __name__ == "__main__":
    report(energies(Path(sys.argv[1])))
