"""A potential that is given by its values on a grid, in a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpe_dolfinx.errors import InputError
from gpe_dolfinx.model import checks
from gpe_dolfinx.model.domains import Box
from gpe_dolfinx.model.paths import resolve
from gpe_dolfinx.model.text_tables import Table, decode_table

_AXIS_NAMES = ("x", "y", "z")
_INTERPOLATIONS = ("linear", "nearest")
# As fractions of an axis's length. The first admits coordinates printed to six digits.
_OVERHANG = 1e-6
_ROUND_OFF = 1e-12

type _Bounds = tuple[tuple[float, float], ...]
type _Grid = tuple[list[np.ndarray], np.ndarray]


class _Axis:
    """The increasing coordinates of a grid along one direction."""

    def __init__(self, nodes: np.ndarray, interpolation: str) -> None:
        self._nodes, self._spacings = nodes, np.diff(nodes)
        length = nodes[-1] - nodes[0]
        even = np.linspace(nodes[0], nodes[-1], len(nodes))
        self._is_even = np.abs(nodes - even).max() <= _ROUND_OFF * length
        self._cells_per_length = (len(nodes) - 1) / length
        self._overhang = _OVERHANG * length
        # The outermost values hold as far outwards as inwards, so that all pixels are alike.
        reach = 0.5 if interpolation == "nearest" else 0
        self.low = nodes[0] - reach * self._spacings[0]
        self.high = nodes[-1] + reach * self._spacings[-1]

    def covers(self, x: np.ndarray) -> np.ndarray:
        return (x >= self.low - self._overhang) & (x <= self.high + self._overhang)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The interval that holds each point, and the fraction of the way through it."""
        last = len(self._nodes) - 2
        if self._is_even:
            position = (x - self._nodes[0]) * self._cells_per_length
            interval = position.astype(np.intp).clip(0, last)
            return interval, position - interval
        interval = np.searchsorted(self._nodes[1:-1], x, side="right")
        return interval, (x - self._nodes[interval]) / self._spacings[interval]


