"""Marking the vortices of a 2D run."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter

from gpe_dolfinx.output.snapshot_format import Snapshot
from gpe_dolfinx.plots.film import Film
from gpe_dolfinx.plots.raster import Raster
from gpe_dolfinx.plots.sheet import Sheet

_MOST_MARKS = 500  # more would hide the picture


class VortexMarks:
    """The vortices that the run recorded at a snapshot's step, or else those in its phase."""

    def __init__(self, film: Film, recorded: dict[str, np.ndarray]) -> None:
        self._film = film
        self._recorded = recorded
        self._found: dict[int, np.ndarray] = {}

    def add_to(self, sheet: Sheet, snapshots: Sequence[Snapshot]) -> None:
        if snapshots[0].geometry.dim != 2:
            return
        for panel, snapshot in zip(sheet.panels, snapshots, strict=True):
            x, y, charge = self._vortices(snapshot)
            if not 0 < len(charge) <= _MOST_MARKS:
                continue
            size = 80 if len(charge) < 40 else 30
            for sign, marker, label in [(1, "o", "vortex"), (-1, "s", "antivortex")]:
                if (chosen := sign * charge > 0).any():
                    outline = {"facecolors": "none", "edgecolors": "cyan", "linewidths": 1}
                    panel.scatter(x[chosen], y[chosen], size, marker=marker, label=label, **outline)
            panel.legend(loc="upper right", fontsize=8, facecolor="0.15", labelcolor="white")

    def _vortices(self, snapshot: Snapshot) -> np.ndarray:
        if (rows := self._recorded["step"] == snapshot.step).any():
            return np.array([self._recorded[column][rows] for column in ("x", "y", "charge")])
        if snapshot not in self._film.with_phase:
            return np.empty((3, 0))
        if snapshot.step not in self._found:
            self._found[snapshot.step] = find_vortices(self._film.wave(snapshot))
        return self._found[snapshot.step]


def find_vortices(wave: Raster) -> np.ndarray:
    """The rows x, y and charge of the pixels inside the cloud around which the phase winds."""
    u = np.nan_to_num(wave.values)
    along_x = np.angle(u[:, 1:] * u[:, :-1].conj())
    along_y = np.angle(u[1:] * u[:-1].conj())
    winding = np.rint((along_x[:-1] - along_x[1:] + along_y[:, 1:] - along_y[:, :-1]) / (2 * np.pi))
    row, column = np.nonzero(winding)
    corners = np.array([u[row + up, column + right] for up in (0, 1) for right in (0, 1)])

    # The phase also winds in the noise outside the cloud, at walls, and along dark stripes.
    density = np.abs(u) ** 2
    cloud_width = np.sqrt(np.count_nonzero(density > 0.05 * density.max()))
    surroundings = uniform_filter(density, 2 * int(cloud_width / 15) + 3)
    in_cloud = surroundings[row, column] > 0.05 * surroundings.max()
    slope_x = ([-1, 1, -1, 1] @ corners) / wave.spacing[0]
    slope_y = ([-1, -1, 1, 1] @ corners) / wave.spacing[1]
    steepness = np.abs(slope_x) ** 2 + np.abs(slope_y) ** 2
    round_core = np.abs((slope_x.conj() * slope_y).imag) > 0.15 * steepness
    kept = in_cloud & round_core & (corners != 0).all(axis=0)
    places = wave.origin + wave.spacing * (np.column_stack([column, row]) + 0.5)
    return np.vstack([places.T, winding[row, column]])[:, kept]
