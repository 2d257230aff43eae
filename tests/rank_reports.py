"""Running a test file as a script on several ranks, and reading what it reports."""

import json
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI


def run_on_ranks(ranks, script, *arguments):
    """What the script passes to `report`, by way of JSON."""
    mpirun = Path(sys.executable).parent / "mpirun"
    command = [mpirun, "-n", str(ranks), sys.executable, script, *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, timeout=120, check=True)
    return json.loads(done.stdout)


def report(value):
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(value))
