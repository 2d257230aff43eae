"""Imports run one way."""

import re

from launch import ROOT

LAYERS = [
    {"model"},
    {"discretisation"},
    {"solvers"},
    {"schemes", "ground_state", "spectral"},
    {"output"},
    {"plots"},
    {"simulation"},
    {"cli"},
]


def test_a_package_imports_only_from_those_below_it():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    package = ROOT / "gpe_dolfinx"
    upward = [
        (str(path.relative_to(package)), imported)
        for path in package.rglob("*.py")
        if not path.parent.joinpath("__main__.py").exists() or not path.name.startswith("__")
        for imported in re.findall(r"from gpe_dolfinx\.(\w+)", path.read_text())
        if imported != (own := path.relative_to(package).parts[0])
        and imported in height
        and height[imported] >= height.get(own, -1)
    ]
    assert upward == []
