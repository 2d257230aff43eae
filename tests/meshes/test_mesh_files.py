"""Reading Gmsh and XDMF meshes, and refusing those that cannot be used."""

import codecs
import json
import re
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import meshes
import meshio
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dolfinx_mesh
from rank_reports import report, run_on_ranks

from gpe_dolfinx.meshes.files import check_mesh, read_mesh
from gpe_dolfinx.runtime.errors import InputError

SELF = MPI.COMM_SELF
RING = Path(__file__).parents[2] / "cases" / "ring.msh"
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.fixture(
    params=[(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)],
    ids=["2.2-text", "2.2-binary", "4.1-text", "4.1-binary"],
)
def msh_format(request):
    return dict(zip(["MshFileVersion", "Binary"], request.param, strict=True))


def corners(mesh):
    return mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]


def volume(mesh):
    edges = corners(mesh)[:, 1:] - corners(mesh)[:, :1]
    return np.abs(np.linalg.det(edges)).sum() / [1, 2, 6][mesh.topology.dim - 1]


def midpoints(mesh, facets):
    return dolfinx_mesh.compute_midpoints(mesh, mesh.topology.dim - 1, facets)


def wall_radii(path, boundary):
    """The distances from the origin, to the nearest whole number, at which there are walls."""
    return set(np.rint(np.linalg.norm(midpoints(*read_mesh(SELF, path, boundary)), axis=1)))


def square(path, build=None, size=0.25, **options):
    """The unit square. Its sides are the curves 1 to 4, anticlockwise from the bottom."""
    with meshes.meshed(path, size, **options) as occ:
        occ.addRectangle(0, 0, 0, 1, 1)
        if build:
            build(occ)
    return path


def baffle(occ, embed=True):
    line = occ.addLine(occ.addPoint(0.125, 0.5, 0), occ.addPoint(0.875, 0.5, 0))
    meshes.add_group(1, [line], 1, "baffle")
    meshes.add_group(1, [1, 2, 3, 4], 2, "sides")
    meshes.add_group(2, [1], 3)
    if embed:
        gmsh.model.mesh.embed(1, [line], 2, 1)


def written(path, cells, points=SQUARE):
    meshio.write_points_cells(path, np.array(points, dtype=float), cells)
    return path


def with_bytes(path, data):
    path.write_bytes(data)
    return path


def test_conditions_follow_the_groups(tmp_path, msh_format):
    path = meshes.ring(tmp_path / "ring.msh", **msh_format)
    assert wall_radii(path, "dirichlet") == {1, 2}
    assert wall_radii(path, "neumann") == set()
    assert wall_radii(path, {"inner": "neumann"}) == {2}
    assert wall_radii(path, {2: "neumann", "inner": "dirichlet"}) == {1}


def test_disk_without_groups_is_flat_and_has_no_unused_nodes(tmp_path, msh_format):
    with meshes.meshed(tmp_path / "disk.msh", 0.2, **msh_format) as occ:
        occ.addPoint(5, 5, 5)
        occ.addDisk(0, 0, 3, 1, 1)
    mesh, walls = read_mesh(SELF, tmp_path / "disk.msh", "dirichlet")
    assert mesh.geometry.dim == 2
    assert volume(mesh) == pytest.approx(np.pi, rel=0.01)
    assert mesh.geometry.input_global_indices.max() == len(mesh.geometry.x) - 1
    assert len(walls) == 32


def test_ball(tmp_path, msh_format):
    path = meshes.ball(tmp_path / "ball.msh", **msh_format)
    mesh, walls = read_mesh(SELF, path, {"sphere": "neumann"})
    assert volume(mesh) == pytest.approx(4 * np.pi / 3, rel=0.07)
    assert len(walls) == 0
    assert wall_radii(path, "dirichlet") == {1}


