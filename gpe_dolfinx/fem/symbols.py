"""The names that UFL expressions are written with. They hold no data, and need no mesh."""

from functools import cache
from typing import Any

import ufl

from gpe_dolfinx.fem.element import Element
from gpe_dolfinx.meshes.cells import affine_domain

type Expr = Any

AT = "@"  # in a field's name, before the share of the step at which it is sampled


def times_i(u: Expr) -> Expr:
    return ufl.as_vector([-u[1], u[0]])


def abs2(u: Expr) -> Expr:
    return ufl.inner(u, u)


class WaveSymbol(ufl.Coefficient):
    """A complex finite element function, as a (real, imaginary) pair."""

    name: str


class FieldSymbol(ufl.Coefficient):
    """A real value at each quadrature point."""

    name: str


class NumberSymbol(ufl.Constant):
    name: str


class Symbols:
    """A name always gives the same symbol, so what is derived from an expression can be kept."""

    def __init__(self, element: Element, coordinate_element: Any) -> None:
        self.dim, domain = element.dim, affine_domain(element.dim, element.is_tensor)
        if coordinate_element is not None:
            domain = ufl.Mesh(coordinate_element)
        pairs = ufl.FunctionSpace(domain, element.pair)
        self.x, self.test = ufl.SpatialCoordinate(domain), ufl.TestFunction(pairs)
        self._homes = {
            WaveSymbol: pairs,
            FieldSymbol: ufl.FunctionSpace(domain, element.sampled),
            NumberSymbol: domain,
        }
        self._known: dict[tuple[type, str], Expr] = {}
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": element.points,
            "quadrature_weights": element.weights * element.volume,
        }
        self.dx = ufl.dx(domain, metadata=rule)

    def _symbol(self, kind: Any, name: str) -> Expr:
        if (kind, name) not in self._known:
            self._known[kind, name] = symbol = kind(self._homes[kind])
            symbol.name = name
        return self._known[kind, name]

    def wave(self, name: str) -> Expr:
        return self._symbol(WaveSymbol, name)

    def field(self, name: str) -> Expr:
        return self._symbol(FieldSymbol, name)

    def number(self, name: str) -> Expr:
        return self._symbol(NumberSymbol, name)


_kept = cache(Symbols)


def symbols_of(element: Element, coordinate_element: Any = None) -> Symbols:
    """On straight cells, unless the coordinates have an element of their own."""
    return _kept(element, coordinate_element)


def depends_on(expression: Expr, symbol: Expr) -> bool:
    return symbol in ufl.algorithms.extract_coefficients(expression)
