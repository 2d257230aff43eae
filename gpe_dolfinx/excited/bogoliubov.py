"""Small motions v about a stationary state: M ∂t v = −i L v, where L is the Hessian less μ M.

The zero modes of symmetries, and their partners in Jordan blocks, are projected out beforehand.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpe_dolfinx.excited.neighbourhood import SHIFT, Neighbourhood
from gpe_dolfinx.fem.hessian import BOTH
from gpe_dolfinx.solvers.pinned import PinnedSolver, Pins, combined, stacked, whitened
from gpe_dolfinx.stationary.energy import Point

Array = np.ndarray

_TOLERANCE = 1e-8  # of the linear systems, where they are solved by iteration


def _with_symmetries(near: Neighbourhood) -> tuple[PinnedSolver, Array]:
    """A solver that pins them, and their zero modes."""
    hessian, space, pins = near.hessian, near.energy.space, Pins(near.hessian)
    near.pin_phases(pins)
    exact = len(pins.loads)
    if 0 in hessian.parts:  # a real state that moves stays real
        near.pin_motions(pins)
    while True:
        solver, modes = near.solver(pins), pins.loads / hessian.lumped
        for tolerance in (1e-5, _TOLERANCE):
            for mode in modes:
                mode -= solver.solve(hessian.times(mode), tolerance)
        # The mesh breaks a motion's symmetry a little. A step in V, which has no slope, does more.
        squares = space.dots(modes, modes * hessian.lumped).diagonal()
        stiffness = space.dots(modes, stacked(hessian.times, modes)).diagonal()
        kinetic = np.max(near.energy.terms.equation.kinetic) * near.slope_square / near.energy.mass
        is_true = (squares < 1.2) & (np.abs(stiffness) < 0.05 * kinetic * squares)
        is_true[:exact] = True
        if is_true.all():
            return solver, modes
        pins.loads = pins.loads[is_true]


class Linearised:
    """On complex arrays, which are real vectors to the methods here."""

    def __init__(self, energy: Any, point: Point, poll: Callable[[], None]) -> None:
        self.space, self.point, self._poll = energy.space, point, poll
        self.is_split, self.lumped = np.isrealobj(point.u), energy.lumped
        units: list[complex] = [1, 1j] if self.is_split else [1]
        blocks = [(0,), (1,)] if self.is_split else [BOTH]
        nears = [Neighbourhood(energy, point, parts) for parts in blocks]
        self.weighted = nears[0].weighted
        self._solvers, modes = zip(*map(_with_symmetries, nears), strict=True)
        zero, self._pins = (
            np.concatenate([unit * each for unit, each in zip(units, by_block, strict=True)])
            for by_block in (modes, [solver.pins.loads for solver in self._solvers])
        )
        zero = self._normalised(zero)
        # Those that are not each other's conjugates, as two turns of a magnet are, have partners.
        _, sizes, vectors = np.linalg.svd(self.space.dots(zero, stacked(self.turned, zero)))
        lone = combined(vectors[sizes < 1e-4], zero)
        partners = stacked(self._solve, loads := stacked(self.turned, lone))
        partners += stacked(self._solve, loads - stacked(self.hessian, partners))
        self.partners = self._normalised(partners)
        self._zero = np.concatenate([zero, self.partners])
        self._duals = stacked(self.turned, self._zero)
        self._pairing = np.linalg.inv(self.space.dots(self._duals, self._zero))
        free = self.space.nodes - self.space.comm.allreduce(
            sum(self.space.fixed < self.space.owned)
        )
        self.size = 2 * free * energy.terms.components - len(self._zero)

    def _normalised(self, stack: Array) -> Array:
        squares = self.space.dots(stack, stack * self.lumped).diagonal()
        return combined(np.diag(squares**-0.5), stack)

    def _by_block(self, work: Callable[[PinnedSolver, Array], Array], v: Array) -> Array:
        if not self.is_split:
            return work(self._solvers[0], v)
        out = np.zeros_like(v)
        for solver, part, target in zip(
            self._solvers, (v.real, v.imag), (out.real, out.imag), strict=True
        ):
            if self.space.largest(np.abs(part)):
                target[...] = work(solver, part.copy())
        return out

    def hessian(self, v: Array) -> Array:
        return self._by_block(lambda solver, part: solver.hessian.times(part), v)

    def turned(self, v: Array) -> Array:
        """i M v. A motion v e^{λt} has L v = λ i M v."""
        return 1j * self.weighted(v)

    def _solve(self, load: Array) -> Array:
        self._poll()
        return self._by_block(lambda solver, part: solver.solve(part, _TOLERANCE), load)

    def projected(self, v: Array) -> Array:
        return v - combined(self._pairing @ self.space.dots(self._duals, v[None])[:, 0], self._zero)

    def inverse(self, v: Array) -> Array:
        """The operator whose eigenvalues are 1/λ, and zero for the zero modes."""
        return self.projected(self._solve(self.turned(self.projected(v))))

    def released(self, load: Array) -> Array:
        """Less the push along the symmetries, which is the mesh's error."""
        return self._by_block(lambda solver, part: solver.pins.released(part), load)

    def pinned(self, v: Array) -> Array:
        """With such zero modes added that it is orthogonal to their pins."""
        pins, zero = self._pins, self._zero[: len(self._pins)]
        shares = np.linalg.solve(self.space.dots(pins, zero), self.space.dots(pins, v[None])[:, 0])
        return v - combined(shares, zero)

    def has_other_negatives(self, basis: Array, noise: Array) -> bool:
        """Whether the energy falls in directions beyond these modes, as it must for any to grow."""
        whole = stacked(self.pinned, np.concatenate([basis, self.partners]))
        blocks = [(whole.real, noise.real), (whole.imag, noise.imag)]
        for solver, (stack, load) in zip(
            self._solvers, blocks if self.is_split else [(whole, noise)], strict=True
        ):
            gram = self.space.dots(stack, stack * self.lumped)
            stack = whitened(stack, gram, 1e-12 * np.linalg.eigvalsh(gram).max(initial=0))
            stiffness = self.space.dots(stack, stacked(solver.hessian.times, stack))
            # The factors are those of L plus this shift.
            known = whitened(stack, -stiffness, SHIFT * self.point.scale)
            if solver.has_other_negatives(known, self.weighted(load.copy())):
                return True
        return False