def test_refined_mesh(tmp_path):
    path = meshes.refined_disk(tmp_path / "disk.msh", fine=0.01)
    mesh, _ = read_mesh(SELF, path, "dirichlet")
    sizes = np.ptp(corners(mesh), axis=1).max(axis=1)
    assert sizes.max() > 10 * sizes.min()
    assert volume(mesh) == pytest.approx(np.pi, rel=0.02)


def test_interval(tmp_path):
    with meshes.meshed(tmp_path / "line.msh", 0.1, dim=1) as occ:
        meshes.add_group(1, [occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(3, 0, 0))], 1)
        meshes.add_group(0, [1], 2, "left")
    assert wall_radii(tmp_path / "line.msh", {"left": "neumann"}) == {3}


def test_elements_in_two_groups(tmp_path, msh_format):
    def build(occ):
        for dim, entities, number in [(2, [1], 1), (2, [1], 2), (1, [1, 2], 1), (1, [2, 3], 7)]:
            meshes.add_group(dim, entities, number)

    path = square(tmp_path / "square.msh", build, **msh_format)
    mesh, walls = read_mesh(SELF, path, {7: "neumann"})
    assert volume(mesh) == pytest.approx(1)
    assert len(walls) == 8
    assert len(read_mesh(SELF, path, {1: "dirichlet", 7: "neumann"})[1]) == 12


@pytest.mark.parametrize("binary", [0, 1])
def test_groups_on_some_entities_and_sparse_node_numbers(tmp_path, binary):
    path = square(
        tmp_path / "square.msh",
        lambda occ: meshes.add_group(1, [4], 5, "left side"),
        SaveAll=1,
        FirstNodeTag=1000,
        Binary=binary,
    )
    mesh, walls = read_mesh(SELF, path, {"left side": "neumann"})
    assert len(walls) == 12
    assert midpoints(mesh, walls)[:, 0].min() > 0


def test_interior_group_is_a_thin_wall(tmp_path):
    path = square(tmp_path / "square.msh", baffle)
    mesh, walls = read_mesh(SELF, path, {"baffle": "dirichlet", "sides": "neumann"})
    assert midpoints(mesh, walls)[:, 1] == pytest.approx([0.5] * 3)
    assert len(read_mesh(SELF, path, "dirichlet")[1]) == 16
    with pytest.raises(InputError, match="'baffle' lies inside"):
        read_mesh(SELF, path, {"baffle": "neumann"})
    loose = square(tmp_path / "loose.msh", lambda occ: baffle(occ, embed=False))
    with pytest.raises(InputError, match="not sides of the mesh's cells"):
        read_mesh(SELF, loose, {"baffle": "dirichlet"})


@pytest.mark.parametrize(
    ("group", "message"),
    [("iner", "Did you mean 'inner'"), (9, "Unknown boundary group 9"), ("ring", "dimension 2")],
)
def test_wrong_group(group, message):
    with pytest.raises(InputError, match=message):
        read_mesh(SELF, RING, {group: "neumann"})


def test_bundled_ring():
    assert wall_radii(RING, {"inner": "neumann"}) == {6}
    assert wall_radii(RING, {"outer": "neumann"}) == {2}


@pytest.mark.parametrize("dim", [2, 3])
def test_second_order_cells_with_straight_sides(tmp_path, dim):
    with meshes.meshed(tmp_path / "box.msh", 0.5, dim=dim, ElementOrder=2) as occ:
        (occ.addRectangle if dim == 2 else occ.addBox)(0, 0, 0, *[1] * dim)
    mesh, _ = read_mesh(SELF, tmp_path / "box.msh", "dirichlet")
    assert volume(mesh) == pytest.approx(1)
    check_mesh(mesh)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \n\n").rstrip().encode(),
        lambda text: text.replace('"ring"', '"anneau é"').encode("cp1252"),
    ],
    ids=["windows", "utf-16", "blanks", "code-page"],
)
def test_text_as_editors_save_it(tmp_path, version, resave):
    text = meshes.ring(tmp_path / "ring.msh", MshFileVersion=version).read_text()
    assert wall_radii(with_bytes(tmp_path / "RING.MSH", resave(text)), {"inner": "neumann"}) == {2}


