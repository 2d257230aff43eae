"""--check and --accuracy. Run as a script, this file uses them on several ranks."""

from dataclasses import replace

import meshes
import numpy as np
import pytest
from launch import SMALL, summary
from problems import case_of, centred, true_error
from rank_reports import report, run_on_ranks
from scipy.optimize import brentq
from solutions import gaussian, harmonic, slow

from gpe_dolfinx import Box, Case, Equation, GroundState, InputError, MeshFile, NumericalError, run
from gpe_dolfinx.runtime import signals
from gpe_dolfinx.studies.check import Check


@pytest.mark.parametrize(
    "words",
    [
        "swing, 16, 4, gauss4, 20",
        "packet, 3200, 1, cn, 1000",
        "dark, 128, 1, sp4, 1000",
        "bright, 120, 2, lcn, 200",
        "barrier, 256, 1, sp2, 500",
        "cloud, 24, 1, re, 0",
        "cloud, 24, 2, re, 0",
        "cloud, 8, 8t, re, 0",
        "disk, 24, 2, re, 0",
        "slosh 2D, 96, 1, re, 100",
        "slosh 2D, 24, 4t, re, 100",
        "pair, 64, 1, sp2, 60",
        "pair, 12, 8t, es4, 60",
        "ball, 24, 1, sp4, 10",
    ],
)
def test_the_estimate_is_within_a_factor_of_two(words):
    result = run(case_of(words), check=True)
    estimate, true = result.summary["error_estimate"], true_error(words, result)
    assert true < 0.1
    assert estimate["is_reliable"]
    assert 0.5 < estimate["total"] / true < 2
    assert 0.4 < estimate["density"] / true_error(words, result, of_the_density=True) < 2.5


def test_time_and_space_are_told_apart():
    in_time, in_space = (
        run(case_of(words), check=True).summary["error_estimate"]
        for words in ("swing, 64, 4, cn, 100", "swing, 100, 1, gauss4, 100")
    )
    assert in_time["time"] > 100 * in_time["space"] > 0
    assert in_space["space"] > 100 * in_space["time"] > 0


def test_jumps_stay_on_cell_borders():
    k = brentq(lambda k: k * np.tan(k) - np.sqrt(40 - k * k), 0.1, 1.5)
    x = np.linspace(-4, 4, 1001)
    tail = np.cos(k) * np.exp(-k * np.tan(k) * (abs(x) - 1))
    exact = np.where(abs(x) < 1, np.cos(k * x), tail) / np.sqrt(1 + 1 / (k * np.tan(k)))
    well = Equation(potential=lambda x: 20.0 * (np.abs(x[0]) >= 1))
    result = run(Case(Box((-4, 4), 8), well, GroundState(), degree=3), accuracy=1e-4)
    assert result.summary["parameters"]["domain"]["cells"][0] % 8 == 0
    assert np.linalg.norm(result.evaluate(x) - exact) < 2e-4 * np.linalg.norm(exact)


def test_on_a_mesh_file(tmp_path):
    ring = MeshFile(meshes.ring(tmp_path / "ring.msh", 0.5, radii=(1, 6)), "neumann")
    case = Case(ring, Equation(potential=harmonic), lambda x: gaussian(x / 2), 0.05, 10)
    x = np.random.default_rng(0).uniform(-6, 6, (2, 4000))
    true = np.nan_to_num(run(replace(case, degree=3, steps=20)).evaluate(x))

    def error(result):
        return np.linalg.norm(np.nan_to_num(result.evaluate(x)) - true) / np.linalg.norm(true)

    result = run(case, check=True)
    assert 0.5 < result.summary["error_estimate"]["total"] / error(result) < 2
    chosen = run(case, accuracy=error(result) / 2)
    assert chosen.summary["degree"] > 1
    assert error(chosen) < error(result) / 2


def test_a_check_changes_nothing():
    case = case_of("slosh 2D, 24, 2, re, 20")
    plain, checked = run(case), run(case, check=True)
    assert plain.summary["error_estimate"] is None
    assert plain.summary["final"] == checked.summary["final"]
    assert plain.evaluate([0.3, 1]) == checked.evaluate([0.3, 1])


