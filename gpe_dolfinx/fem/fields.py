"""Arrays that are also DOLFINx functions: the two views share their memory."""

from functools import cached_property

import dolfinx
import numpy as np

from gpe_dolfinx.fem.space import Sampler, Space
from gpe_dolfinx.runtime.parallel import collectively


class Wave:
    """A complex finite element function. To UFL it is a (real, imaginary) pair."""

    is_nodal = True

    def __init__(self, space: Space) -> None:
        self.space = space
        self._vector = dolfinx.la.vector(space.layout.index_map, 2)
        self.values: np.ndarray = self._vector.array.view(complex)

    @cached_property
    def function(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self.space.pairs, self._vector, name="u")


class Field:
    """Real values (cell, point) at the quadrature points, which hold |u|² exactly."""

    is_nodal = False

    def __init__(self, space: Space) -> None:
        self.space = space
        self._vector = dolfinx.la.vector(space.sample_map)
        self.values: np.ndarray = self._vector.array.reshape(-1, len(space.element.weights))

    @cached_property
    def function(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self.space.samples, self._vector)

    def fill(self, sampler: Sampler) -> None:
        with collectively(self.space.comm):
            for cells in self.space.chunks():
                self.values[cells] = sampler(cells).reshape(-1, self.values.shape[1])


class NodalField:
    """A field where the nodes are the quadrature points, with a copy in each cell for DOLFINx."""

    is_nodal = True

    def __init__(self, space: Space) -> None:
        self.space, self.values = space, np.zeros(space.size)

    @cached_property
    def _copy(self) -> Field:
        return Field(self.space)

    @property
    def function(self) -> dolfinx.fem.Function:
        return self._copy.function

    def spread(self) -> None:
        """Bring the function up to date."""
        self._copy.values[:] = self.values[self.space.cell_nodes]


type Stored = Wave | Field | NodalField