@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_xdmf_from_dolfinx(tmp_path, encoding):
    mesh, inner = read_mesh(SELF, meshes.ring(tmp_path / "ring.msh"), {"outer": "neumann"})
    mesh.name = "any name"
    cells = np.arange(len(corners(mesh)), dtype=np.int32)
    with io.XDMFFile(SELF, tmp_path / "ring.xdmf", "w", encoding) as file:
        file.write_mesh(mesh)
        for dim, entities in [(2, cells), (1, inner)]:
            tags = dolfinx_mesh.meshtags(mesh, dim, entities, 4)
            tags.name = f"tags {dim}"
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(fem.Function(fem.functionspace(mesh, ("DG", 0))))
    assert wall_radii(tmp_path / "ring.xdmf", {4: "neumann"}) == {2}
    assert volume(read_mesh(SELF, tmp_path / "ring.xdmf", {})[0]) == pytest.approx(volume(mesh))


@pytest.mark.parametrize("storage", ["HDF", "XML"])
@pytest.mark.parametrize(("generate", "radii"), [(meshes.ring, {2}), (meshes.ball, set())])
def test_xdmf_from_meshio(tmp_path, storage, generate, radii):
    converted = meshio.gmsh.read(generate(tmp_path / "mesh.msh"))
    converted.write(tmp_path / "mesh.xdmf", data_format=storage)
    assert wall_radii(tmp_path / "mesh.xdmf", {1: "neumann"}) == radii


def surface_of_a_ball(path):
    with meshes.meshed(path, 0.5) as occ:
        occ.addSphere(0, 0, 0, 1)
    return path


def only_sides(sides):
    return lambda path: square(path, lambda occ: meshes.add_group(1, sides, 1))


def edited(change):
    def make(path):
        text = written(path.with_suffix(".xdmf"), {"triangle": HALVES})
        meshio.gmsh.write(path, meshio.read(text), fmt_version="2.2", binary=False)
        return with_bytes(path, change(path.read_bytes()))

    return make


def with_h5(change):
    def make(path):
        change(written(path, {"triangle": HALVES}).with_suffix(".h5"))
        return path

    return make


@pytest.mark.parametrize(
    ("suffix", "make", "cause"),
    [
        (".msh", lambda path: path, "no such file"),
        (".msh", lambda path: path.parent, "folder"),
        (".msh", lambda path: with_bytes(path, b""), "empty"),
        (".msh", lambda path: with_bytes(path, bytes(range(256))), "not a Gmsh mesh"),
        (".geo", lambda path: with_bytes(path, b"Point(1) = {0, 0, 0};"), "Mesh a .geo script"),
        (".msh", lambda path: square(path, RecombineAll=1), "quadrilateral"),
        (".msh", lambda path: meshes.ball(path, SubdivisionAlgorithm=2), "hexahedron"),
        (".msh", lambda path: meshes.disk(path, MshFileVersion=4.0), "format 4"),
        (".msh", lambda path: meshes.disk(path, SaveParametric=1), "parametric"),
        (".msh", surface_of_a_ball, "surface in 3D"),
        (".msh", only_sides([1, 2, 3, 4]), "only boundary elements"),
        (".msh", only_sides([1]), "only boundary elements"),
        (".msh", edited(lambda data: data.replace(b"\n2 1.0", b"\n9 1.0")), "node that is not"),
        (".msh", edited(lambda data: data.replace(b"\n2 1.0", b"\n2 one")), "damaged"),
        (".xdmf", lambda path: with_bytes(path, b"<Xdmf><Domain>"), "truncated"),
        (".xdmf", lambda path: with_bytes(path, b"<html/>"), "no Grid"),
        (".xdmf", with_h5(Path.unlink), r"bad\.h5 is missing"),
        (".xdmf", with_h5(lambda h5: with_bytes(h5, h5.read_bytes()[:900])), r"h5 is damaged"),
        (".xdmf", lambda path: written(path, {"triangle": HALVES, "quad": [range(4)]}), "mixed"),
        (".xdmf", lambda path: written(path, {"triangle": [[0, 1, 1]]}), "degenerate"),
        (".xdmf", lambda path: written(path, {"triangle": [*HALVES, [0, 1, 3]]}), "overlap"),
        (".xdmf", lambda path: written(path, {"line": [[0, 1]]}, [[0, 0], [np.nan, 0]]), "finite"),
    ],
)
def test_unusable_file(tmp_path, capfd, suffix, make, cause):
    path = make(tmp_path / f"bad{suffix}")
    capfd.readouterr()
    with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{cause}"):
        read_mesh(SELF, path, "dirichlet")
    assert capfd.readouterr() == ("", "")


