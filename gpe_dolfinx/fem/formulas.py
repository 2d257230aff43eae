"""Pointwise UFL expressions, compiled, and evaluated on arrays."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from gpe_dolfinx.fem.space import CHUNK, Space
from gpe_dolfinx.fem.symbols import FAR, OF, Expr, each
from gpe_dolfinx.fem.translator import translate
from gpe_dolfinx.kernels import pointwise
from gpe_dolfinx.kernels.generated import ROW, compile_function
from gpe_dolfinx.runtime.parallel import collectively, total

Array = np.ndarray
# For each symbol's name: a number, an array of nodal or quadrature values, or a `Sampled`.
type Values = Mapping[str, Any]


@dataclass(frozen=True)
class Sampled:
    """A field that is not stored: the user's function of x and t is called where it is needed."""

    label: str
    function: Callable[[Array, float], Array]
    is_driven: bool

    def at(self, time: float) -> Callable[[Array], Array]:
        return lambda x: self.function(x, time)


@dataclass(frozen=True)
class Timed:
    """A number that changes with the time."""

    function: Callable[[float], float]
    is_driven = True


def number_at(value: Any, time: float) -> Any:
    return value.function(time) if isinstance(value, Timed) else value


def sampled_at(values: Values, names: Iterable[str], x: Array, time: float) -> dict[str, Any]:
    """Values for `Formula.at_nodes` at these points, with the fields of these names."""
    found = {name: number_at(value, time) for name, value in values.items()} | {"x": x}
    for name in names:
        if isinstance(source := values.get(name), Sampled):
            found[name] = np.array(source.function(x, time) if x.size else x[0], float)
        elif name.startswith(FAR):  # which is not known at a point
            found[name] = np.zeros(x.shape[1])
    return found


def look_up(values: Values, name: str) -> Any:
    """A component or a channel is a row of its array."""
    base, _, row = name.partition(OF)
    return values[name] if name in values else values[base][int(row)]


def rows(values: Array) -> Array:
    """Nodal values with a row for each component, even if there is only one."""
    return values if values.ndim > 1 else values[None]


class Formula:
    """Numbers are arguments of the compiled code, so changing them compiles nothing."""

    def __init__(self, dim: int, *expressions: Expr) -> None:
        self.program = translate([part for whole in expressions for part in each(whole)], dim)
        # What the results add to the front of an array's shape.
        self.shape = (count,) if (count := len(self.program.results)) > 1 else ()

    @cached_property
    def function(self) -> Any:
        p = self.program
        return compile_function(p.inputs, len(p.numbers), p.lines, p.results)

    @cached_property
    def is_bare(self) -> bool:
        """Whether the results are no more than its fields."""
        fields = tuple(f"r{k}" for k in range(len(self.program.fields)))
        return self.program.results == fields and self.program.inputs == len(fields)

    def at_nodes(self, values: Values, out: Array) -> Array:
        """Fill `out` (node, result) from complex nodal values. "x" gives the coordinates."""
        program, named = self.program, partial(look_up, values)
        fields = [*values.get("x", ())[: program.axes], *map(named, program.fields)]
        waves = list(map(named, program.waves))
        waves += [slope for name in program.waves[: program.sloped] for slope in named(f"∇{name}")]
        call = Call(self, values, waves, fields)
        pointwise.sample_nodes(out, call.arguments)
        return out


formula = lru_cache(maxsize=256)(Formula)


def jet(name: str, nodal: Array, basis: Array, derivatives: Array, maps: Array) -> Values:
    """A wave and its gradient for `Formula.at_nodes`, from its values (cell, node)."""
    slopes = np.einsum("cpir,rcp->icp", maps, nodal @ derivatives.transpose(0, 2, 1))
    return {name: (nodal @ basis.T).ravel(), f"∇{name}": [slope.ravel() for slope in slopes]}


