"""Curved cells, against the eigenfunctions of the disk and the ball."""

from dataclasses import replace

from mpi4py import MPI

import meshes
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx.cpp.io import perm_vtk
from scipy.special import j0, j1, jn_zeros
from solutions import slow, with_scheme

from gpe_dolfinx import Case, Equation, GroundState, InputError, MeshFile, SavedState, load, run

WORLD, ZERO = MPI.COMM_WORLD, jn_zeros(0, 1)[0]
ENERGIES = {2: ZERO**2 / 2, 3: np.pi**2 / 2}
ANGLES = np.linspace(0, 6, 50)
CIRCLE = np.array([np.cos(ANGLES), np.sin(ANGLES)])


def energy_error(domain, degree):
    found = run(Case(domain, Equation(), GroundState(), degree=degree)).summary
    return abs(found["ground_state"]["energy"] / ENERGIES[found["dim"]] - 1)


def bessel(x, t=0):
    return j0(ZERO * np.hypot(*x)) / np.sqrt(np.pi) / j1(ZERO) * np.exp(-1j * ENERGIES[2] * t)


def stirred(domain, **more):
    equation = Equation(potential=lambda x: x[0], beta=5, omega=0.3)
    start = lambda x: (1 - (x**2).sum(0)) * np.exp(2j * x[1])  # noqa: E731
    return Case(domain, equation, start, 0.02, 4, **{"degree": 2} | more)


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    return MeshFile(meshes.disk(tmp_path_factory.mktemp("disk") / "disk.msh", 0.4, ElementOrder=3))


@pytest.mark.parametrize(("degree", "counts"), [(2, (32, 64)), (3, (16, 32))])
def test_the_energy_of_the_disk_converges_at_twice_the_degree(degree, counts):
    coarse, fine = (energy_error(meshes.mapped_ball(WORLD, n, degree), degree) for n in counts)
    assert np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.5)


@pytest.mark.parametrize(("order", "size"), [(2, 0.024), (3, 0.06), (4, 0.2)])
def test_gmsh_disks_reach_eight_digits(tmp_path, order, size):
    path = meshes.disk(tmp_path / "disk.msh", size, ElementOrder=order)
    assert energy_error(MeshFile(path), order) < 1e-8


@pytest.mark.parametrize(
    ("order", "bound"), [(2, 2e-2), slow(3, 1e-3), pytest.param(4, 5e-5, marks=pytest.mark.slow)]
)
def test_gmsh_balls(tmp_path, order, bound):
    path = meshes.ball(tmp_path / "ball.msh", 0.5, ElementOrder=order, MshFileVersion=2.2)
    assert energy_error(MeshFile(path), order) < bound


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", [2, 3, 4])
def test_xdmf_holds_the_same_mesh(tmp_path, dim, order):
    mesh, path = (
        meshes.mapped_ball(WORLD, 2, order, dim, "equispaced", bend=0),
        tmp_path / "mesh.xdmf",
    )
    x = mesh.geometry.x
    x[:, :dim] += 0.1 * np.sin(2 * x[:, :dim][:, ::-1] + 1)
    if order < 4:
        with io.XDMFFile(WORLD, path, "w") as file:
            file.write_mesh(mesh)
    else:  # which DOLFINx does not write
        cells = mesh.geometry.dofmaps[0]
        cells = cells[:, np.argsort(perm_vtk(mesh.topology.cell_type, cells.shape[1]))]
        item = '<DataItem Dimensions="{} {}" Format="XML" {}>{}</DataItem>'.format
        nodes = item(*cells.shape, 'NumberType="Int"', " ".join(map(str, cells.ravel())))
        points = item(*x.shape, 'Precision="8"', " ".join(map(str, x.ravel())))
        path.write_text(
            f'<Xdmf><Domain><Grid><Topology TopologyType="{mesh.topology.cell_name()}_'
            f'{cells.shape[1]}">{nodes}</Topology><Geometry>{points}</Geometry></Grid></Domain></Xdmf>'
        )
    ours = energy_error(MeshFile(tmp_path / "mesh.xdmf"), 2)
    assert ours == pytest.approx(energy_error(mesh, 2), abs=1e-9)


def test_meshio_converts_a_curved_mesh(tmp_path):
    path = meshes.ball(tmp_path / "ball.msh", 0.6, ElementOrder=2)
    read = meshio.read(path)
    meshio.write_points_cells(path.with_suffix(".xdmf"), read.points, read.cells[-1:])
    errors = [energy_error(MeshFile(each), 2) for each in (path, path.with_suffix(".xdmf"))]
    assert errors[0] == pytest.approx(errors[1], abs=1e-9)


@pytest.mark.parametrize(
    "scheme", ["cn", "re", "im", "lcn", "two-step", pytest.param("gauss4", marks=pytest.mark.slow)]
)
def test_schemes_conserve_and_agree_with_the_assembled_solver(disk, scheme):
    case = with_scheme(stirred(disk), scheme)
    tuned = run(case)
    assert tuned.summary["mass_drift"] < 1e-10
    if scheme in ("cn", "re"):
        assert np.ptp(tuned.diagnostics["conserved_energy"]) < 1e-9
    if scheme in ("cn", "re", "gauss4"):
        theirs = run(case, solver="assembled").evaluate(0.97 * CIRCLE)
        assert tuned.evaluate(0.97 * CIRCLE) == pytest.approx(theirs, abs=1e-9)


def test_evaluate_errors_and_snapshots_follow_the_curved_wall(disk, tmp_path):
    case = Case(disk, Equation(), bessel, 0.1, 4, scheme="gauss4", degree=4, exact=bessel)
    result = run(case, output=tmp_path)
    assert result.summary["errors"]["l2"] < 1e-4
    # These points lie outside the polygon of the vertices.
    assert result.evaluate(0.999 * CIRCLE) == pytest.approx(bessel(0.999 * CIRCLE, 0.1), abs=1e-4)
    assert np.isnan(result.evaluate(1.001 * CIRCLE)).all()
    snapshot = load(tmp_path).snapshot()
    assert snapshot["density"] == pytest.approx(abs(bessel(snapshot.points.T[:2])) ** 2, abs=1e-4)
    again = run(replace(case, initial=SavedState(tmp_path), degree=3, end_time=0, steps=0))
    assert again.evaluate(0.99 * CIRCLE) == pytest.approx(bessel(0.99 * CIRCLE, 0.1), abs=2e-4)


def test_a_cell_that_is_inside_out_is_refused_with_its_place(tmp_path):
    points = np.array([[0, 0], [2, 0], [0, 2], [1, 0], [0.2, 0.2], [0, 1]]) + np.array([10, 20])
    meshio.write_points_cells(tmp_path / "fold.xdmf", points, {"triangle6": [range(6)]})
    with pytest.raises(InputError, match=r"fold\.xdmf.*inside out.*\(1[012][\d.]*, 2[012]"):
        energy_error(MeshFile(tmp_path / "fold.xdmf"), 2)
