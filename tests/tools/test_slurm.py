"""docker/job.slurm under a real Slurm of one node, on the loopback (Debian: slurm-wlm)."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, summary

from gpe_dolfinx import load

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))),
        reason="needs root, Slurm and MUNGE",
    ),
]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# It takes far longer than the first allocation, but no time in the second.
CASE = """
import os, time
from gpe_dolfinx import *

def trap(x, t):
    time.sleep(0 if os.environ.get("SLURM_RESTART_COUNT") else 0.1)
    return x[0] ** 2 / 2

shifted = GroundState(Equation(potential=lambda x: (x[0] - 1) ** 2 / 2))
case = Case(Box((-9, 9), 60), Equation(potential=trap), shifted, 3, 3000, degree=3)
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, timeout=60).stdout


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    ports = free_port(), free_port()
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munge = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
    with ExitStack() as daemons:
        for words in (["munged", "-F", "-f", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemons.callback(daemons.enter_context(subprocess.Popen(words)).terminate)
            wait_for((folder / "munge.socket").exists, 10)
        wait_for(lambda: "idle" in slurm("sinfo"), 60)
        yield
        slurm("scancel", "--partition=all")


def test_the_timed_signal_checkpoints_and_the_job_requeues_itself(cluster, tmp_path):
    (tmp_path / "case.py").write_text(CASE)
    log, output = tmp_path / "log", tmp_path / "run"
    # The script's own signal comes ten minutes before the limit, give or take one.
    options = ("--parsable", "--ntasks=2", "--time=12", f"--output={log}")
    job = slurm("sbatch", *options, ROOT / "docker/job.slurm", tmp_path / "case.py", output).strip()
    wait_for(
        lambda: re.search("JobState=(COMPLETED|FAILED)", slurm("scontrol", "show", "job", job)), 420
    )
    assert re.search(r"Stopped by a signal.*Resuming from step [1-9]", log.read_text(), re.DOTALL)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    assert (summary(output)["status"], summary(output)["ranks"]) == ("completed", 2)
    table = load(output).diagnostics
    assert table["mean_x"] == pytest.approx(np.cos(table["time"]), abs=1e-5)