class Call:
    """A formula's inputs as the kernels take them, by address. It keeps their memory alive."""

    def __init__(
        self,
        formula: Formula,
        values: Values,
        waves: list[Array],
        fields: list[Array],
        first: int = 0,
        time: float = 0.0,
    ) -> None:
        """The arrays are contiguous, and the fields begin at the point numbered `first`."""
        program, results = formula.program, len(formula.program.results)
        table = np.zeros((program.inputs + results) * ROW + 8)
        sources = [values[name] for name in program.numbers]
        self._numbers = numbers = np.array([number_at(v, time) for v in sources], dtype=float)
        self._timed = [(k, v) for k, v in enumerate(sources) if isinstance(v, Timed)]
        starts = [a.ctypes.data for a in waves] + [a.ctypes.data - 8 * first for a in fields]
        inputs = np.array(starts, dtype=np.intp)
        self._held = table, numbers, inputs, waves, fields
        addresses = -(-table.ctypes.data // 64) * 64, numbers.ctypes.data, inputs.ctypes.data
        counts = len(waves), len(fields), results, 1 if waves and np.isrealobj(waves[0]) else 2
        self.arguments = (formula.function.address, *addresses, *counts)

    def follow(self, time: float) -> "Call":
        for place, number in self._timed:
            self._numbers[place] = number.function(time)
        return self


class _Bound:
    far_fields: Sequence[Callable[[], None]] = ()

    def convolve(self) -> None:
        """Bring its far fields up to date. Collective."""
        for update in self.far_fields:
            update()


class OnCells(_Bound):
    """A formula at the quadrature points. It follows changes to its arrays and to `time`."""

    def __init__(
        self, formula: Formula, space: Space, values: Values, time: float = 0.0, keeps: bool = False
    ) -> None:
        self._formula, self._space, self._values, self.time = formula, space, values, time
        self.program = program = formula.program
        self._waves = [look_up(values, name) for name in program.waves]
        self._parts = 1 if self._waves and np.isrealobj(self._waves[0]) else 2
        self._fields = [look_up(values, name) for name in program.fields]
        self._kept: list[tuple[Sampled, Array]] = []
        for k, field in enumerate(self._fields):
            if keeps and isinstance(field, Sampled):
                self._fields[k] = np.empty((len(space.cell_nodes), len(space.element.weights)))
                self._kept.append((field, self._fields[k]))
        self._is_stored = not any(isinstance(field, Sampled) for field in self._fields)
        self._kept_at: float | None = None
        self._cells = space.cell_nodes.view(np.uint32)

    def refresh(self) -> None:
        """Bring what it keeps to its time. Collective."""
        if not self._kept or self._kept_at == self.time:
            return
        with collectively(self._space.comm):
            for source, array in self._kept:
                if source.is_driven or self._kept_at is None:
                    for cells, x in self._space.chunks_with_points(source.is_driven):
                        array[cells] = source.function(x, self.time).reshape(-1, array.shape[1])
        self._kept_at = self.time

    def _field(self, field: Array | Sampled, cells: slice | Array) -> Array:
        if not isinstance(field, Sampled):
            return field[cells]
        return np.require(field.function(self._space.points(cells), self.time), float, ["C", "W"])

    @cached_property
    def _stored_call(self) -> Call:
        return Call(self._formula, self._values, self._waves, self._fields)

    def _call(self, cells: slice, with_x: bool) -> Call:
        if self._is_stored and not with_x:
            return self._stored_call.follow(self.time)
        fields = [*self._space.points(cells)] if with_x else []
        fields += [self._field(field, cells) for field in self._fields]
        first = cells.start * len(self._space.element.weights)
        return Call(self._formula, self._values, self._waves, fields, first, self.time)

    def __call__(self, cells: slice, out: Array | None = None) -> Any:
        """The result on these cells, or one for each of several. It may be one of the inputs."""
        element, shape = self._space.element, self._formula.shape
        if out is None and self._formula.is_bare:
            fields = [self._field(field, cells) for field in self._fields]
            return fields if shape else fields[0]
        if out is None:
            out = np.empty((*shape, cells.stop - cells.start, len(element.weights)))
        sample = pointwise.sampling_kernel(*element.basis.shape[::-1], self._parts)
        call, nodes = self._call(cells, with_x=self.program.axes > 0), self._cells.reshape(-1)
        sample(out if shape else out[None], call.arguments, nodes, cells.start, element.lanes[2])
        return out

    def _runs(self, is_whole: bool) -> list[slice]:
        return [slice(0, len(self._cells))] if is_whole else list(self._space.chunks())

    def fill(self, out: Array) -> None:
        self.refresh()
        self.convolve()
        for cells in self._runs(self._is_stored and not self.program.axes):
            self(cells, out[..., cells, :])

    def integrate(self) -> Array:
        """The integral of each result over the domain. Collective."""
        space, program, element = self._space, self.program, self._space.element
        integrate = pointwise.integrating_kernel(space.dim, *element.basis.shape[::-1], self._parts)
        corners = space.cell_vertices.view(np.uint32)
        volumes, curved = space.volumes, space.geometry.curved
        if len(curved):
            volumes = volumes.copy()
            volumes[curved] = 0
        mesh = self._cells, corners, space.vertices, volumes, space.gradient_maps
        sums = np.zeros(len(program.results))
        self.refresh()
        self.convolve()
        with collectively(space.comm):
            for cells in self._runs(self._is_stored):
                call, run = self._call(cells, with_x=False), (cells.start, cells.stop)
                sums += integrate(
                    call.arguments, program.sloped, program.axes, run, mesh, element.lanes
                )
            length = CHUNK // len(element.weights)
            for start in range(0, len(curved), length):
                sums += self._on_curved(slice(start, start + length))
        return total(space.comm, sums)

    def _on_curved(self, found: slice) -> Array:
        space, program, element = self._space, self.program, self._space.element
        cells, (volumes, maps) = space.geometry.curved[found], space.curved_metric
        there = sampled_at(self._values, (), space.points(cells), self.time)
        for name, field in zip(program.fields, self._fields, strict=True):
            there[name] = self._field(field, cells).ravel()
        for name, wave in zip(program.waves, self._waves, strict=True):
            nodal = wave[space.cell_nodes[cells]]
            there |= jet(name, nodal, element.basis, element.derivatives, maps[found])
        weights = (volumes[found] * element.weights).ravel()
        return weights @ self._formula.at_nodes(
            there, np.empty((len(weights), len(program.results)))
        )


class OnNodes(_Bound):
    """The same where the nodes are the quadrature points, and fields are nodal. Collective."""

    def __init__(
        self,
        formula: Formula,
        space: Space,
        values: Values,
        time: float,
        mass: Array,
        sample: Callable[..., Array],
    ) -> None:
        self._formula, self._space, self._values, self.time = formula, space, values, time
        self.program, self._mass, self._sample = formula.program, mass, sample
        self._fields = [look_up(values, name) for name in self.program.fields]
        self._call: Call | None = None

    def refresh(self) -> None:
        if self._call is None:
            axes = range(self.program.axes)
            x = self._space.coordinates() if axes else np.empty(0)
            fields = [np.ascontiguousarray(x[:, axis]) for axis in axes]
            self._arrays = [
                self._sample(f, self.time) if isinstance(f, Sampled) else f for f in self._fields
            ]
            waves = [look_up(self._values, name) for name in self.program.waves]
            self._call = Call(
                self._formula, self._values, waves, fields + self._arrays, 0, self.time
            )
        elif self.time != self._sampled_at:
            for source, array in zip(self._fields, self._arrays, strict=True):
                if isinstance(source, Sampled) and source.is_driven:
                    self._sample(source, self.time, array)
            self._call.follow(self.time)
        self._sampled_at: float = self.time

    def _arguments(self) -> tuple:
        self.refresh()
        self.convolve()
        assert self._call is not None
        return self._call.arguments

    def fill(self, out: Array) -> None:
        pointwise.sample_nodes(rows(out).T, self._arguments())

    def sample(self) -> Array:
        self.fill(out := np.empty(self._space.size))
        return out

    def add_weighted(self, out: Array) -> None:
        pointwise.add_weighted_nodes(rows(out), self._arguments(), self._mass)

    def integrate(self) -> Array:
        return total(self._space.comm, pointwise.integrate_nodes(self._arguments(), self._mass))


type Bound = Any  # OnCells or OnNodes, as the space's assembler chooses
