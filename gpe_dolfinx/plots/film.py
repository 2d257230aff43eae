"""A saved run's snapshots as rasters, read a slab at a time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from gpe_dolfinx.output.saved_run import read_summary
from gpe_dolfinx.output.snapshot_format import Grid, Snapshot, open_pieces, read_snapshots
from gpe_dolfinx.plots.mesh_sampler import MeshSampler
from gpe_dolfinx.plots.raster import Raster, block_average
from gpe_dolfinx.runtime.scales import scales

# Along each axis; more than a panel shows, so that there is detail to zoom into.
_PIXELS = {1: 16384, 2: 2048, 3: 160}
_VALUES_AT_ONCE = 1_000_000

_Recipes = dict[tuple[str, ...], Callable[..., np.ndarray]]
_DENSITY: _Recipes = {
    ("density",): lambda density: density,
    ("real", "imag"): lambda real, imag: real**2 + imag**2,
}
_WAVE: _Recipes = {
    ("real", "imag"): lambda real, imag: real + 1j * imag,
    ("density", "phase"): lambda density, phase: np.sqrt(density) * np.exp(1j * phase),
    ("phase",): lambda phase: np.exp(1j * phase),
}


class Film:
    """The density and the wave function, made from whichever fields the run has stored."""

    def __init__(self, folder: Path, component: int | None = None, within: str = "") -> None:
        """Of several components, it shows one, or else their total density."""
        self._run, self._within, self._folder = folder, within, folder / within
        self.component = component
        self._suffix = "" if component is None else f"_{component}"
        self._sampler: MeshSampler | None = None
        self.title = str(read_summary(folder).get("case") or folder.resolve().name)
        snapshots = read_snapshots(self._folder)
        self.title += "" if component is None else f", component {component}"
        self.with_density = [s for s in snapshots if self._ingredients(_DENSITY, s)]
        self.with_phase = [s for s in snapshots if self._ingredients(_WAVE, s)]
        self._names = {name for snapshot in snapshots for name in snapshot.fields}

    def with_components(self) -> list["Film"]:
        """This one, and one for each component if there are several."""
        numbers = {int(n) for name in self._names if (n := name.rpartition("_")[2]).isdigit()}
        return [self, *(Film(self._run, number, self._within) for number in sorted(numbers))]

    def _ingredients(self, recipes: _Recipes, snapshot: Snapshot) -> tuple[str, ...]:
        known = (f for f in recipes if all(name + self._suffix in snapshot.fields for name in f))
        return next(known, ())

    def field(self, snapshot: Snapshot, name: str) -> Raster:
        return self._raster(snapshot, {(name,): lambda values: values}, np.float32)

    def density(self, snapshot: Snapshot) -> Raster:
        return self._raster(snapshot, _DENSITY, np.float32)

    def wave(self, snapshot: Snapshot) -> Raster:
        return self._raster(snapshot, _WAVE, np.complex64)

    def _raster(self, snapshot: Snapshot, recipes: _Recipes, dtype: type) -> Raster:
        """In the units shown, in which a density still has the mass for its integral."""
        stored = self._stored(snapshot, recipes, dtype)
        return stored.stretched(scales().length, 0.5 if recipes is _WAVE else 1)

    def _stored(self, snapshot: Snapshot, recipes: _Recipes, dtype: type) -> Raster:
        geometry = snapshot.geometry
        fields = self._ingredients(recipes, snapshot)

        def slabs(rows_at_once: int) -> Iterator[np.ndarray]:
            pieces = open_pieces(self._folder, snapshot.pieces())
            for piece, rows in zip(pieces, snapshot.rows, strict=True):
                for start in range(0, max(rows, 1), rows_at_once):
                    parts = (
                        piece[field + self._suffix][start : start + rows_at_once]
                        for field in fields
                    )
                    yield recipes[fields](*parts).astype(dtype, copy=False)

        if isinstance(geometry, Grid):
            return block_average(
                slabs(1 + _VALUES_AT_ONCE // int(np.prod(geometry.shape[:-1]))),
                geometry.shape,
                np.array(geometry.origin),
                np.array(geometry.spacing),
                _PIXELS[geometry.dim],
            )
        if self._sampler is None or self._sampler.geometry != geometry:
            self._sampler = MeshSampler(self._folder, snapshot)
        return self._sampler.sample(slabs(max(snapshot.rows)), dtype)


def spread(snapshots: Sequence[Snapshot], most: int) -> list[Snapshot]:
    """At most so many snapshots, evenly spread from the first to the last."""
    places = np.linspace(0, len(snapshots) - 1, min(most, len(snapshots)))
    return [snapshots[round(place)] for place in places]
