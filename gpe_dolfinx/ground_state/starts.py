"""States to start from. They depend on position alone, never on the number of ranks."""

import math
from collections.abc import Iterator

import numpy as np

from gpe_dolfinx.ground_state.energy import Energy, Point

Array = np.ndarray

# Vortex numbers to try, as shares of Feynman's estimate for the cloud at rest.
_VORTEX_SHARES = (0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0, 1.25)


def _unit_coordinates(energy: Energy) -> Array:
    """The nodes, with the domain's bounding box scaled to (−1, 1) on each axis."""
    space = energy.space
    low, high = np.array([(-space.largest(-x), space.largest(x)) for x in space.vertices.T]).T
    x = (2 * space.coordinates() - low - high) / (high - low)
    for axis in x.T:  # a ghost across a periodic seam takes its owner's position
        values = axis.copy()
        space.halo.update(values)
        axis[:] = values
    return x


def cloud(energy: Energy) -> Point:
    """exp(−V/s), narrowed for as long as that lowers the energy."""
    space = energy.space
    depth = energy.node_potential - energy.lowest_potential
    envelope, x = np.ones(space.size), _unit_coordinates(energy)
    if space.lattice is not None:
        for axis, kind in zip(x.T, space.domain.boundary, strict=True):
            envelope *= np.cos(np.pi / 2 * axis) if kind == "dirichlet" else 1
    if energy.is_attractive:
        # A uniform or symmetric state may be a saddle, which no method leaves by itself.
        depth += max(1e-3 * space.largest(depth), 1e-30) * (x**2).sum(axis=1)
        envelope *= 1 + 1e-5 * x @ [1, 0.7, 0.4][: space.dim]
    envelope[space.fixed] = 0
    best = None
    for width in (space.largest(depth) or 1.0) * 0.25 ** np.arange(16):
        shape = envelope * (np.exp(-depth / width) + 1e-6)
        point = energy.at(shape)
        if best is not None and point.energy >= best.energy:
            break
        best = point
    assert best is not None
    return best


def seeded(energy: Energy, u: Array) -> Array:
    """u with a trace everywhere, so that a well that u leaves empty can still fill."""
    trace = np.full(len(u), 1e-5 * energy.space.largest(np.abs(u)))
    trace[energy.space.fixed] = 0
    return (u if np.iscomplexobj(u) else np.abs(u)) + trace


def made_positive(energy: Energy, point: Point) -> Point | None:
    """The state with its negative wells turned over, if it has any: they make a local minimum.

    Single negative nodes stay, since the true minimiser on a coarse mesh has them.
    """
    smoothed = point.mass_u / energy.lumped
    if energy.space.largest(-smoothed) <= 1e-3 * energy.space.largest(smoothed):
        return None
    return energy.at(np.where(smoothed < 0, -point.u, point.u))


def _from_centre(energy: Energy, point: Point) -> tuple[Array, complex]:
    """x + iy of each node from the cloud's centre, and that centre."""
    x = energy.space.coordinates()
    z = x[:, 0] + 1j * x[:, 1]
    energy.space.halo.update(z)
    centre = complex(energy.mean(point, z.real), energy.mean(point, z.imag))
    return z - centre, centre


def carried_round(energy: Energy, at_rest: Point) -> Array:
    """A cloud off the axis, given the velocity that the rotating frame has there."""
    equation, (z, centre) = energy.hamiltonian.equation, _from_centre(energy, at_rest)
    rate = equation.omega / (2 * equation.kinetic)
    return at_rest.u * np.exp(1j * rate * (centre.conjugate() * z).imag)


def with_vortices(energy: Energy, at_rest: Point) -> Iterator[Array]:
    """The cloud at rest with various numbers of vortices, on spirals that break its symmetry."""
    equation, (z, _) = energy.hamiltonian.equation, _from_centre(energy, at_rest)
    radius = math.sqrt(3 * energy.mean(at_rest, np.abs(z) ** 2))  # of a Thomas–Fermi profile
    core = math.sqrt(equation.kinetic / at_rest.scale)
    feynman = abs(equation.omega) * radius**2 / (2 * equation.kinetic)
    random = np.random.default_rng(0)
    for count in sorted({0, 1, *(round(share * feynman) for share in _VORTEX_SHARES)}):
        u = at_rest.u * (1 + 1e-3 * z / radius)
        turn = random.uniform(0, 2 * np.pi)
        for k in range(count):
            place = np.sqrt((k + 0.3) / (count + 2)) * np.exp(1j * (turn + 2.399963 * k))
            offset = z - 0.8 * radius * (place + 0.03 * complex(*random.normal(size=2)))
            u *= offset / np.sqrt(np.abs(offset) ** 2 + core**2)
        yield u if equation.omega > 0 else u.conj()
