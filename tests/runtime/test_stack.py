"""Each check of the stack runs in a new interpreter, since imports cannot be undone."""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from solutions import slow

import gpe_dolfinx
from gpe_dolfinx.runtime import stack
from gpe_dolfinx.runtime.errors import InputError

REQUIRE = "from gpe_dolfinx.runtime import stack; stack.require()"


def python(code, launcher=(), **variables):
    inherited = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    return subprocess.run(
        [*launcher, sys.executable, "-c", code],
        env=inherited | variables,
        capture_output=True,
        text=True,
        timeout=60,
    )


def refusal(preparation="pass", **variables):
    last_line = python(f"import sys; {preparation}; {REQUIRE}", **variables).stderr.splitlines()[-1]
    assert last_line.startswith("gpe_dolfinx.runtime.errors.InputError")
    return last_line


def test_importing_the_module_loads_no_mpi():
    done = python("import sys, gpe_dolfinx.runtime.stack; print('mpi4py' in sys.modules)")
    assert done.stdout == "False\n"


def test_any_import_order_works_afterwards_on_two_ranks():
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    done = python(f"{REQUIRE}; import dolfinx.fem.petsc, h5py", launcher=[mpirun, "-n", "2"])
    assert done.returncode == 0, done.stderr


def test_dolfinx_may_be_imported_first():
    done = python(f"import mpi4py.MPI, dolfinx.fem.petsc; {REQUIRE}")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["mpi4py", "petsc4py", "dolfinx"])
def test_an_absent_package_is_named(name):
    message = refusal(f"sys.modules[{name!r}] = None")
    assert name in message
    assert "make setup" in message


def test_an_old_dolfinx_is_refused(tmp_path):
    (tmp_path / "dolfinx.py").write_text("__version__ = '0.9.0'")
    message = refusal(f"sys.path.insert(0, {str(tmp_path)!r})")
    assert "dolfinx 0.9.0" in message
    assert "0.11 or newer" in message


@pytest.mark.parametrize(
    ("name", "too_old", "needed"), [("mpi4py", "3.1.6", "4.0"), ("petsc4py", "3.23.4", "3.23.5")]
)
def test_versions_that_lack_what_is_called_are_refused(name, too_old, needed):
    assert f"{needed} or newer" in refusal(f"import {name}; {name}.__version__ = {too_old!r}")


def test_mpich_is_told_to_yield_before_it_starts():
    code = "import gpe_dolfinx, os, sys; print(os.environ['MPIR_CVAR_ENABLE_HEAVY_YIELD'])"
    done = python(f"{code}; print('mpi4py.MPI' in sys.modules)", MPI_LOCALNRANKS="100000")
    assert done.stdout.split() == ["1", "False"]


def test_ranks_in_separate_user_namespaces_exchange_large_messages():
    unshare = ["unshare", "--user", "--map-current-user"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("user namespaces are not available")
    code = f"{REQUIRE}; from mpi4py import MPI; MPI.COMM_WORLD.allgather(bytes(10**7))"
    done = python(code, launcher=[Path(sys.executable).with_name("mpirun"), "-n", "2", *unshare])
    assert done.returncode == 0, done.stderr


POOL = """
import copy, multiprocessing, sys
from gpe_dolfinx import *

def solve(beta):
    return run(Case(Box((0, 1), 4, "periodic"), Equation(beta=beta), 1, 0.1, 2))

if __name__ == "__main__":
    with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
        results = pool.map(solve, [2, 4])
    print(*(round(r.summary["final"]["energy"] + r.diagnostics["mass"][-1]) for r in results))
    print(round(abs(copy.copy(solve(2)).evaluate([0.5])[0])))
    try:
        results[0].evaluate([0.5])
    except InputError as error:
        print(error)
"""


@pytest.mark.parametrize("method", [slow("spawn"), "fork"])
def test_results_come_back_from_a_pool_that_closes_quietly(tmp_path, method):
    (tmp_path / "pool.py").write_text(POOL)
    words = [sys.executable, tmp_path / "pool.py", method]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.stdout.startswith("2 3\n1\nThe final state stayed in the process")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("scalar", ["complex128", "float32"])
def test_other_petsc_scalars_are_refused(scalar):
    preparation = "import mpi4py.MPI, numpy, petsc4py.PETSc as PETSc"
    assert f"computes in {scalar}" in refusal(f"{preparation}; PETSc.ScalarType = numpy.{scalar}")


def test_a_clash_of_hdf5_libraries_says_what_to_import_first(tmp_path):
    (tmp_path / "h5py.py").write_text("raise ValueError('Not a datatype')")
    assert "`import h5py` before" in refusal(f"sys.path.insert(0, {str(tmp_path)!r})")


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_foreign_launcher_is_refused(variable):
    # Open MPI's launcher also sets PMIX_NAMESPACE, at which MPICH aborts.
    more = {"PMIX_NAMESPACE": "1"} if variable.startswith("OMPI") else {}
    assert "launcher does not belong" in refusal(**{variable: "4"}, **more)


def test_one_process_in_an_interactive_slurm_shell_is_accepted():
    assert python(REQUIRE, SLURM_STEP_NUM_TASKS="4", SLURM_PTY_PORT="1").returncode == 0


def test_a_missing_compiler_is_named(monkeypatch):
    stack.require_compiler.cache_clear()
    monkeypatch.setenv("CC", "no-such-cc -pthread")
    with pytest.raises(InputError, match="'no-such-cc' was not found"):
        stack.require_compiler()


def test_missing_python_headers_are_named(monkeypatch, tmp_path):
    stack.require_compiler.cache_clear()
    monkeypatch.setattr(sysconfig, "get_path", lambda name: tmp_path)
    with pytest.raises(InputError, match=r"Python\.h is missing"):
        stack.require_compiler()


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS takes one thread anyway")
@pytest.mark.parametrize(
    ("first_import", "variables", "threads"),
    [
        ("os", {}, 1),
        ("numpy", {}, 1),
        ("numpy", {"MKL_NUM_THREADS": "2"}, 1),
        ("numpy", {"OPENBLAS_NUM_THREADS": "2"}, 2),
        ("os", {"OMP_NUM_THREADS": "2"}, 2),
    ],
)
def test_blas_has_one_thread_unless_the_user_chose(first_import, variables, threads):
    done = python(
        f"import {first_import}; from gpe_dolfinx.runtime import stack; stack.limit_blas_threads();"
        "import numpy, threadpoolctl; print(threadpoolctl.threadpool_info()[0]['num_threads'])",
        **variables,
    )
    assert int(done.stdout) == threads


def test_versions_are_those_in_use():
    found = stack.versions()
    assert set(found) == {"gpe_dolfinx", "python", "dolfinx", "petsc", "mpi", "numpy", "numba"}
    assert found["gpe_dolfinx"] == gpe_dolfinx.__version__
    assert found["python"] == platform.python_version()
    assert found["dolfinx"] == sys.modules["dolfinx"].__version__
