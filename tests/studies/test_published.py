"""The long checks: the published experiments, as `make reproduce` runs them."""

import pytest

from benchmarks import reproduce


@pytest.mark.slow
@pytest.mark.parametrize("name", reproduce.EXPERIMENTS)
def test_an_experiment_bears_out_the_paper(name, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "FOLDER", tmp_path)
    report = reproduce.EXPERIMENTS[name]()
    assert "DIFFERS" not in report and "DOES NOT HOLD" not in report, report
