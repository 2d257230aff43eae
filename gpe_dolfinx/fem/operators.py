"""The linear terms of one equation on one space, as matrices."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from gpe_dolfinx.fem.assembly import Assembler
from gpe_dolfinx.fem.derived import Block, Part, Terms
from gpe_dolfinx.fem.formulas import OnCells, formula
from gpe_dolfinx.fem.sparse import Pattern
from gpe_dolfinx.fem.symbols import symbols_of
from gpe_dolfinx.model.equation import Equation
from gpe_dolfinx.runtime.parallel import total

Array = np.ndarray


def _sum(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second


@dataclass(frozen=True)
class Operator:
    """symmetric + i skew. Both are real, except between two different components."""

    pattern: Pattern
    symmetric: Array
    skew: Array | None = None

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(self.pattern, self.symmetric + other.symmetric, _sum(self.skew, other.skew))

    def plus(self, factor: float, weights: Array) -> "Operator":
        """With a weighted mass matrix added."""
        symmetric = factor * weights
        symmetric += self.symmetric
        return replace(self, symmetric=symmetric)

    def add_product(self, y: Array, x: Array) -> None:
        """This rank's share of y += operator x."""
        self.pattern.add(y, x, None, self.symmetric)
        if self.skew is not None:
            self.pattern.add_skew(y, x, 1j, self.skew)

    def expectation(self, x: Array) -> float:
        self.add_product(y := np.zeros_like(x), x)
        return float(total(self.pattern.space.comm, np.vdot(x, y).real))

    def diagonal(self) -> Array:
        return self.pattern.diagonal(self.symmetric)


def assemble(
    assembler: Assembler, terms: Terms, block: Block, time: float, is_hermitian: bool = True
) -> Operator:
    space = assembler.space

    def matrix(part: int, is_skew: bool) -> Array | None:
        coefficients: dict[tuple[int, int], Any] = {}
        for place, parts in block.items():
            if (value := terms.constant(parts[part])) is None:
                coefficients[place] = OnCells(
                    formula(space.dim, parts[part]), space, terms.values, time
                )
            elif value:
                coefficients[place] = value
        return assembler.matrix(coefficients, is_skew) if coefficients else None

    symmetric, skew = matrix(0, False), matrix(1, True)
    if not is_hermitian:
        if (imaginary := matrix(1, False)) is not None:
            symmetric = _sum(symmetric, 1j * imaginary)
        if (real := matrix(0, True)) is not None:
            skew = _sum(skew, -1j * real)
    pattern = assembler.pattern
    return Operator(pattern, pattern.zeros() if symmetric is None else symmetric, skew)


class Hamiltonian:
    """H = hermitian(t) + mean field − i dissipative. Operators are not to be written to."""

    def __init__(self, assembler: Assembler, equation: Equation, dissipates: bool = True) -> None:
        self.assembler, self.space, self.pattern = assembler, assembler.space, assembler.pattern
        self.terms = terms = Terms(equation, symbols_of(self.space.element))
        self._kept: dict[str, tuple[float, Operator]] = {}
        self._static = self._total([p for p in terms.hermitian if not p.is_driven], 0.0)
        self._driven = [part for part in terms.hermitian if part.is_driven]
        self.dissipative = None
        if dissipates and terms.dissipative:
            self.dissipative = self._total(terms.dissipative, 0.0).symmetric
        self.is_real = self.hermitian(0.0).skew is None

    def operator(self, part: Part, time: float) -> Operator:
        """Of one linear term. It is kept if it would be asked for again."""
        assert part.block is not None
        name, time = part.term.name, time if part.is_driven else 0.0
        if name in self._kept and self._kept[name][0] == time:
            return self._kept[name][1]
        operator = assemble(self.assembler, self.terms, part.block, time)
        if part.sampled or part.is_local:
            self._kept[name] = time, operator
        return operator

    def _total(self, parts: list[Part], time: float) -> Operator:
        return reduce(Operator.__add__, (self.operator(part, time) for part in parts))

    def hermitian(self, time: float) -> Operator:
        return self._static + self._total(self._driven, time) if self._driven else self._static

    def potential(self, time: float) -> Operator | None:
        """The share of `hermitian` that has no derivatives."""
        local = [part for part in self.terms.hermitian if part.is_local]
        return self._total(local, time) if local else None

    def diffusivities(self) -> Array | None:
        """κ_j, if `hermitian` is −Σ κ_j ∂_j² plus a potential."""
        found = [self.terms.diffusivities(p) for p in self.terms.hermitian if not p.is_local]
        return None if any(each is None for each in found) else np.sum(found, axis=0)  # type: ignore[arg-type]
