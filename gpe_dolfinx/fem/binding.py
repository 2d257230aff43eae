"""Giving a formula its far fields, which are convolutions of other formulas."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpe_dolfinx.fem.formulas import Bound, Formula, Values, formula
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.fem.symbols import FAR
from gpe_dolfinx.model.dipolar import Dipolar


class Binder:
    """The part that all assemblers share."""

    space: Space

    def _bind(self, formula: Formula, values: Values, time: float, keeps: bool) -> Bound:
        raise NotImplementedError

    def _new_far_field(self, dipolar: Dipolar) -> Any:
        from gpe_dolfinx.fem.far_field import FarField  # FFTW is slow to import

        return FarField(self.space, dipolar)

    @cached_property
    def _far_fields(self) -> dict[tuple, Any]:
        return {}

    def far_field(self, dipolar: Dipolar) -> Any:
        if (key := (dipolar.direction, dipolar.thickness)) not in self._far_fields:
            self._far_fields[key] = self._new_far_field(dipolar)
        return self._far_fields[key]

    def filler(self, name: str, values: Values, out: np.ndarray) -> Callable[[], None]:
        """It fills `out` with the far field of this name."""
        density = formula(self.space.dim, self.space.symbols.densities[name])
        return partial(
            _fill, self._bind(density, values, 0.0, False), self.far_field(values[FAR]), out
        )

    def bind(
        self, formula: Formula, values: Values, time: float = 0.0, keeps: bool = False
    ) -> Bound:
        """If it `keeps` the values of the user's functions, it calls them once for each time."""
        space, names = self.space, [n for n in formula.program.fields if n.startswith(FAR)]
        shape = (
            space.size if space.is_nodal else (len(space.cell_nodes), len(space.element.weights))
        )
        arrays = {name: np.empty(shape) for name in names}
        bound = self._bind(formula, {**values, **arrays} if names else values, time, keeps)
        bound.far_fields = [self.filler(name, values, out) for name, out in arrays.items()]
        return bound


def _fill(density: Bound, far_field: Callable[[np.ndarray], None], out: np.ndarray) -> None:
    density.fill(out)
    far_field(out)
