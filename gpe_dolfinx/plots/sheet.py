"""A figure of equal panels, laid out by hand: Matplotlib's layout engines double the time."""

from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpe_dolfinx.runtime.errors import OutputError
from gpe_dolfinx.runtime.scales import at_time

DOTS_PER_INCH = 130
# In inches: around each panel, and above them all.
_LEFT, _RIGHT, _BELOW, _ABOVE, _HEADING = 0.85, 1.05, 0.6, 0.35, 0.4
_BAR_GAP, _BAR_WIDTH = 0.1, 0.13


class Sheet:
    def __init__(
        self, title: str, count: int = 1, aspect: float = 0.6, columns: int = 0, size: float = 0
    ) -> None:
        """`aspect` is a panel's height over its width, and `size` its longer side in inches."""
        columns = columns or min(count, 2 if count == 4 or aspect < 0.55 else 3)
        longest = 6.4 if count == 1 and aspect < 0.8 else 5.0 if count == 1 or aspect < 0.8 else 3.5
        self._panel = (size or longest) * np.array([1, aspect]) / max(1, aspect)
        pitch = self._panel + np.array([_LEFT + _RIGHT, _BELOW + _ABOVE])
        self._size = pitch * [columns, -(-count // columns)] + [0, _HEADING]
        self.figure = Figure(tuple(self._size), DOTS_PER_INCH)
        self.figure.suptitle(title, y=1 - 0.12 / self._size[1], size=14, parse_math=False)
        self.panels: list[Axes] = []
        for index in range(count):
            row, column = divmod(index, columns)
            corner = [column * pitch[0] + _LEFT, self._size[1] - _HEADING - (row + 1) * pitch[1]]
            panel = self._add_axes(np.add(corner, [0, _BELOW]), self._panel)
            panel.locator_params(nbins=5, steps=[1, 2, 5, 10])
            self.panels.append(panel)

    def colour_bar(self, panel: Axes, colours: ScalarMappable, label: str) -> Colorbar:
        corner = panel.get_position(original=True).corners()[2] * self._size + [_BAR_GAP, 0]
        axes = self._add_axes(corner, np.array([_BAR_WIDTH, self._panel[1]]))
        bar = self.figure.colorbar(
            colours, cax=axes, label=fill(label, max(30, int(14 * self._panel[1])))
        )
        norm = colours.norm
        if isinstance(norm, PowerNorm) and norm.gamma < 1:
            # Round values that are about evenly spread along the bar.
            values = [float(f"{norm.inverse(place):.1g}") for place in (0, 0.3, 0.58, 0.85)]
            bar.set_ticks(values, labels=[f"{value:g}" for value in values])
        elif not isinstance(norm, LogNorm):
            bar.locator = MaxNLocator(4, steps=[1, 2, 5, 10])
        return bar

    def save(self, path: Path) -> Path:
        try:
            self.figure.savefig(path, dpi=DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
        except OSError as error:
            raise OutputError(f"Could not write {path}: {error}") from error
        return path

    def _add_axes(self, corner: np.ndarray, size: np.ndarray) -> Axes:
        left, bottom, width, height = np.concatenate([corner / self._size, size / self._size])
        return self.figure.add_axes((left, bottom, width, height))


def time_label(time: float) -> str:
    return at_time(time, 4)
