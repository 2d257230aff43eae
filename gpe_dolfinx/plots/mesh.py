"""The cells of a mesh: their sizes on a line, their sides in a plane, a cut through a volume."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from gpe_dolfinx.output.snapshot_format import Snapshot
from gpe_dolfinx.plots.mesh_sampler import mesh_pieces
from gpe_dolfinx.plots.sheet import Sheet
from gpe_dolfinx.runtime.scales import axis_label, scales

Array = np.ndarray

MOST_PARTS = 4_000_000  # beyond which the lines are one blot, and slow to draw
_CLOSE_UP = 60  # smallest cells across


def _sides(parts: Array) -> Array:
    """Of the facets of each cell's parts (cell, part, corner), those that it has only once."""
    dim = parts.shape[2] - 1
    facets = np.sort(parts, axis=2)[..., list(itertools.combinations(range(dim + 1), dim))]
    facets = facets.reshape(len(parts), parts.shape[1] * (dim + 1), dim)
    facets = np.take_along_axis(facets, np.lexsort(facets.transpose(2, 0, 1))[..., None], axis=1)
    is_twin = np.pad((facets[:, 1:] == facets[:, :-1]).all(axis=2), [(0, 0), (1, 1)])
    return facets[~is_twin[:, 1:] & ~is_twin[:, :-1]]


def _cut(triangles: Array, height: float) -> Array:
    """The segments in which they meet the plane z = height."""
    is_above = triangles[..., 2] > height
    is_crossing = is_above != np.roll(is_above, 1, axis=1)
    start, end = triangles[is_crossing], np.roll(triangles, 1, axis=1)[is_crossing]
    share = (height - start[:, 2:]) / (end - start)[:, 2:]
    return (start + share * (end - start))[:, :2].reshape(-1, 2, 2)


def _draw_lines(panel: Axes, segments: Array, window: Array) -> None:
    is_seen = ((segments.max(axis=1) > window[0]) & (segments.min(axis=1) < window[1])).all(axis=1)
    broken = np.pad(segments[is_seen], [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    for part in np.array_split(broken, 1 + len(broken) // 20_000):  # or Agg overflows
        panel.plot(*part.reshape(-1, 2).T, color="#1f3a5f", linewidth=0.35)
    panel.set(
        xlim=window[:, 0],
        ylim=window[:, 1],
        xlabel=axis_label("x"),
        ylabel=axis_label("y"),
        aspect="equal",
    )


def mesh_sheet(title: str, folder: Path, snapshot: Snapshot, degree: int) -> Sheet:
    dim = snapshot.geometry.dim
    sides, lows, highs = [], [], []
    for points, parts in mesh_pieces(folder, snapshot):
        points = scales().length * points
        parts = parts.reshape(-1, degree**dim, dim + 1)
        sides.append(points[_sides(parts)])
        lows.append(points[parts].min(axis=(1, 2)))
        highs.append(points[parts].max(axis=(1, 2)))
    lines, low, high = map(np.concatenate, (sides, lows, highs))
    sizes, title = (high - low).max(axis=1), f"{title}: {len(low):,} cells"
    if dim == 1:
        sheet = Sheet(title)
        sheet.panels[0].hlines(sizes, low[:, 0], high[:, 0])
        sheet.panels[0].plot((low + high) / 2, sizes, ".")
        sheet.panels[0].set(
            xlabel=axis_label("x"), ylabel=axis_label("width of the cell"), yscale="log"
        )
        return sheet

    bounds, finest = np.array([low.min(axis=0), high.max(axis=0)]), (low + high)[sizes.argmin()] / 2
    extent = np.ptp(bounds, axis=0)[:2]
    is_graded = 4 * _CLOSE_UP * sizes.min() < extent.max()
    sheet = Sheet(title, 1 + is_graded, float(np.clip(extent[1] / extent[0], 0.25, 2)), size=5.5)
    views = [(bounds.mean(axis=0), 1.03 * extent, "")]
    if is_graded:
        views.append((finest, extent / extent.max() * _CLOSE_UP * sizes.min(), "the finest cells"))
    for panel, (centre, widths, name) in zip(sheet.panels, views, strict=True):
        window = centre[:2] + np.outer([-0.5, 0.5], widths)
        _draw_lines(
            panel, lines if dim == 2 else _cut(lines, centre[2] + 1e-3 * sizes.min()), window
        )
        cut = f"cut at z = {centre[-1]:.3g}" if dim == 3 else ""
        panel.set_title(", ".join(filter(None, [name, cut])), y=1)
    return sheet
