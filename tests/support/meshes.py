"""Small Gmsh meshes for tests. Each generator writes the file at `path` and returns that path.

Further keywords are Gmsh's `Mesh.*` options, such as `MshFileVersion=2.2` or `Binary=1`.
"""

from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np


@contextmanager
def meshed(path, size, dim=2, **options):
    """Mesh and save the geometry that the block builds with the OpenCASCADE kernel."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model.occ
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def add_group(dim, entities, number, name=""):
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, entities, number, name)


def disk(path, size=0.2, radius=1, **options):
    """A disk about the origin, with no physical groups."""
    with meshed(path, size, **options) as occ:
        occ.addDisk(0, 0, 0, radius, radius)
    return path


def refined_disk(path, fine=0.05, coarse=0.3, radius=1, **options):
    """A disk whose cells grow from the size `fine` at the centre to `coarse` at the rim."""
    with meshed(path, coarse, MeshSizeMin=fine, MeshSizeExtendFromBoundary=0, **options) as occ:
        occ.addDisk(0, 0, 0, radius, radius)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, size: fine + (coarse - fine) * (x**2 + y**2) / radius**2
        )
    return path


def ring(path, size=0.3, radii=(1, 2), **options):
    """An annulus with the curves "inner" (1) and "outer" (2), and the surface "ring" (3)."""
    with meshed(path, size, **options) as occ:
        inner, outer = (occ.addCircle(0, 0, 0, radius) for radius in radii)
        surface = occ.addPlaneSurface([occ.addCurveLoop([outer]), occ.addCurveLoop([inner])])
        add_group(1, [inner], 1, "inner")
        add_group(1, [outer], 2, "outer")
        add_group(2, [surface], 3, "ring")
    return path


def ball(path, size=0.4, radius=1, **options):
    """A ball about the origin, with the surface "sphere" (1) and the volume "ball" (2)."""
    with meshed(path, size, dim=3, **options) as occ:
        volume = occ.addSphere(0, 0, 0, radius)
        add_group(2, [1], 1, "sphere")
        add_group(3, [volume], 2, "ball")
    return path


def l_shape(path, size=0.5, **options):
    """(-1, 1)² less a quadrant."""
    with meshed(path, size, **options) as occ:
        whole, quadrant = occ.addRectangle(-1, -1, 0, 2, 2), occ.addRectangle(0, -1, 0, 1, 1)
        occ.cut([(2, whole)], [(2, quadrant)])
    return path


def simplices(cells, points, dim, order, comm, variant="equispaced"):
    """A DOLFINx mesh from the first rank's cells and points."""
    cell, variant = ["triangle", "tetrahedron"][dim - 2], basix.LagrangeVariant[variant]
    element = basix.ufl.element("Lagrange", cell, order, lagrange_variant=variant, shape=(dim,))
    first = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[first], element, points[first])


def mapped_ball(comm, count, order, dim=2, variant="gll_warped", bend=1):
    """The unit disk or ball as the image of a square or cube, made with DOLFINx alone."""
    corners, alone = [[-1] * dim, [1] * dim], MPI.COMM_SELF
    if dim == 2:
        crossed = dolfinx.mesh.DiagonalType.crossed
        cube = dolfinx.mesh.create_rectangle(alone, corners, [count] * 2, diagonal=crossed)
    else:
        cube = dolfinx.mesh.create_box(alone, corners, [count] * 3)
    placing = basix.LagrangeVariant[variant]
    element = basix.ufl.element("Lagrange", cube.basix_cell(), order, lagrange_variant=placing)
    nodes = dolfinx.fem.functionspace(cube, element)
    x = nodes.tabulate_dof_coordinates()[:, :dim]
    shell, radius = np.abs(x).max(axis=1), np.linalg.norm(x, axis=1) + 1e-300
    x = x * (0.7 * (1 - shell**4) + shell**5 / radius)[:, None] ** bend
    return simplices(nodes.dofmap.list.astype(np.int64), x, dim, order, comm, variant)
