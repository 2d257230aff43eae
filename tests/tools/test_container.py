"""The Dockerfile, built on a stand-in for the DOLFINx image (Debian: buildah, mmdebstrap).

The stand-in is Debian with this Python and the DOLFINx wheel in /dolfinx-env.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from launch import ROOT, summary

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        os.geteuid() or not (shutil.which("buildah") and shutil.which("mmdebstrap")),
        reason="needs root, buildah and mmdebstrap",
    ),
    pytest.mark.skipif(sys.base_prefix == "/usr", reason="needs a Python that can be copied"),
]

PACKAGES = "ca-certificates,gcc,libc6-dev,libbz2-1.0,libffi8,libreadline8,libsqlite3-0,libexpat1"
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
STAND_IN = """
FROM scratch
ADD debian.tar /
COPY python /opt/python
COPY certificates /opt/certificates
ENV PATH=/dolfinx-env/bin:/usr/sbin:/usr/bin PIP_CERT=/opt/certificates
RUN echo /opt/python/lib > /etc/ld.so.conf.d/python.conf && ldconfig \\
    && /opt/python/bin/python3 -m venv /dolfinx-env \\
    && pip install --quiet --no-cache-dir 'dolfinx-solver-real>=0.11,<0.12'
"""
ISOLATION = ("--isolation", "chroot", "--ulimit", "nofile=1024:1024")


@pytest.fixture
def buildah(tmp_path):
    def call(*words):
        storage = ("--root", tmp_path / "storage", "--runroot", tmp_path / "state")
        done = subprocess.run(["buildah", *storage, *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    yield call
    call("rm", "--all")
    call("rmi", "--all")


def build_stand_in(buildah, folder):
    folder.mkdir()
    sources = [*Path("/etc/apt").glob("sources.list"), *Path("/etc/apt").glob("*/debian.sources")]
    bootstrap = ["mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}", ""]
    subprocess.run([*bootstrap, folder / "debian.tar", *sources], check=True)
    unneeded = shutil.ignore_patterns("site-packages", "test", "__pycache__")
    shutil.copytree(sys.base_prefix, folder / "python", symlinks=True, ignore=unneeded)
    shutil.copy(CERTIFICATES, folder / "certificates")
    (folder / "Containerfile").write_text(STAND_IN)
    buildah("bud", *ISOLATION, "--tag", "stand-in", folder)


def test_the_main_job_runs_in_the_image_as_the_ordinary_user(buildah, tmp_path):
    build_stand_in(buildah, tmp_path / "base")
    recipe = ("--file", ROOT / "docker/Dockerfile", "--build-arg", "BASE=localhost/stand-in")
    buildah("bud", *ISOLATION, "--pull-never", *recipe, "--tag", "gpe", ROOT)
    buildah("from", *ISOLATION, "--pull-never", "--name", "job", "localhost/gpe")
    (data := tmp_path / "data").mkdir()
    data.chmod(0o777)

    def inside(command, *options):
        volume = ("--volume", f"{data}:/data")
        return buildah("run", *ISOLATION[:2], *volume, *options, "job", "--", "sh", "-c", command)

    assert inside("id -u") == "10001\n"
    printed = inside("mpirun -n 2 gpe-dolfinx mott --cells 400 --steps 32")
    assert "Completed at step 32" in printed
    result = summary(data / "results/mott")
    assert (result["ranks"], result["mass_drift"] < 1e-9) == (2, True)
    assert (data / "results/mott/density.png").stat().st_uid == 10001

    # Forms, kernels and pictures in 3D, with no home to write to.
    job = "gpe-dolfinx trap_3d --cells 6 --degree 2 --steps 2 --end-time 0.01 --solver assembled"
    printed = inside(f"{job} && gpe-dolfinx plot results/trap_3d", "--env", "HOME=/usr")
    assert "isosurfaces.png" in printed
    assert "not a writable" not in printed