@pytest.mark.parametrize("words", ["offset, 100, 2, re, 100", "pair, 16, 1, re, 20"])
def test_runs_that_are_too_coarse_say_so(words):
    found = run(case_of(words), check=True).summary
    assert not found["error_estimate"]["is_reliable"]
    assert found["warnings"][-1]["kind"] == "check"


def test_a_stopped_check_loses_nothing_and_a_finished_one_is_kept(cli, tmp_path, monkeypatch):
    estimate = Check.estimate

    def interrupted(self):
        monkeypatch.setattr(signals, "received", lambda: True)
        return estimate(self)

    monkeypatch.setattr(Check, "estimate", interrupted)
    assert "its check was stopped" in cli(SMALL, "--output", tmp_path, "--check")
    assert (summary(tmp_path)["status"], summary(tmp_path)["steps_done"]) == ("stopped", 12)
    monkeypatch.undo()
    assert "Estimated relative error" in cli(SMALL, "--output", tmp_path, "--check", "--resume")
    found = summary(tmp_path)["error_estimate"]
    cli(SMALL, "--output", tmp_path, "--resume")
    assert summary(tmp_path)["error_estimate"] == found
    cli(SMALL, "--output", tmp_path, "--resume", "--end-time", 0.2)
    assert summary(tmp_path)["error_estimate"] is None


@pytest.mark.parametrize(
    "words",
    [
        slow("bright, 100, 4, gauss4, 10"),
        "slosh, 100, 1, sp4, 10",
        "quench, 20, 1, sp2, 10",  # it is roughest midway
        "swing, 100, 2, cn, 10",
        "cloud, 20, 2, re, 0",
        "slosh 2D, 20, 8t, es4, 10",
        slow("ball, 8, 1, sp4, 10"),
    ],
)
def test_an_accuracy_is_reached(words):
    result = run(case_of(words), accuracy=1e-4)
    assert result.summary["error_estimate"]["total"] <= 1e-4
    assert true_error(words, result) < 2e-4


def test_a_run_to_an_accuracy_tells_its_cost_and_resumes(cli, tmp_path):
    words = "soliton", "--degree", 3, "--end-time", 1, "--accuracy", 1e-4, "--output", tmp_path
    assert "Expect about" in cli(*words, "--stop-after", 3)
    chosen = summary(tmp_path)
    assert chosen["status"] == "stopped"
    assert "Pilot" not in cli(*words, status=2) + cli(*words, "--resume")
    found = summary(tmp_path)
    assert (found["steps_done"], found["nodes"]) == (chosen["steps"], chosen["nodes"])
    assert found["errors"]["l2"] / 2 < 2e-4  # the soliton's norm is 2


def test_another_run_is_not_replaced(cli, tmp_path):
    cli(SMALL, "--output", tmp_path)
    assert "settings of its own" in cli(
        SMALL, "--output", tmp_path, "--resume", "--accuracy", 0.1, status=2
    )
    assert summary(tmp_path)["status"] == "completed"


@pytest.mark.parametrize("accuracy", [0, -1, 1, 1e-15, np.nan, "high"])
def test_a_bad_accuracy_is_refused(accuracy):
    with pytest.raises(InputError, match="accuracy"):
        run(case_of("swing, 16, 1, re, 4"), accuracy=accuracy)


def test_what_is_out_of_reach_is_refused_early():
    with pytest.raises(InputError, match="higher degree"):
        run(case_of("cloud, 32, 1, re, 0"), accuracy=1e-10)
    case = centred(5, 1, Equation(nonlinearity=lambda rho: -4 * rho**3), gaussian, 0.9)
    with pytest.raises(NumericalError, match="collapses"):
        run(replace(case, scheme="sp2"), accuracy=1e-3)


def answers():
    checked = run(case_of("slosh 2D, 24, 2, re, 40"), check=True).summary["error_estimate"]
    chosen = run(case_of("cloud, 8, 4t, re, 0"), accuracy=1e-3).summary
    return [checked["time"], checked["space"], chosen["nodes"]]


@pytest.mark.slow
def test_several_ranks_agree():
    assert run_on_ranks(2, __file__) == pytest.approx(answers(), rel=1e-4)


if __name__ == "__main__":
    report(answers())
