"""Isosurfaces and slices of a 3D density, rendered off screen by pyvista."""

import subprocess
import sys
from collections.abc import Callable, Sequence

import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from vtkmodules.vtkCommonCore import vtkLogger

from gpe_dolfinx.output.snapshot_format import Snapshot
from gpe_dolfinx.plots.colours import DENSITY_COLOURS
from gpe_dolfinx.plots.film import Film
from gpe_dolfinx.plots.framing import Style, frame
from gpe_dolfinx.plots.panels import DENSITY_LABEL
from gpe_dolfinx.plots.sheet import Sheet, time_label

NO_OPENGL = (
    "Isosurfaces and slices were not drawn, as VTK found no off-screen OpenGL. Install it (on "
    "Debian and Ubuntu: apt install libegl1 libegl-mesa0 libgl1-mesa-dri, or libosmesa6), or open "
    "fields.vtkhdf in ParaView."
)
# Where each isosurface lies along the colour bar, and its opacity.
_SHELLS = {0.2: 0.2, 0.45: 0.4, 0.75: 1.0}
_VOXELS = 160

_AddShapes = Callable[[pyvista.Plotter, pyvista.ImageData, ScalarMappable], None]


def can_render() -> bool:
    """Tried in a process of its own, since VTK without OpenGL crashes rather than raises."""
    trial = (
        "import pyvista; plotter = pyvista.Plotter(off_screen=True, window_size=[8, 8]); "
        "plotter.add_mesh(pyvista.Cube()); assert plotter.screenshot().std() > 0"
    )
    return subprocess.run([sys.executable, "-c", trial], capture_output=True).returncode == 0


def add_isosurfaces(
    plotter: pyvista.Plotter, grid: pyvista.ImageData, colours: ScalarMappable
) -> None:
    for place, opacity in _SHELLS.items():
        surface = grid.contour([float(colours.norm.inverse(place))], method="flying_edges")
        if surface.n_points:
            colour = colours.cmap(place)[:3]
            plotter.add_mesh(surface, color=colour, opacity=opacity, ambient=0.3, specular=0.3)


def add_slices(plotter: pyvista.Plotter, grid: pyvista.ImageData, colours: ScalarMappable) -> None:
    """The three planes through the middle, each moved to the wall behind it, where none is hidden."""
    for axis, normal in enumerate("xyz"):
        plane = grid.slice(normal)
        plane.points[:, axis] = grid.bounds[2 * axis]
        plane["colour"] = colours.to_rgba(np.asarray(plane["density"]), bytes=True)[:, :3]
        plotter.add_mesh(plane, scalars="colour", rgb=True, lighting=False)


def volume_sheet(
    film: Film, snapshots: Sequence[Snapshot], style: Style, add_shapes: _AddShapes, title: str
) -> Sheet:
    densities = [film.density(snapshot) for snapshot in snapshots]
    sheet = Sheet(f"{film.title}: {title}", len(snapshots), aspect=1)
    # VTK warns of a missing display before it goes on without one.
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_ERROR)
    framings = frame(densities, style)
    for panel, snapshot, density, framing in zip(
        sheet.panels, snapshots, densities, framings, strict=True
    ):
        view = density.view(framing.window, _VOXELS)
        grid = pyvista.ImageData(
            dimensions=view.values.shape[::-1], spacing=view.spacing, origin=view.origin
        )
        grid["density"] = np.nan_to_num(view.values).ravel()
        colours = ScalarMappable(framing.norm(), DENSITY_COLOURS)
        panel.imshow(_render(grid, colours, add_shapes))
        panel.set_axis_off()
        panel.set_title(time_label(snapshot.time))
        sheet.colour_bar(panel, colours, framing.label(DENSITY_LABEL))
    return sheet


def _render(grid: pyvista.ImageData, colours: ScalarMappable, add_shapes: _AddShapes) -> np.ndarray:
    plotter = pyvista.Plotter(off_screen=True, window_size=[700, 700])
    try:
        plotter.set_background("white")
        add_shapes(plotter, grid, colours)
        plotter.add_mesh(grid.outline(), color="grey")
        plotter.view_vector((1, 0.8, 0.6), viewup=(0, 0, 1))
        plotter.show_bounds(
            bounds=grid.bounds,
            location="outer",
            color="black",
            font_size=18,
            bold=False,
            use_3d_text=False,
            fmt="{:.2g}",
            **{f"{axis}title": axis for axis in "xyz"},
            **{f"n_{axis}labels": 3 for axis in "xyz"},
        )
        plotter.camera.zoom(0.9)
        return plotter.screenshot()
    finally:
        plotter.close()