def two_parts(path, add, dim=2, size=0.2):
    """The unit interval, square or cube, and another part that is not joined to it."""
    with meshes.meshed(path, size, dim=dim) as occ:
        if dim == 1:
            occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
        else:
            (occ.addRectangle if dim == 2 else occ.addBox)(0, 0, 0, *[1] * dim)
        add(occ)
    return path


@pytest.mark.parametrize(
    ("dim", "add"),
    [
        (1, lambda occ: occ.addLine(occ.addPoint(0.9, 0, 0), occ.addPoint(2, 0, 0))),
        (2, lambda occ: occ.addDisk(1, 0.5, 0, 0.3, 0.3)),
        (2, lambda occ: occ.addDisk(0.5, 0.5, 0, 0.02, 0.02)),
        (2, lambda occ: occ.addRectangle(0, 0, 0, 1, 1)),
        (2, lambda occ: occ.addRectangle(0.995, 0, 0, 1, 1)),
        (2, lambda occ: occ.addRectangle(0.99, 0.99, 0, 1, 1)),
        (3, lambda occ: occ.addSphere(1, 0.5, 0.5, 0.3)),
        (3, lambda occ: occ.addBox(0.4, 0.4, 0.4, 0.2, 0.2, 0.2)),
    ],
)
def test_parts_that_overlap_are_refused(tmp_path, dim, add):
    with pytest.raises(InputError, match=r"overlap near .*BooleanUnion"):
        read_mesh(SELF, two_parts(tmp_path / "parts.msh", add, dim), "dirichlet")


@pytest.mark.parametrize(
    ("dim", "add", "touch"),
    [
        (1, lambda occ: occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0)), True),
        (2, lambda occ: occ.addRectangle(1, 0, 0, 1, 1), True),
        (2, lambda occ: occ.addRectangle(1, 0.33, 0, 1, 0.27), True),
        (3, lambda occ: occ.addBox(0.1, 0.2, 1, 0.5, 0.5, 0.5), True),
        (2, lambda occ: occ.addRectangle(1.01, 0, 0, 1, 1), False),
        (2, lambda occ: occ.fragment([(2, 1)], [(2, occ.addDisk(1, 0.5, 0, 0.3, 0.3))]), False),
        (3, lambda occ: occ.fuse([(3, 1)], [(3, occ.addSphere(1, 0.5, 0.5, 0.3))]), False),
    ],
)
def test_parts_that_touch_without_sharing_nodes_are_warned_of(tmp_path, caplog, dim, add, touch):
    read_mesh(SELF, two_parts(tmp_path / "parts.msh", add, dim), "dirichlet")
    assert ("touch without sharing" in caplog.text) == touch


