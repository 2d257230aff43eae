"""Running a test file as a script on several ranks, and reading what it reports."""

import json
import subprocess

from mpi4py import MPI

from launch import command


def run_on_ranks(ranks, script, *arguments, timeout=240):
    """What the script passes to `report`, by way of JSON."""
    words = command(*arguments, ranks=ranks, program=[script])
    done = subprocess.run(words, stdout=subprocess.PIPE, timeout=timeout, check=True)
    return json.loads(done.stdout)


def report(value):
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(value))
