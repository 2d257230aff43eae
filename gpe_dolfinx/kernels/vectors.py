"""Vector updates, each fused into one pass over the memory."""

from typing import Any

import numpy as np

from gpe_dolfinx.kernels.compiling import kernel
from gpe_dolfinx.kernels.sparse import entry

Array = np.ndarray

# Added to a right side of size one. It keeps the tails of a solve from going subnormal, which
# is very slow on some processors, and the next refinement takes it out again.
PEDESTAL = 1e-11


@kernel
def cocg_update(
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


@kernel
def load_scaled(out: Array, values: Array, scale: Array, factor: float) -> None:
    for i in range(len(values)):
        out[i] = factor * scale[i] * values[i] + complex(PEDESTAL, PEDESTAL) * (scale[i] > 0)


@kernel
def narrow_values(out: Array, values: Array, factor: float) -> None:
    """out = factor values, which is of size one, without what would make products subnormal."""
    for i in range(len(out)):
        value = factor * values[i]
        out[i] = value if abs(value) > 1e-18 else 0.0


@kernel
def add_scaled(out: Array, values: Array, scale: Array, factor: float) -> None:
    for i in range(len(out)):
        out[i] += factor * scale[i] * values[i]


@kernel
def add_multiple(out: np.ndarray, a: complex, x: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += a * x[i]


@kernel
def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """out = a x + b y, in one pass."""
    for i in range(len(out)):
        out[i] = complex(a * x[i].real + b * y[i].real, a * x[i].imag + b * y[i].imag)


@kernel
def square_sums(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    plain = weighted = 0.0
    for i in range(len(u)):
        square = u[i].real ** 2 + u[i].imag ** 2
        plain += square
        weighted += weights[i] * square
    return np.array([plain, weighted])


@kernel
def chebyshev_update(
    x: Array, step: Array, product: Array, load: Array, scale: Array, alpha: float, beta: float
) -> None:
    for i in range(len(x)):
        step[i] = beta * step[i] + alpha * scale[i] * (load[i] - product[i])
        x[i] += step[i]
        product[i] = 0


@kernel
def add_diagonal_product(y: Array, x: Array, a: Any, first: Array, b: Any, second: Any) -> None:
    """y += (a first + b second) x. `a` may be None for a factor of one, and `second` for zero."""
    for i in range(len(y)):
        y[i] += entry(i, a, first, b, second) * x[i]


@kernel
def multiply_by_lines(block: Array, ranges: Array, x: Array, y: Array, z: Array) -> None:
    """block[k, j, i] *= x[i] y[j] z[k], within the ranges of i, j and k."""
    for k in range(ranges[2, 0], ranges[2, 1]):
        for j in range(ranges[1, 0], ranges[1, 1]):
            factor = y[j] * z[k]
            for i in range(np.uintp(ranges[0, 0]), np.uintp(ranges[0, 1])):
                block[k, j, i] *= factor * x[i]
