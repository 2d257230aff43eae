"""The vectorised elementary functions, against NumPy's."""

import numba
import numpy as np
import pytest

from gpe_dolfinx.kernels import elementary

WIDE = np.r_[-np.logspace(-300, 2.84, 999), 0, np.logspace(-300, 2.84, 999)]
SPECIAL = np.array([-1e300, -2, -1, 0, 1e300, np.inf, np.nan])


@pytest.mark.parametrize("name", ["exp", "expm1", "ln", "log1p", "tanh", "cosh"])
def test_they_are_right_to_the_last_digits(name):
    exact = np.log if name == "ln" else getattr(np, name)
    function = getattr(elementary, name)
    compiled = numba.njit(lambda x: function(x))
    x = np.r_[WIDE, np.linspace(-3, 3, 1001), SPECIAL]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(list(map(compiled, x)), exact(x), rtol=2e-15)


def test_turn():
    compiled, angles = numba.njit(lambda x: elementary.turn(x)), np.linspace(-20, 20, 1001)
    np.testing.assert_allclose(list(map(compiled, angles)), np.exp(1j * angles), atol=5e-15)
