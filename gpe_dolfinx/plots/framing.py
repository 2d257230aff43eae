"""Choosing the window and the colour scale in which a density is seen best."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.colors import LogNorm, Normalize, PowerNorm

from gpe_dolfinx.plots.raster import Raster

LOG_RANGE = 1e-6


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    log: bool = False
    zoom: bool = True
    marks_vortices: bool = True
    momentum: bool = False
    cut: str | None = None
    left_out: float = 1e-4  # of the mass, on each side of a window


@dataclass(frozen=True)
class Framing:
    window: np.ndarray
    peak: float
    exponent: float  # of the colour scale; zero for a logarithmic one

    def norm(self) -> Normalize:
        peak = self.peak or 1
        if self.exponent == 0:
            return LogNorm(LOG_RANGE * peak, peak, clip=True)
        return PowerNorm(self.exponent, 0, peak)

    def label(self, quantity: str) -> str:
        scales = {1 / 2: " (square-root scale)", 1 / 3: " (cube-root scale)"}
        return quantity + scales.get(self.exponent, "")


def frame(densities: Iterable[Raster], style: Style, one_window: bool = False) -> list[Framing]:
    """A framing for each density. They share what they can without making any hard to see."""
    framings = [
        Framing(_window(density, style), density.peak, 0 if style.log else _exponent(density))
        for density in densities
    ]
    # An empty field, such as a component yet to be filled, has no window or scale of its own.
    fullest = max(framings, key=lambda framing: framing.peak)
    framings = [framing if framing.peak else fullest for framing in framings]
    windows = np.array([framing.window for framing in framings])
    union = np.column_stack([windows[..., 0].min(axis=0), windows[..., 1].max(axis=0)])
    on_a_line = len(union) == 1  # all times then share one panel
    if on_a_line or one_window or (np.diff(windows) > np.diff(union) / 1.6).all():
        framings = [replace(framing, window=union) for framing in framings]
    peaks = [framing.peak for framing in framings]
    if on_a_line or min(peaks) >= max(peaks) / (100 if style.log else 2):
        framings = [replace(framing, peak=max(peaks)) for framing in framings]
    exponent = min(framing.exponent for framing in framings)
    return [replace(framing, exponent=exponent) for framing in framings]


def _window(density: Raster, style: Style) -> np.ndarray:
    """The box around nearly all of the mass, with a margin."""
    bounds = density.bounds
    if not style.zoom or not 0 < density.peak < np.inf:
        return bounds
    values = np.where(density.values > 0, density.values, 0)
    left_out = LOG_RANGE / 10 if style.log else style.left_out
    window = np.empty_like(bounds)
    for axis in range(density.dim):
        others = tuple(other for other in range(density.dim) if other != density.dim - 1 - axis)
        mass = np.cumsum(values.sum(axis=others), dtype=np.float64)
        window[axis] = density.line(axis)[
            np.searchsorted(mass / mass[-1], [left_out, 1 - left_out])
        ]
    widths = np.diff(window)
    widths = 1.1 * np.maximum(widths, widths.max() / 2) + 2 * density.spacing[:, None]
    window = window.mean(axis=1, keepdims=True) + widths * [-0.5, 0.5]
    window = window.clip(bounds[:, :1], bounds[:, 1:])
    return bounds if (np.diff(window) > 0.85 * np.diff(bounds)).all() else window


def _exponent(density: Raster) -> float:
    """The plainest scale on which all but the faintest 3% of the mass stands out from black."""
    values = density.values.ravel()
    # A fixed random sample, as a regular one could fall in step with a lattice.
    if values.size > 100_000:
        values = values[np.random.default_rng(0).integers(values.size, size=100_000)]
    values = np.sort(values[values > 0])
    if not values.size:
        return 1
    mass = np.cumsum(values, dtype=np.float64)
    faint = values[np.searchsorted(mass, 0.03 * mass[-1])] / density.peak
    return 1 if faint > 0.02 else 1 / 2 if faint > 0.002 else 1 / 3