@dataclass(frozen=True, eq=False)
class TabulatedPotential:
    """V(x) from a `.npy` array or a text table. A relative path starts at the case file.

    With `bounds`, one `(low, high)` pair per axis, the file holds values alone: entry `[i, j, k]`
    is V(x_i, y_j, z_k) on an even grid from `low` to `high`, both included. Without, it is text
    with the columns x, [y, [z,]] V. `interpolation` is "linear" or "nearest". `decimal` is "." or
    ",", for text that could be read either way.
    """

    path: str | Path
    bounds: Sequence[Sequence[float]] | None = None
    interpolation: str = "linear"
    decimal: str | None = field(default=None, kw_only=True)
    _axes: tuple[_Axis, ...] = field(init=False, repr=False)
    _values: np.ndarray = field(init=False, repr=False)

    def __post_init__(self) -> None:
        interpolation = checks.choice("interpolation", self.interpolation, _INTERPOLATIONS)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        path = resolve(self.path)
        bounds = None if self.bounds is None else Box(self.bounds, cells=1).bounds
        try:
            table = _read(path, bounds, self.decimal)
            nodes, values = _from_matrix(table, bounds) if bounds else _from_columns(table)
        except InputError as error:
            raise InputError(f"Cannot use the potential in {path}. {error}") from None
        axes = tuple(_Axis(each, interpolation) for each in nodes)
        checks.store(
            self, path=path, bounds=bounds, interpolation=interpolation, _axes=axes, _values=values
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = np.atleast_1d(np.asarray(x, dtype=float))
        self._require_covered(x)
        intervals, fractions = zip(*map(_Axis.locate, self._axes, x), strict=True)
        strides = [stride // self._values.itemsize for stride in self._values.strides]
        corner = sum(each * stride for each, stride in zip(intervals, strides, strict=True))
        flat = self._values.ravel()
        if self.interpolation == "nearest":
            steps = (
                (each >= 0.5) * stride for each, stride in zip(fractions, strides, strict=True)
            )
            return flat.take(corner + sum(steps))

        def blend(axis: int, offset: int) -> np.ndarray:
            if axis == len(strides):
                return flat[offset:].take(corner)
            below, blended = blend(axis + 1, offset), blend(axis + 1, offset + strides[axis])
            blended -= below
            blended *= fractions[axis]
            blended += below
            return blended

        return blend(0, 0)

    def _require_covered(self, x: np.ndarray) -> None:
        if len(x) != len(self._axes):
            raise InputError(
                f"The potential in {self.path} is {len(self._axes)}D, on {self._extent()}, but was "
                f"asked for points of shape {x.shape}: the first index counts the coordinates."
            )
        covered = np.all(list(map(_Axis.covers, self._axes, x)), axis=0)
        if not covered.all():
            point = x.reshape(len(x), -1)[:, covered.argmin()]
            raise InputError(
                f"The potential in {self.path} covers {self._extent()}, which leaves out the point "
                f"{_point_text(point)}. Extend the table or shrink the domain, and check the units."
            )

    def _extent(self) -> str:
        return " × ".join(f"[{axis.low:.9g}, {axis.high:.9g}]" for axis in self._axes)


def _point_text(point: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{each:.9g}' for each in point)})"


def _read(path: Path, bounds: _Bounds | None, decimal: str | None) -> Table:
    try:
        with path.open("rb") as file:
            is_array = file.peek().startswith(np.lib.format.MAGIC_PREFIX)
            if is_array and not bounds:
                raise InputError("An array has no coordinates: pass bounds=[(low, high), ...].")
            if is_array:
                table = Table(np.load(file), [])
            else:
                table = decode_table(file.read(), decimal, one_axis=len(bounds or ()) == 1)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"It is damaged, or not an array of numbers: {error}") from None

    if table.values.dtype.kind not in "biuf":
        raise InputError(f"Its values are {table.values.dtype}, and must be real numbers.")
    finite = np.isfinite(table.values)
    if not finite.all():
        entry = np.argwhere(~finite)[0].tolist()
        raise InputError(f"Entry {entry} is {table.values[tuple(entry)]}, and must be finite.")
    return table


def _from_matrix(table: Table, bounds: _Bounds) -> _Grid:
    values = table.values.squeeze()
    if _holds_coordinates(table, bounds):
        raise InputError(
            "It seems to hold coordinates as well as values. For columns x, [y, [z,]] V in a "
            "text file, leave out bounds. With bounds, the file must hold the values alone."
        )
    if values.ndim != len(bounds) or values.size == 0:
        hint = " If 1,5 stands for 1.5, pass decimal=','." if values.shape[1:] == (2,) else ""
        raise InputError(
            f"It has shape {table.values.shape}, but bounds asks for a {len(bounds)}D grid with at "
            f"least 2 values along each axis. For coordinate columns, leave out bounds.{hint}"
        )
    nodes = [np.linspace(*pair, count) for pair, count in zip(bounds, values.shape, strict=True)]
    return nodes, np.ascontiguousarray(values, dtype=float)


def _holds_coordinates(table: Table, bounds: _Bounds) -> bool:
    values = table.values
    if len(table.names) > 1 and set(table.names) & set(_AXIS_NAMES):
        return True
    if values.ndim != 2 or len(bounds) != 2 or len(values) < 4 or values.shape[1] < 3:
        return False
    margins = sorted([sorted(values[[1, -1], 0]), sorted(values[0, [1, -1]])])
    is_labelled = all(
        len(set(np.sign(np.diff(edge)))) == 1 for edge in (values[1:, 0], values[0, 1:])
    )
    if is_labelled and np.allclose(margins, sorted(bounds)):
        return True
    if values.shape[1] > 4:
        return False
    # Leading columns that list most points of a grid, each once, are no accident.
    points = values[:, :-1]
    counts = [len(np.unique(column)) for column in points.T]
    listed = len(np.unique(points, axis=0))
    return min(counts) > 1 and listed == len(points) >= 0.8 * math.prod(counts)


def _from_columns(table: Table) -> _Grid:
    rows, width = table.values.shape
    matrix_hint = "If the file holds values without coordinates, pass bounds=[(low, high), ...]."
    if not 2 <= width <= 4:
        raise InputError(f"It has {width} columns, not x,V or x,y,V or x,y,z,V. {matrix_hint}")
    *coordinates, listed = table.values.T[_column_order(table.names) or slice(None)]
    nodes = [_distinct(column) for column in coordinates]
    shape = tuple(map(len, nodes))
    if min(shape) < 2:
        name = _AXIS_NAMES[shape.index(1)]
        raise InputError(f"It has a single value of {name}, and needs at least 2. {matrix_hint}")
    not_a_grid = f"Its {rows} rows do not fill a grid of {' × '.join(map(str, shape))} points"
    if math.prod(shape) > 2 * rows:
        raise InputError(f"{not_a_grid}. Resample scattered points first. {matrix_hint}")

    indices = tuple(
        np.searchsorted(each, column, side="right") - 1
        for each, column in zip(nodes, coordinates, strict=True)
    )
    visits = np.zeros(shape, dtype=int)
    np.add.at(visits, indices, 1)
    if (visits != 1).any():
        first = tuple(np.argwhere(visits != 1)[0])
        point = _point_text([each[index] for each, index in zip(nodes, first, strict=True)])
        raise InputError(f"{not_a_grid}: {point} is listed {visits[first]} times. {matrix_hint}")
    values = np.empty(shape)
    values[indices] = listed
    return nodes, values


def _column_order(names: list[str]) -> list[int]:
    """Where x, y, z and V stand according to the header."""
    columns = range(len(names))
    potentials = [column for column in columns if names[column] in ("v", "potential")]
    others = [column for column in columns if names[column] not in _AXIS_NAMES]
    # A header of axis names alone, such as x,y, calls the value by the last letter.
    value = (potentials or others or sorted(columns, key=names.__getitem__))[-1:]
    coordinates = [column for column in columns if column not in value]
    if all(names[column] in _AXIS_NAMES for column in coordinates):
        coordinates.sort(key=names.__getitem__)
    return coordinates + value


def _distinct(column: np.ndarray) -> np.ndarray:
    """The column's values in order, where those that differ by round-off count as one."""
    ordered = np.unique(column)
    return ordered[np.diff(ordered, prepend=-np.inf) > _ROUND_OFF * np.ptp(ordered)]
