"""Jacobi-scaled Krylov iterations in single precision, for any mesh and degree."""

import math

import numpy as np

from gpe_dolfinx.compiled import kernel
from gpe_dolfinx.parallel import total
from gpe_dolfinx.solvers.inverses import PEDESTAL, SINGLE_REACH, Inverse, can_factorise
from gpe_dolfinx.solvers.sliced import Sliced
from gpe_dolfinx.solvers.step_matrix import StepMatrix

Array = np.ndarray


@kernel
def _scale_matrix(
    out: Array, starts: Array, columns: Array, scale: Array, real: Array, half: float, imag: Array
) -> None:
    for row in range(len(scale)):
        for k in range(starts[row], starts[row + 1]):
            factor = scale[row] * scale[columns[k]]
            out[k] = complex(factor * real[k], factor * half * imag[k])


@kernel
def _cocg_update(
    x: Array, r: Array, p: Array, s: Array, w: Array, alpha: complex, beta: complex
) -> tuple[complex, float]:
    """All of an iteration's vector work, in one pass. Returns rᵀr and r*r, and clears w."""
    a, b = np.complex64(alpha), np.complex64(beta)
    re_re = im_im = re_im = 0.0
    for i in range(len(x)):
        direction, image = r[i] + b * p[i], w[i] + b * s[i]
        residual = r[i] - a * image
        p[i], s[i], r[i], w[i] = direction, image, residual, 0
        x[i] += a * direction
        re_re += residual.real * residual.real
        im_im += residual.imag * residual.imag
        re_im += residual.real * residual.imag
    return complex(re_re - im_im, 2 * re_im), re_re + im_im


class KrylovInverse(Inverse):
    """COCG for the complex symmetric matrix, and BiCGStab when rotation spoils the symmetry."""

    reach = SINGLE_REACH

    def __init__(self, matrix: StepMatrix) -> None:
        super().__init__(matrix)
        space = self.space
        self.name = "cocg" if matrix.rotation is None else "bicgstab"
        self._entries = np.zeros(len(matrix.mass), dtype=np.complex64)
        self._vectors = np.zeros((5, space.size), dtype=np.complex64)
        self._theta = math.nan
        is_ragged = space.lattice is None and (space.dim, space.degree) == (2, 1)
        self._sliced = Sliced(self.pattern) if is_ragged else None
        # Beyond this many iterations a factorisation is cheaper, where one fits.
        self._patience = 400 * space.dim if can_factorise(space.dim, space.nodes) else 20_000

    def update(self) -> None:
        matrix, pattern = self.matrix, self.pattern
        if matrix.theta != self._theta:
            self._theta = matrix.theta
            self._scale = np.abs(matrix.diagonal()) ** -0.5
            self._scale[self.space.fixed] = 0
            self._typical = self.space.largest(self._scale) or 1.0
            if matrix.rotation is not None:
                factors = self._scale[pattern.rows()] * self._scale[pattern.columns]
                self._skew = (-matrix.theta / 2 * factors * matrix.rotation).astype(np.float32)
        parts = matrix.real, matrix.theta / 2, matrix.symmetric
        _scale_matrix(self._entries, pattern.starts, pattern.columns, self._scale, *parts)
        if self._sliced:
            self._sliced.take(self._entries)

    def _multiply(self, y: Array, x: Array) -> complex:
        if self._sliced:
            return self._sliced.multiply(y, x)
        return self.pattern.multiply(y, x, self._entries)

    def improve(self, x: Array, residual: Array, size: float, reduction: float) -> int:
        space, scale = self.space, self._scale[: self.space.owned]
        self._vectors.fill(0)
        solution, r = self._vectors[:2]
        unit = size * self._typical
        _load(r, residual, scale, 1 / unit)
        space.halo.update(r)
        method = self._cocg if self.matrix.rotation is None else self._bicgstab
        with np.errstate(all="ignore"):
            iterations = method(reduction**2)
        self.struggles = iterations == self._patience
        _add_scaled(x, solution, scale, unit)
        return iterations

    def _cocg(self, goal: float) -> int:
        """In the form of Chronopoulos and Gear, with one reduction per iteration."""
        space, vectors = self.space, self._vectors
        owned, ghosts = list(vectors[:, : space.owned]), list(vectors[:, space.owned :])
        r, w = vectors[1], vectors[4]
        alpha = previous = 0j
        sums = _cocg_update(*owned, 0j, 0j)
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
            sums = _cocg_update(*owned, alpha, beta)
            _cocg_update(*ghosts, alpha, beta)
        return self._patience

    def _bicgstab(self, goal: float) -> int:
        space, pattern = self.space, self.pattern
        x, r, p, v, t = self._vectors
        shadow = r.copy()

        def multiply(out: Array, vector: Array) -> None:
            out.fill(0)
            self._multiply(out, vector)
            pattern.add_skew(out, vector, np.float32(1), self._skew)
            space.halo.accumulate(out)

        def dots(*pairs: tuple[Array, Array]) -> Array:
            ours = [np.vdot(a[: space.owned], b[: space.owned]) for a, b in pairs]
            return total(space.comm, np.array(ours))

        previous = alpha = omega = np.complex64(1)
        for iteration in range(0, self._patience, 2):
            rho, square = dots((shadow, r), (r, r))
            if iteration == 0:
                goal *= square.real
            if not square.real > goal:
                return iteration
            p -= omega * v
            p *= rho / previous * alpha / omega
            p += r
            multiply(v, p)
            alpha = rho / dots((shadow, v))[0]
            r -= alpha * v
            x += alpha * p
            multiply(t, r)
            along, length = dots((t, r), (t, t))
            if not length.real > 0:
                return iteration + 1
            previous, omega = rho, along / length
            x += omega * r
            r -= omega * t
        return self._patience


@kernel
def _load(out: Array, values: Array, scale: Array, factor: float) -> None:
    for i in range(len(values)):
        out[i] = factor * scale[i] * values[i] + complex(PEDESTAL, PEDESTAL) * (scale[i] > 0)


@kernel
def _add_scaled(out: Array, values: Array, scale: Array, factor: float) -> None:
    for i in range(len(out)):
        out[i] += factor * scale[i] * values[i]
