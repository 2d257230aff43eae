"""Jacobi-scaled Krylov iterations in single precision, for any mesh and degree."""

import math

import numpy as np

from gpe_dolfinx.kernels.sliced import Sliced
from gpe_dolfinx.kernels.sparse import scale_matrix
from gpe_dolfinx.kernels.vectors import add_scaled, cocg_update, load_scaled
from gpe_dolfinx.runtime.parallel import total
from gpe_dolfinx.solvers.inverses import SINGLE_REACH, Inverse, can_factorise
from gpe_dolfinx.solvers.step_matrix import StepMatrix

Array = np.ndarray


class KrylovInverse(Inverse):
    """COCG for the complex symmetric matrix, and BiCGStab when H is not real."""

    reach = SINGLE_REACH

    def __init__(self, matrix: StepMatrix) -> None:
        super().__init__(matrix)
        space = self.space
        self.name = "cocg" if matrix.hamiltonian.is_real else "bicgstab"
        self._entries = np.zeros(len(matrix.mass), dtype=np.complex64)
        self._vectors = np.zeros((5, space.size), dtype=np.complex64)
        self._theta, self._source = complex(math.nan), matrix.skew
        is_ragged = space.lattice is None and (space.dim, space.degree) == (2, 1)
        pattern = self.pattern
        self._sliced = Sliced(space.size, pattern.rows(), pattern.columns) if is_ragged else None
        # Beyond this many iterations a factorisation is cheaper, where one fits.
        self._patience = 400 * space.dim if can_factorise(space) else 20_000

    def update(self) -> None:
        matrix, pattern = self.matrix, self.pattern
        if matrix.theta != self._theta or matrix.skew is not self._source:
            self._theta, self._source = matrix.theta, matrix.skew
            self._scale = np.abs(matrix.diagonal()) ** -0.5
            self._scale[self.space.fixed] = 0
            self._typical = self.space.largest(self._scale) or 1.0
            if matrix.skew is not None:
                factors = self._scale[pattern.rows()] * self._scale[pattern.columns]
                self._skew = -matrix.theta / 2 * factors * matrix.skew
                self._skew = self._skew.astype(
                    np.complex64 if np.iscomplexobj(self._skew) else np.float32
                )
        if self.space.is_nodal:
            return
        parts = matrix.real, matrix.theta / 2, matrix.symmetric
        scale_matrix(self._entries, pattern.starts, pattern.columns, self._scale, *parts)
        if self._sliced:
            self._sliced.take(self._entries)

    def _multiply(self, y: Array, x: Array) -> complex:
        if self.space.is_nodal:
            self.matrix.add_product(
                product := np.zeros(len(x), dtype=complex), 1.0, self._scale * x
            )
            np.multiply(self._scale, product, out=y)
            return complex(x @ y)
        if self._sliced:
            return self._sliced.multiply(y, x)
        return self.pattern.multiply(y, x, self._entries)

    def improve(self, x: Array, residual: Array, size: float, reduction: float) -> int:
        space, scale = self.space, self._scale[: self.space.owned]
        self._vectors.fill(0)
        solution, r = self._vectors[:2]
        unit = size * self._typical
        load_scaled(r, residual, scale, 1 / unit)
        space.halo.update(r)
        method = self._cocg if self.matrix.hamiltonian.is_real else self._bicgstab
        with np.errstate(all="ignore"):
            iterations = method(reduction**2)
        self.struggles = iterations == self._patience
        add_scaled(x, solution, scale, unit)
        return iterations

    def _cocg(self, goal: float) -> int:
        """In the form of Chronopoulos and Gear, with one reduction per iteration."""
        space, vectors = self.space, self._vectors
        owned, ghosts = list(vectors[:, : space.owned]), list(vectors[:, space.owned :])
        r, w = vectors[1], vectors[4]
        alpha = previous = 0j
        sums = cocg_update(*owned, 0j, 0j)
        for iteration in range(self._patience):
            form = self._multiply(w, r)
            space.halo.accumulate(w)
            rho, square, form = total(space.comm, np.array([*sums, form]))
            if iteration == 0:
                goal *= square.real
            if not square.real > goal:
                return iteration
            beta = rho / previous if iteration else 0j
            alpha = rho / (form - beta * rho / alpha if iteration else form)
            previous = rho
            sums = cocg_update(*owned, alpha, beta)
            cocg_update(*ghosts, alpha, beta)
        return self._patience

    def _bicgstab(self, goal: float) -> int:
        space, pattern = self.space, self.pattern
        x, r, p, v, t = self._vectors
        shadow = r.copy()

        def multiply(out: Array, vector: Array) -> None:
            out.fill(0)
            self._multiply(out, vector)
            if self.matrix.skew is not None:
                pattern.add_skew(out, vector, np.float32(1), self._skew)
            space.halo.accumulate(out)

        def dots(*pairs: tuple[Array, Array]) -> Array:
            ours = [np.vdot(a[: space.owned], b[: space.owned]) for a, b in pairs]
            return total(space.comm, np.array(ours))

        previous = alpha = zeta = np.complex64(1)
        for iteration in range(0, self._patience, 2):
            rho, square = dots((shadow, r), (r, r))
            if iteration == 0:
                goal *= square.real
            if not square.real > goal:
                return iteration
            p -= zeta * v
            p *= rho / previous * alpha / zeta
            p += r
            multiply(v, p)
            alpha = rho / dots((shadow, v))[0]
            r -= alpha * v
            x += alpha * p
            multiply(t, r)
            along, length = dots((t, r), (t, t))
            if not length.real > 0:
                return iteration + 1
            previous, zeta = rho, along / length
            x += zeta * r
            r -= zeta * t
        return self._patience
