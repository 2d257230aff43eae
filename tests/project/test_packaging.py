"""The distributions, the conda environment, the set-up script and the Slurm script."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

import gpe_dolfinx

ROOT = Path(__file__).parents[2]


def write_program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def bash(script, *arguments, **variables):
    return subprocess.run(
        ["bash", script, *arguments], env=os.environ | variables, capture_output=True, text=True
    )


def test_a_wheel_built_from_the_sdist_carries_every_case(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True)
    wheel = tmp_path / f"gpe_dolfinx-{gpe_dolfinx.__version__}-py3-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    cases = {f"gpe_dolfinx/cases/{path.name}" for path in ROOT.glob("cases/*.*")}
    assert cases | {"gpe_dolfinx/cases/mott.py", "gpe_dolfinx/runtime/stack.py"} <= names
    assert all(name.startswith("gpe_dolfinx") and not name.endswith(".pyc") for name in names)


def test_the_conda_environment_has_every_dependency():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.findall(r"- (?:python-)?([\w-]+)", (ROOT / "environment.yml").read_text())
    assert {re.match(r"[\w-]+", requirement)[0] for requirement in required} <= {
        name.removesuffix("-base") for name in listed
    }


class TestSetUp:
    @pytest.fixture
    def checkout(self, tmp_path):
        """A checkout with a Python that makes environments whose pip only logs its calls."""
        checkout = tmp_path / "a checkout"
        shutil.copytree(ROOT / "scripts", checkout / "scripts")
        (checkout / "pyproject.toml").write_text("first")
        write_program(
            checkout / "python",
            f"""case "$2" in
            venv) mkdir .venv/bin; cp "$0" .venv/bin/python; cp "$0" .venv/bin/pip;;
            pip) echo called >> .venv/pip.log; exit "${{PIP_STATUS:-0}}";;
            *) exec "{sys.executable}" "$@";;
            esac""",
        )
        return checkout

    def set_up(self, checkout, **variables):
        return bash(checkout / "scripts/setup.sh", PYTHON="./python", **variables)

    def installs_after_set_up(self, checkout):
        done = self.set_up(checkout)
        assert done.returncode == 0, done.stderr
        return (checkout / ".venv/pip.log").read_text().count("called")

    def test_installs_again_only_when_the_project_changes(self, checkout):
        assert self.installs_after_set_up(checkout) == 1
        assert self.installs_after_set_up(checkout) == 1
        (checkout / "pyproject.toml").write_text("second")
        assert self.set_up(checkout, PIP_STATUS="1").returncode == 1
        assert self.installs_after_set_up(checkout) == 3

    def test_starts_afresh_after_an_interruption_or_a_move(self, checkout):
        assert "pip failed" in self.set_up(checkout, PIP_STATUS="1").stderr
        assert self.installs_after_set_up(checkout) == 1
        (checkout / ".venv/old").touch()
        moved = checkout.rename(checkout.with_name("moved"))
        assert self.installs_after_set_up(moved) == 1
        assert not (moved / ".venv/old").exists()

    def test_says_what_is_missing(self, checkout):
        assert "'no-such-cc' is missing" in self.set_up(checkout, CC="no-such-cc").stderr
        write_program(checkout / "python", "exit 1")
        assert "3.12 or newer" in self.set_up(checkout).stderr


class TestSlurmJob:
    @pytest.fixture
    def submit(self, tmp_path):
        """Run the job, with an srun that leaves the given summary. Returns its status and calls."""
        log, output, programs = tmp_path / "log", tmp_path / "my run", tmp_path / "bin"
        output.mkdir()
        write_program(programs / "scontrol", f'echo scontrol "$@" >> "{log}"')
        write_program(programs / "python3", f'exec "{sys.executable}" "$@"')
        write_program(programs / "apptainer", 'shift 2; exec "$@"')

        def submit(status, steps_done=5, ending="", **variables):
            summary = json.dumps({"status": status, "steps_done": steps_done})
            write_program(
                programs / "srun",
                f"""echo "$@" > "{log}"; echo '{summary}' > "{output}/summary.json"; {ending}""",
            )
            variables |= {"PATH": f"{programs}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
            done = bash(ROOT / "docker/job.slurm", "mott", output, "--cells", "9", **variables)
            return done.returncode, log.read_text().splitlines()

        return submit

    def test_requeues_until_the_run_is_complete(self, submit):
        for steps_done in (0, 5):
            exit_status, (srun, *later) = submit("stopped", steps_done)
            assert (exit_status, later) == (0, ["scontrol requeue 7"])
        assert re.search("python3 -m gpe_dolfinx mott --output .*my run --resume --cells 9$", srun)
        assert submit("completed", 9) == (0, [srun])

    def test_runs_in_an_image(self, submit):
        _, (srun, scontrol) = submit("stopped", GPE_IMAGE="gpe.sif")
        assert "apptainer exec gpe.sif python3 -m gpe_dolfinx" in srun
        assert scontrol == "scontrol requeue 7"

    @pytest.mark.parametrize(
        ("steps_done", "ending", "expected"),
        [(5, "", 1), (9, "exit 2", 2), (9, "kill -TERM $PPID", 143)],
        ids=["no progress", "failed", "cancelled"],
    )
    def test_does_not_requeue(self, submit, steps_done, ending, expected):
        submit("stopped", 5)
        exit_status, calls = submit("stopped", steps_done, ending)
        assert (exit_status, len(calls)) == (expected, 1)
