"""The Bogoliubov modes of least frequency, and all that grow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from gpe_dolfinx.excited.bogoliubov import Linearised
from gpe_dolfinx.excited.search import real_if_it_can_be
from gpe_dolfinx.fem.assembly import Assembler
from gpe_dolfinx.fem.formulas import rows
from gpe_dolfinx.model.equation import Equation, mixing
from gpe_dolfinx.model.spin import projections
from gpe_dolfinx.runtime.errors import InputError, NumericalError
from gpe_dolfinx.runtime.messages import warn
from gpe_dolfinx.solvers.eigenvalues import DominantSubspace
from gpe_dolfinx.solvers.pinned import combined, stacked
from gpe_dolfinx.stationary.coupled_energy import energy_for
from gpe_dolfinx.stationary.energy import Point
from gpe_dolfinx.stationary.starts import unit_coordinates

Array = np.ndarray

_STATIONARY, _RESIDUAL = 1e-6, 1e-5  # the largest residuals of the state and of a mode
_SAME = 1e-7  # of the scale: frequencies as close are one, and growth as slow is none
_MOST_EXTRA = 60  # modes beyond those asked for, among which one that grows is sought


@dataclass(frozen=True)
class Mode:
    """u = e^{−iμt} (φ + a e^{−iωt} + b̄ e^{iω̄t}), with ω = frequency + i growth_rate."""

    frequency: float
    growth_rate: float
    a: Array
    b: Array


def stationary_point(
    assembler: Assembler, equation: Equation, u: Array
) -> tuple[Any, Point, Array]:
    """The energy, its point at u with the μ that fit, and the phases taken out of u."""
    space, energy = assembler.space, energy_for(assembler, equation, 1.0)
    u, phases = real_if_it_can_be(energy, u)
    masses = space.row_dots(u, energy.pattern.times(assembler.mass, u))
    mass, mixers = float(masses.sum()), mixing(equation)
    is_empty = masses < 1e-13 * mass
    if np.count_nonzero(~is_empty) == 1 or mixers not in ([], ["spin_beta"]):
        energy.hold(mass)
    elif mixers:
        energy.hold(mass, float(projections(len(masses)) @ masses))
    else:
        energy.hold(tuple(masses * ~is_empty))
    point = energy.at(u)
    if not mixers and is_empty.any():
        point.potentials[is_empty] = point.chemical_potential
    if not point.residual <= max(_STATIONARY, 10 * energy.round_off(point)):
        raise InputError(
            "Modes need a state that is stationary on this mesh under the case's own equation, and "
            f"this one has the residual {point.residual:.1e}, where {_STATIONARY:g} is allowed. "
            "StationaryState(guess) finds the nearest such state, and GroundState() the lowest."
        )
    return energy, point, phases


class Spectrum:
    def __init__(self, energy: Any, point: Point, phases: Array, poll: Callable[[], None]) -> None:
        self._motion, self._phases = Linearised(energy, point, poll), phases
        self._space, self._point = energy.space, point
        self._random = np.random.default_rng(self._space.comm.rank)
        # With no symmetry, and the same on any mesh: it settles what the problem leaves open.
        x = unit_coordinates(energy)
        slant, bend = ([1.0, 0.618, 0.382][: x.shape[1]], [5.0, 3.1, 1.3][: x.shape[1]])
        shares = np.linspace(1, 1.7, len(rows(point.u))).reshape(*point.u.shape[:-1], 1)
        self._weight = shares * (1 + x**2 @ bend + 0.01 * np.exp(x @ slant))
        self._probe = shares * np.exp(3 * x @ slant + np.sin(x @ np.array(bend) * 2))

    def _noise(self) -> Array:
        noise = self._random.normal(size=(*self._point.u.shape, 2)).view(complex)[..., 0]
        self._space.halo.update(noise)
        noise[..., self._space.fixed] = 0
        return noise

    def lowest(self, count: int) -> list[Mode]:
        """So many, and after them those of higher frequency that grow."""
        if 2 * count > (size := self._motion.size):
            raise InputError(f"The mesh has only {size // 2} modes, and {count} are asked for.")
        modes = self._search(count, True) if self._motion.is_split else None
        if (modes := modes or self._search(count, False)) is None:
            raise NumericalError(
                f"The modes did not converge: one has the residual {self._worst:.1e}, where "
                f"{_RESIDUAL:g} is allowed."
            )
        return modes

    def _search(self, count: int, is_squared: bool) -> list[Mode] | None:
        """The square acts on imaginary parts alone, at half the cost but with fewer digits."""
        motion, each = self._motion, 1 if is_squared else 2
        if is_squared:
            subspace = DominantSubspace(
                self._space,
                lambda v: motion.inverse(motion.inverse(1j * v)).imag.copy(),
                lambda: self._noise().real.copy(),
                motion.size // 2,
            )
        else:
            subspace = DominantSubspace(self._space, motion.inverse, self._noise, motion.size)
        basis, more = self._noise()[None][:0], count
        while True:
            known = len(subspace.basis)
            subspace.extend(each * more)
            new = subspace.basis[known:]
            if is_squared:
                new = np.concatenate([1j * new, stacked(motion.inverse, 1j * new)])
            basis = np.concatenate([basis, new])
            modes = sorted(self._modes_in(basis), key=_order)
            if not self._worst < _RESIDUAL:
                return None
            if subspace.is_whole:
                break
            if (more := count - len(modes)) <= 0:
                if not motion.has_other_negatives(basis, self._noise()):
                    break
                if len(modes) > count + _MOST_EXTRA:
                    warn(
                        "modes",
                        f"The energy falls in more directions than the lowest {len(modes)} modes "
                        "account for, so further modes may grow. Ask for more to find them.",
                    )
                    break
                more = max(6, len(modes) // 2)
        return modes[:count] + [mode for mode in modes[count:] if mode.growth_rate]

    def _modes_in(self, basis: Array) -> Iterator[Mode]:
        """From the small problem on an invariant subspace, which has the structure of the whole."""
        motion, dots, scale = self._motion, self._space.dots, self._point.scale
        for _ in range(2):
            squares, vectors = np.linalg.eigh(dots(basis, basis * motion.lumped))
            basis = combined((vectors / np.abs(squares) ** 0.5).T, basis)
        pinned = stacked(motion.pinned, basis)
        forces, turned = stacked(motion.hessian, pinned), stacked(motion.turned, basis)
        stiffness, pairing = dots(pinned, forces), dots(basis, turned)
        rates, vectors = self._space.comm.bcast(
            scipy.linalg.eig(stiffness + stiffness.T, pairing - pairing.T)
        )
        omegas, self._worst = 1j * rates, 0.0
        weight = dots(basis, basis * motion.lumped * self._weight)
        for omega, chosen in _representatives(
            omegas, vectors, -1j * pairing, weight, _SAME * scale
        ):
            x, y = combined(np.array([chosen.real, chosen.imag]), basis)
            rate = -1j * omega * chosen
            left = combined(np.array([chosen.real, chosen.imag]), forces)
            left -= combined(np.array([rate.real, rate.imag]), turned)
            left = stacked(motion.released, left)
            square = np.trace(dots(left, left / motion.lumped)) / np.vdot(chosen, chosen).real
            self._worst = max(self._worst, np.nan_to_num(square**0.5 / (scale + abs(omega)), nan=1))
            yield self._mode(omega, x + 1j * y, (x - 1j * y).conj())

    def _mode(self, omega: complex, a: Array, b: Array) -> Mode:
        """Of norm one, and with the phase at which a standing wave is at its height."""
        dot, u, weighted = self._space.dot, self._point.u, self._motion.weighted
        norm = dot(a, weighted(a)) + (1 if omega.imag else -1) * dot(b, weighted(b))
        change = u.conj() * a + u * b + 1e-3 * self._space.largest(np.abs(u)) * (a + b)
        probe = self._probe * self._motion.lumped + 0j
        factor = np.exp(-1j * np.arctan2(dot(1j * probe, change), dot(probe, change))) / norm**0.5
        return Mode(omega.real, omega.imag, factor * self._phases * a, factor * b / self._phases)


def _order(mode: Mode) -> tuple[float, ...]:
    return float(f"{abs(mode.frequency):.8e}"), -mode.growth_rate, mode.frequency


def _representatives(
    omegas: Array, vectors: Array, norm: Array, weight: Array, same: float
) -> Iterator[tuple[complex, Array]]:
    """One of each pair or quartet. Equal ones are made to diagonalise the weight."""
    is_left = np.abs(omegas) > 10 * same  # or it belongs to a symmetry that the equation hides
    is_left &= (omegas.imag > -same) & ((omegas.imag < same) | (omegas.real > -same))
    for first in range(len(omegas)):
        if not is_left[first]:
            continue
        twins = is_left & (np.abs(omegas - omegas[first]) < same)
        is_left &= ~twins
        omega, span = omegas[twins].mean(), vectors[:, twins]
        omega = complex(*(part if abs(part) > same else 0 for part in (omega.real, omega.imag)))
        if not omega.real:
            span = np.linalg.svd(np.hstack([span.real, span.imag]))[0][:, : twins.sum()]
        metric = np.eye(len(norm)) if omega.imag else norm
        sizes, axes = np.linalg.eigh(span.conj().T @ metric @ span)
        span = span @ (axes[:, sizes > 0] / sizes[sizes > 0] ** 0.5)
        for column in (span @ np.linalg.eigh(span.conj().T @ weight @ span)[1]).T:
            yield omega, column
