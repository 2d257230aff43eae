"""A trapped cloud's Bogoliubov modes, as a case for the benchmarks."""

import numpy as np

from gpe_dolfinx import Box, Case, Equation, GroundState

FREQUENCIES = {2: (1, 1), 3: (1, 1.1, 1.3)}


def case(dim: int = 2) -> Case:
    halves = np.square(FREQUENCIES[dim]) / 2
    equation = Equation(potential=lambda x: halves @ x**2, beta=100 * (dim - 1))
    return Case(Box([(-8, 8) if dim == 2 else (-6, 6)] * dim, 8), equation, GroundState())
