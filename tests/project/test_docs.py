"""The Python in the manual runs, and its links lead somewhere."""

import re

import pytest
from launch import ROOT

from gpe_dolfinx import Case, run
from gpe_dolfinx.cli.case_files import adjust

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
        case = names.get("case") if re.search(r"^(def )?case\b", block, re.MULTILINE) else None
        if isinstance(case := case() if callable(case) else case, Case) and case.steps:
            short = adjust(case, end_time=2 * case.end_time / case.steps)
            assert run(short).summary["steps_done"] == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
