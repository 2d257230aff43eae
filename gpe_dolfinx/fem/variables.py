"""The data behind a scheme's symbols: as arrays for formulas, and as functions for DOLFINx."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from gpe_dolfinx.fem.fields import Field, NodalField, Stored, Wave
from gpe_dolfinx.fem.formulas import Bound, Formula, Sampled, formula
from gpe_dolfinx.fem.operators import Hamiltonian
from gpe_dolfinx.fem.symbols import AT, Expr, WaveSymbol
from gpe_dolfinx.runtime import stack
from gpe_dolfinx.runtime.caches import cache_folder, compiler_lock
from gpe_dolfinx.runtime.parallel import collectively


class Variables:
    """Waves and fields are made on first use."""

    def __init__(self, hamiltonian: Hamiltonian, u: Wave) -> None:
        self.space, self.terms, self._assembler = u.space, hamiltonian.terms, hamiltonian.assembler
        self._field = NodalField if u.space.is_nodal else Field
        self.values: dict[str, Any] = self.terms.values | {"u": u.values, "shift": 0.0}
        self._stored: dict[str, Stored] = {"u": u}
        self._constants: dict[str, dolfinx.fem.Constant] = {}
        self._sampled_at: dict[str, float] = {}

    def wave(self, name: str) -> Wave:
        return self._get(name, Wave)

    def __getitem__(self, symbol: Expr) -> Any:
        if isinstance(symbol, WaveSymbol):
            return self.wave(symbol.name)
        is_sampled = isinstance(self.values.get(symbol.name.partition(AT)[0]), Sampled)
        return self._get(symbol.name, Field if is_sampled else self._field)

    def _get(self, name: str, kind: type) -> Any:
        if name not in self._stored:
            self._stored[name] = kind(self.space)
            self.values.setdefault(name, self._stored[name].values)
        return self._stored[name]

    def _formula(self, *expressions: Expr) -> Formula:
        found = formula(self.space.dim, *expressions)
        for kind, names in ((Wave, found.program.waves), (self._field, found.program.fields)):
            for name in set(names) - set(self.values):
                self._get(name, kind)
        return found

    def bind(self, expression: Expr) -> Bound:
        return self._assembler.bind(self._formula(expression), self.values)

    def assignment(self, symbol: Expr, expression: Expr) -> Callable[[float], object]:
        """A function of the time that sets a wave at its nodes, or a field at its points."""
        target = self[symbol].values
        if isinstance(expression, WaveSymbol):
            return lambda _: np.copyto(target, self[expression].values)
        if isinstance(symbol, WaveSymbol):
            parts = self._formula(expression[0], expression[1])
            return lambda _: parts.at_nodes(self.values, target.view(float).reshape(-1, 2))
        bound = self.bind(expression)

        def fill(time: float) -> None:
            bound.time = time
            bound.fill(target)

        return fill

    def compile(self, form: ufl.Form) -> dolfinx.fem.Form:
        """Call `update` before each assembly of it."""
        space, compiled = self.space, compile_form(form, self.space.comm)
        for symbol in form.constants():
            self._constants.setdefault(symbol.name, dolfinx.fem.Constant(space.mesh, np.float64(0)))
        return dolfinx.fem.create_form(
            compiled,
            [space.pairs] * len(form.arguments()),
            space.mesh,
            {},
            {symbol: self[symbol].function for symbol in form.coefficients()},
            {symbol: self._constants[symbol.name] for symbol in form.constants()},
        )

    def update(self, start: float, tau: float) -> None:
        """Give the compiled forms the numbers and fields of the step that starts at this time."""
        for name, constant in self._constants.items():
            constant.value = tau if name == "tau" else self.values[name]
        for name, field in self._stored.items():
            base, _, at = name.partition(AT)
            if isinstance(field, NodalField) and self._constants:
                field.spread()
            elif isinstance(field, Field) and isinstance(source := self.values[base], Sampled):
                time = start + float(at) * tau if at else 0.0
                if self._sampled_at.get(name) != time:
                    field.fill(partial(self._sample, source, time))
                    self._sampled_at[name] = time

    def _sample(self, source: Sampled, time: float, cells: slice) -> np.ndarray:
        return source.function(self.space.points(cells), time)


def compile_form(form: ufl.Form, comm: Any) -> Any:
    with collectively(comm):
        stack.require_compiler()
    folder = cache_folder() / "forms"
    build = partial(dolfinx.fem.compile_form, comm, form, jit_options={"cache_dir": folder})
    if comm.rank > 0:
        return build()
    with compiler_lock("forms"):
        # FFCx would wait for ever on the source that a killed compilation left behind.
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        return build()
