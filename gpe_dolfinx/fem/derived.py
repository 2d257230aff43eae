"""What follows from the terms' energy densities, still in UFL."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices

from gpe_dolfinx.fem.formulas import Sampled
from gpe_dolfinx.fem.symbols import Expr, Symbols, abs2, depends_on, times_i
from gpe_dolfinx.fem.terms import Place, Term, registered
from gpe_dolfinx.model.equation import Equation

# The real and imaginary part of c[i, j] in Σ conj(D_i v) c[i, j] D_j u, for one component of v
# and one of u. D_0 is the identity, and D_1, D_2 and D_3 are the derivatives.
type Block = dict[tuple[int, int], tuple[Expr, Expr]]

_GAUSS = [(0.5 + 0.15**0.5 * side, weight / 18) for side, weight in ((-1, 5), (0, 8), (1, 5))]


@lru_cache(maxsize=1024)
def slope(expression: Expr, variable: Expr) -> Expr:
    return expand_derivatives(ufl.diff(expression, variable))


@lru_cache(maxsize=1024)
def substituted(expression: Expr, old: Expr, new: Expr) -> Expr:
    return ufl.replace(expression, {old: new})


@lru_cache(maxsize=256)
def hermitian_blocks(density: Expr, u: Expr, symbols: Symbols) -> dict[tuple[int, int], Block]:
    """The coefficients of a Hermitian form in u, which has a (real, imaginary) pair a component."""
    rows, columns = range(u.ufl_shape[0]), range(symbols.dim + 1)
    jet = {(r, i): symbols.field(f"jet {r} {i}") for r in rows for i in columns}
    gradient = ufl.as_matrix([[jet[r, i] for i in columns[1:]] for r in rows])
    plain = {ufl.grad(u): gradient, u: ufl.as_vector([jet[r, 0] for r in rows])}
    scalar = expand_indices(expand_derivatives(ufl.replace(expand_derivatives(density), plain)))
    blocks: dict[tuple[int, int], Block] = defaultdict(dict)
    for r, i in ((r, i) for r in rows[::2] for i in columns if depends_on(scalar, jet[r, i])):
        half = slope(scalar, jet[r, i]) / 2
        for s, j in ((s, j) for s in rows[::2] for j in columns):
            if depends_on(half, jet[s, j]) or depends_on(half, jet[s + 1, j]):
                parts = slope(half, jet[s, j]), -slope(half, jet[s + 1, j])
                if any(depends_on(part, w) for part in parts for w in jet.values()):
                    raise TypeError(f"{density} is not quadratic in u")
                blocks[r // 2, s // 2][i, j] = parts
    return dict(blocks)


@dataclass(frozen=True)
class Part:
    """A term that the equation has."""

    term: Term
    density: Expr  # in u
    sampled: list[Sampled]
    block: Block | None  # of its operator, if it is linear

    @property
    def is_driven(self) -> bool:
        return any(each.is_driven for each in self.sampled)

    @property
    def is_local(self) -> bool:
        return self.block is None or set(self.block) == {(0, 0)}


class Terms:
    """One equation, as H(ρ) = Hermitian linear part + γ(ρ) − i dissipative part."""

    def __init__(self, equation: Equation, symbols: Symbols) -> None:
        self.equation, self.symbols = equation, symbols
        self.u, self._rho = symbols.wave("u"), symbols.field("rho")
        self.values: dict[str, Any] = {}
        self.parts: list[Part] = []
        self._interactions: list[tuple[Expr, bool]] = []
        for term in registered():
            at = Place(symbols, term.name)
            if (density := term.density(equation, at)) is not None:
                self.values |= at.values
                self._add(term, density, [v for v in at.values.values() if isinstance(v, Sampled)])
        linear = [part for part in self.parts if part.block is not None]
        self.hermitian = [part for part in linear if part.term.column]
        self.dissipative = [part for part in linear if not part.term.column]
        self.is_driven = any(part.is_driven for part in self.parts)
        self.is_cubic = all(is_cubic for _, is_cubic in self._interactions)

    def _add(self, term: Term, density: Expr, sampled: list[Sampled]) -> None:
        block: Block | None = None
        in_u = substituted(density, self._rho, abs2(self.u))
        if depends_on(density, self.u):
            block = hermitian_blocks(in_u, self.u, self.symbols)[0, 0]
        elif not depends_on(factor := slope(density, self._rho), self._rho):
            block = {(0, 0): (factor, ufl.as_ufl(0))}
        elif term.column:
            self._interactions.append((density, term.is_cubic))
        else:
            raise NotImplementedError(f"{term.name} dissipates, so it must be linear")
        self.parts.append(Part(term, in_u, sampled, block))

    def constant(self, expression: Expr) -> float | None:
        """Its value, or None if it varies."""
        numbers = ufl.algorithms.analysis.extract_constants(expression)
        folded = ufl.replace(expression, {n: self.values[n.name] for n in numbers})
        return float(folded) if isinstance(folded, ufl.classes.ConstantValue) else None

    def diffusivities(self, part: Part) -> np.ndarray | None:
        """κ_j, if the part's operator is −Σ κ_j ∂_j² with constant κ_j."""
        found = np.zeros(self.symbols.dim)
        for (i, j), (real, _) in (part.block or {}).items():
            if i != j or i == 0 or (value := self.constant(real)) is None:
                return None
            found[i - 1] = value
        return found

    def all_diffusivities(self) -> np.ndarray | None:
        """κ_j, if the Hermitian part is −Σ κ_j ∂_j² plus a potential."""
        found = [self.diffusivities(part) for part in self.hermitian if not part.is_local]
        known = [each for each in found if each is not None]
        return np.sum(known, axis=0) if len(known) == len(found) else None

    def local(self, parts: list[Part]) -> Expr:
        """The factor by which those of the parts that have no derivatives multiply u."""
        return sum(part.block[0, 0][0] for part in parts if part.block and part.is_local)

    def interaction(self, rho: Expr, derivative: int = 0) -> Expr:
        """Γ(ρ), the sum of the densities that are not linear, or a derivative of it."""
        density = sum(density for density, _ in self._interactions)
        return self._derivative(density, derivative, rho)

    def _derivative(self, density: Expr, order: int, rho: Expr) -> Expr:
        for _ in range(order):
            density = slope(density, self._rho)
        return substituted(density, self._rho, rho)

    def secant(self, new: Expr, old: Expr, peak: Expr) -> Expr:
        """(Γ(new) − Γ(old)) / (new − old), for densities that reach about `peak`."""
        cubic, other = (
            ufl.as_ufl(sum(density for density, flag in self._interactions if flag == is_cubic))
            for is_cubic in (True, False)
        )
        exact = self._derivative(cubic, 1, (new + old) / 2)
        if self.is_cubic:
            return exact
        # Where the quotient would cancel, it is taken as the mean of γ between the two.
        mean = sum(w * self._derivative(other, 1, old + node * (new - old)) for node, w in _GAUSS)
        apart = ufl.gt(abs(new - old), 0.01 * (new + old) + 1e-6 * peak)
        rise = self._derivative(other, 0, new) - self._derivative(other, 0, old)
        return exact + ufl.conditional(apart, rise / ufl.conditional(apart, new - old, 1.0), mean)

    @cached_property
    def _actions(self) -> list[Expr]:
        return [
            expand_derivatives(
                ufl.derivative(ufl.as_ufl(sum(p.density for p in parts)), self.u, self.symbols.test)
            )
            / 2
            for parts in (self.hermitian, self.dissipative)
        ]

    def action(self, w: Expr, mean_field: Expr) -> Expr:
        """The integrand of Re⟨H w, v⟩ for the test function v, with this in place of γ(ρ)."""
        hermitian, dissipative = self._actions
        linear = substituted(hermitian, self.u, w) - substituted(dissipative, self.u, times_i(w))
        return linear + mean_field * ufl.inner(w, self.symbols.test)
