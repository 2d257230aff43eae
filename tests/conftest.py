import gc
import logging
import os
from pathlib import Path

import pytest

from gpe_dolfinx.runtime import stack

# For the test files that are also launched as scripts.
_PATHS = [str(Path(__file__).with_name("support")), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))

stack.require()  # h5py must be loaded before DOLFINx's PETSc module


def pytest_runtest_setup():
    """What the compilers keep makes each search for cycles slow, so later ones pass it over."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def without_closing_picture(request, monkeypatch):
    """It takes longer than most runs here. Launched runs, and tests marked so, still draw it."""
    from gpe_dolfinx.simulation.recorder import FolderRecorder

    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(FolderRecorder, "draw", lambda _: None)


@pytest.fixture
def cli(capsys):
    """The command line in this process, which is quicker than launching it."""
    from petsc4py import PETSc

    from gpe_dolfinx.cli.main import main

    def forget_options():
        for name in set(PETSc.Options().getAll()) - usual_options:
            PETSc.Options().delValue(name)

    def call(*words, status=0):
        returned = main(list(map(str, words)))
        forget_options()
        printed = "".join(capsys.readouterr())
        assert returned == status, printed
        return printed

    usual_options = set(PETSc.Options().getAll())
    yield call
    log = logging.getLogger("gpe_dolfinx")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)