@pytest.mark.parametrize("binary", [0, 1])
def test_format_2_with_save_all_or_save_topology(tmp_path, binary):
    path, options = tmp_path / "ring.msh", {"MshFileVersion": 2.2, "Binary": binary}
    assert wall_radii(meshes.ring(path, SaveTopology=1, **options), {"inner": "neumann"}) == {2}
    assert wall_radii(meshes.ring(path, SaveAll=1, **options), "dirichlet") == {1, 2}
    for group in ("inner", 1):
        with pytest.raises(InputError, match=r"loses the groups with Mesh\.SaveAll"):
            read_mesh(SELF, path, {group: "neumann"})


def test_truncated_file(tmp_path, msh_format):
    data = meshes.ring(tmp_path / "ring.msh", **msh_format).read_bytes()
    for length in np.linspace(30, len(data) - 5, 20, dtype=int):
        with pytest.raises(InputError, match="truncated"):
            read_mesh(SELF, with_bytes(tmp_path / "cut.msh", data[:length]), "dirichlet")


def test_a_script_is_not_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n'.encode()
    with pytest.raises(InputError, match="not a Gmsh mesh"):
        read_mesh(SELF, with_bytes(tmp_path / "script.msh", script), "dirichlet")
    assert not (tmp_path / "ran").exists()


def one_triangle(points, order=1):
    points = np.array(points, dtype=float)
    element = basix.ufl.element("Lagrange", "triangle", order, shape=(points.shape[1],))
    return dolfinx_mesh.create_mesh(SELF, np.arange(len(points))[None], element, points)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: dolfinx_mesh.create_unit_cube(SELF, 1, 1, 1, dolfinx_mesh.CellType.hexahedron),
            "hexahedron",
        ),
        (lambda: dolfinx_mesh.create_unit_square(SELF, 2, 2, dtype=np.float32), "float32"),
        (lambda: one_triangle(SQUARE[:3]), "2D cells lie in 3D"),
        (lambda: one_triangle([[0, 0], [1, 1], [2, 2]]), r"degenerate.*\(1, 1\)"),
        (
            lambda: one_triangle([[0, 0], [2, 0], [0, 2], [0.2, 0.2], [0, 1], [1, 0]], 2),
            r"near \(.*inside out|inside out.*\(",
        ),
    ],
)
def test_unusable_dolfinx_mesh(make, cause):
    with pytest.raises(InputError, match=cause):
        check_mesh(make())


def describe_on_all_ranks(folder):
    """What must not depend on the number of ranks, for each file in the folder."""
    comm, described = MPI.COMM_WORLD, {}
    for path in sorted([*folder.glob("*.msh"), *folder.glob("*.xdmf")]):
        boundary = {1: "dirichlet", 2: "neumann"} if path.stem == "baffle" else "dirichlet"
        try:
            mesh, walls = read_mesh(comm, path, boundary)
        except InputError as error:
            described[path.stem] = sorted(set(comm.allgather(str(error))))
            continue
        check_mesh(mesh)
        cells = zip(mesh.topology.original_cell_index.tolist(), corners(mesh).tolist(), strict=True)
        places = comm.allreduce(midpoints(mesh, walls).round(9).tolist())
        described[path.stem] = [
            sorted(comm.allreduce(list(cells))),
            sorted(set(map(tuple, places))),
        ]
    return described


def test_rank_count_changes_nothing(tmp_path):
    square(tmp_path / "baffle.msh", baffle, size=0.125)
    meshes.ball(tmp_path / "ball.msh")
    written(tmp_path / "two_cells.xdmf", {"triangle": HALVES})
    written(
        tmp_path / "line.xdmf",
        {"line": [[k, k + 1] for k in range(12)]},
        [[k, 0] for k in range(13)],
    )
    with_bytes(tmp_path / "empty.msh", b"")
    expected = json.loads(json.dumps(describe_on_all_ranks(tmp_path)))
    assert len(expected["baffle"][1]) == 6
    assert len(expected["line"][1]) == 2
    for ranks in (2, 3):
        assert run_on_ranks(ranks, __file__, tmp_path) == expected


if __name__ == "__main__":
    report(describe_on_all_ranks(Path(sys.argv[1])))
