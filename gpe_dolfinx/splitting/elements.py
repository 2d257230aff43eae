"""`es2`, `es4` and `es6`: splitting on tensor elements, whose local terms act node by node."""

from collections.abc import Callable
from functools import cache, cached_property, partial, reduce
from itertools import chain

import dolfinx
import numpy as np
import ufl

from gpe_dolfinx.fem.derived import Terms
from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.formulas import Sampled
from gpe_dolfinx.fem.nodal import NodalAssembler
from gpe_dolfinx.fem.operators import Operator, assemble
from gpe_dolfinx.fem.variables import Variables
from gpe_dolfinx.splitting.line_flow import LineFlow, line_runs
from gpe_dolfinx.splitting.method import Splitting
from gpe_dolfinx.splitting.series_flow import SeriesFlow
from gpe_dolfinx.splitting.team import Phase, Team, in_turn, threads_for

Array = np.ndarray


class ElementSplitting(Splitting):
    def __init__(
        self,
        order: int,
        u: Wave,
        terms: Terms,
        tau: float,
        assembler: NodalAssembler,
        variables: Variables | None = None,
    ) -> None:
        """With `variables`, DOLFINx assembles the derivatives from their form."""
        super().__init__(order, u, terms, tau)
        space, self._assembler, self._variables = u.space, assembler, variables
        self._diffusivities = None if variables else terms.all_diffusivities()
        self._kinetic = [part for part in terms.hermitian if not part.is_local]
        threads = 1 if self._diffusivities is None else threads_for(space.nodes, space.comm.size)
        self._team, self._flow = Team(threads, space.comm), cache(self._kinetic_flow)
        row = len(space.box_layout.lattice.owned[0])
        pieces = [range(row * a, row * b) for a, b in line_runs(space, 0, self._team)]
        self._plan(u.values, np.zeros_like(u.values), pieces, self._team)

    @property
    def solver_name(self) -> str:
        if self._variables:
            return "assembled"
        return "series" if self._diffusivities is None else "lines"

    def _points(self) -> Array:
        return self._space.coordinates().T.copy()

    def _at_nodes(self, source: Sampled, time: float) -> Array:
        return self._assembler.at_nodes(source, time)

    def _then_kinetic(self, local: Phase, theta: float) -> list[Phase]:
        first, *rest = self._flow(theta)
        if self._diffusivities is None or self._space.box_layout.blocks.counts[0] > 1:
            return [local, first, *rest]
        return [in_turn(local, first), *rest]  # while the rows are in the cache

    def _kinetic_flow(self, theta: float) -> list[Phase]:
        if self._diffusivities is None:
            assert self._operator.derivatives is not None
            flow = SeriesFlow(self._product, self._operator.derivatives.bounds, theta)
            return [[[partial(flow, self._work)]]]
        lines = (
            LineFlow(self._space, axis, theta * kappa, self._work, self._team)
            for axis, kappa in enumerate(self._diffusivities)
        )
        return list(chain.from_iterable(line.phases() for line in lines))

    @cached_property
    def _operator(self) -> Operator:
        blocks = (part.block for part in self._kinetic if part.block)
        return reduce(
            Operator.__add__, (assemble(self._assembler, self.terms, b, 0) for b in blocks)
        )

    @cached_property
    def _add_product(self) -> Callable[[Array, Array], None]:
        if (variables := self._variables) is None:
            return self._operator.add_product
        symbols, density = self.terms.symbols, sum(part.density for part in self._kinetic)
        action = ufl.derivative(density / 2 * symbols.dx, self.terms.u, symbols.test)
        action = ufl.replace(
            ufl.algorithms.expand_derivatives(action), {self.terms.u: symbols.wave("new")}
        )
        form, argument = variables.compile(action), variables.wave("new").values
        variables.update(0.0, self._tau)

        def add_product(y: Array, x: Array) -> None:
            argument[:] = x
            self._space.halo.update(argument)
            dolfinx.fem.assemble_vector(y.view(float), form)
            self._space.halo.accumulate(y)

        return add_product

    def _product(self, x: Array) -> Array:
        self._add_product(y := np.zeros_like(x), x)
        y /= self._assembler.lumped_mass
        y[self._space.fixed] = 0
        return y

    def advance(self, step: int) -> int:
        super().advance(step)
        self.u.values[self._space.fixed] = 0  # where the mirror images cancel but for rounding
        self._space.halo.update(self.u.values)
        return 0
