"""What a run with several components writes, draws and says of its own error."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from solutions import gaussian, harmonic

from gpe_dolfinx import Box, Case, Equation, load, run

RABI = Equation(potential=harmonic, components=2, coupling=[[0, 1], [1, 0]])


def rabi(x, t=0):
    return np.outer([np.cos(t), -1j * np.sin(t)], gaussian(x)) * np.exp(-0.5j * len(x) * t)


case = Case(Box((-6, 6), 30), RABI, rabi, 2, 20, "cn", 2, rabi, snapshots=8)


@pytest.mark.draws
def test_snapshots_vortices_and_pictures(cli, tmp_path):
    def half_vortex(x):
        return np.array(
            [x[0] - 0.4 + 1j * x[1], 1j + 0 * x[0], 1e-5 * (x[0] - 1j * x[1])]
        ) * gaussian(x)

    run(Case(Box([(-5, 5)] * 2, 20), Equation(components=3), half_vortex, degree=2), tmp_path)
    saved = load(tmp_path)
    assert saved.vortices["component"].tolist() == [0] == (saved.vortices["charge"] - 1).tolist()
    assert saved.vortices["x"] == pytest.approx(0.4, abs=0.03)
    fields = saved.snapshot()
    up, middle, down = (fields[f"real_{a}"] + 1j * fields[f"imag_{a}"] for a in range(3))
    raised = 2**0.5 * (up.conj() * middle + middle.conj() * down)
    assert fields["spin_x"] + 1j * fields["spin_y"] == pytest.approx(raised)
    assert fields["spin_z"] == pytest.approx(fields["density_0"] - fields["density_2"])
    assert (tmp_path / "density_1.png").exists()
    cli("plot", tmp_path)
    pictures = [tmp_path / name for name in ("spin.png", "phase_2.png", "density.png")]
    assert all(path.stat().st_size > 10_000 for path in pictures)
    run(replace(case, equation=Equation(), initial=gaussian, exact=None), tmp_path, overwrite=True)
    assert [path.exists() for path in pictures] == [False, False, True]
    assert "component" not in load(tmp_path).vortices and "mass_0" not in load(tmp_path).diagnostics


def test_a_line_is_drawn_and_schemes_are_compared(cli, tmp_path):
    cli(__file__, "--output", tmp_path / "run")
    assert "spin.png" in cli("plot", tmp_path / "run")
    cli("compare", __file__, "--schemes", "re", "--steps", "20,40", "--output", tmp_path / "study")
    with (tmp_path / "study" / "errors.csv").open() as file:
        coarse, fine = (float(row["l2"]) for row in csv.DictReader(file))
    assert coarse / fine == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize(
    ("scheme", "degree", "cells"), [("cn", 2, 30), ("re", 1, 60), ("sp2", 1, 60)]
)
def test_the_check_finds_the_error(scheme, degree, cells):
    summary = run(
        replace(case, scheme=scheme, degree=degree, domain=Box((-6, 6), cells)), check=True
    ).summary
    true = summary["errors"]["l2"] / summary["final"]["mass"] ** 0.5
    assert summary["error_estimate"]["total"] == pytest.approx(true, rel=0.3)
    assert summary["warnings"] == []


@pytest.mark.parametrize("scheme", ["cn", "sp2"])
def test_the_warnings_see_each_component(scheme):
    def kinds(equation, second, **more):
        trouble = Case(Box((-8, 8), 80), equation, [gaussian, second], 1, 50, scheme, **more)
        return {warning["kind"] for warning in run(trouble).summary["warnings"]}

    assert kinds(RABI, gaussian) == set()
    assert "mesh" in kinds(RABI, lambda x: gaussian(x) * np.exp(17j * x[0]))
    steep = replace(RABI, coupling=None, potential=[harmonic, lambda x: 2000 * harmonic(x)])
    assert "step" in kinds(steep, gaussian)
