"""Momentum distributions, cuts, and pictures in laboratory units."""

from dataclasses import replace

import numpy as np
import pytest
from solutions import gaussian

from gpe_dolfinx import Box, Case, Equation, Units, load, run
from gpe_dolfinx.plots.sheet import Sheet


def moving(x):
    return gaussian(x) * np.exp(2j * x[0])


@pytest.mark.parametrize(
    ("box", "method", "tolerance"),
    [
        (Box((-8, 8), 64, "periodic"), {"scheme": "sp2", "fields": ["density", "phase"]}, 1e-9),
        (Box([(-7, 7), (-6, 6)], 8), {"elements": "tensor", "degree": 8}, 1e-4),
        pytest.param(
            Box([(-6, 6)] * 2, 20), {"degree": 2, "adapt": 1e-3}, 0.03, marks=pytest.mark.slow
        ),
        pytest.param(Box([(-5, 5)] * 3, 40), {}, 0.1, marks=pytest.mark.slow),
    ],
    ids=["spectral", "tensor", "unstructured", "linear"],
)
def test_the_momenta_and_a_cut_of_a_gaussian(box, method, tolerance, tmp_path):
    mass = run(Case(box, Equation(), moving, **method), tmp_path).summary["final"]["mass"]
    saved, dim = load(tmp_path), box.dim
    momenta = saved.momentum()
    exact = gaussian((momenta.points - [2, 0, 0]).T[:dim]) ** 2
    assert np.abs(momenta["density"] - exact).max() < tolerance * exact.max()
    integral = momenta["density"].sum() * np.prod(momenta.spacing)
    assert integral == pytest.approx(mass, rel=tolerance if method else 1e-10)
    cut = saved.cut([-9, *[0] * (dim - 1)], [3, *[0.5] * (dim - 1)])
    is_inside = cut["x"] > box.bounds[0][0]
    assert np.isnan(cut["density"][cut["x"] < box.bounds[0][0] - 0.05]).all()
    exact = gaussian(np.array([cut[name] for name in "xyz"[:dim]])) ** 2
    assert cut["density"][is_inside] == pytest.approx(exact[is_inside], abs=0.05 * exact.max())


def test_pictures_and_messages_are_in_laboratory_units(cli, tmp_path, monkeypatch):
    sheets, save, units = {}, Sheet.save, Units("23Na", "50 Hz")

    def keep(sheet, path):
        sheets[path.name] = sheet.panels
        return save(sheet, path)

    monkeypatch.setattr(Sheet, "save", keep)
    case = Case(Box([(-8, 8)] * 2, 64), Equation(components=2), [gaussian, moving], scheme="sp2")
    run(replace(case, end_time=units("2 ms"), steps=1, units=units), tmp_path)
    cli("plot", tmp_path, "--momentum", "--cut", "-8,0:8,0", "--no-zoom")
    last, micron = sheets["density.png"][-1], 1e6 * units.length
    assert (last.get_xlabel(), last.get_title()) == ("x (µm)", "t = 2 ms")
    assert last.get_xlim() == pytest.approx((-8 * micron, 8 * micron))
    assert sheets["momentum_1.png"][0].get_xlim()[0] == pytest.approx(-4 * np.pi / micron)
    assert sheets["cut_0.png"][0].lines[0].get_ydata().max() == pytest.approx(1 / np.pi / micron**2)
    assert load(tmp_path).times[-1] == pytest.approx(0.2 * np.pi)
    assert "two points of 2" in cli("plot", tmp_path, "--cut", "z", status=2)
