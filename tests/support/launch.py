"""Running the command line as a user does."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SMALL = Path(__file__).with_name("small_case.py")


def command(*words, ranks=1, program=("-m", "gpe_dolfinx")):
    launcher = [Path(sys.executable).parent / "mpirun", "-n", ranks] if ranks > 1 else []
    return list(map(str, [*launcher, sys.executable, *program, *words]))


def launch(*words, ranks=1, status=0, timeout=240, **options):
    """All that it printed."""
    done = subprocess.run(
        command(*words, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def summary(folder):
    def refuse(word):
        raise AssertionError(f"{word} is not strict JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)
