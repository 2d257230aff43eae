"""`sp2`, `sp4` and `sp6`: splitting by FFT. Every rank holds and advances the whole grid."""

from collections.abc import Callable

import numpy as np

from gpe_dolfinx.fem.derived import Terms
from gpe_dolfinx.fem.fields import Wave
from gpe_dolfinx.fem.formulas import Sampled
from gpe_dolfinx.runtime.parallel import collectively
from gpe_dolfinx.spectral.grid import Grid
from gpe_dolfinx.spectral.transforms import Transforms
from gpe_dolfinx.splitting.method import Splitting
from gpe_dolfinx.splitting.team import Phase, in_turn

Array = np.ndarray


class SpectralSplitting(Splitting):
    solver_name = "fft"

    def __init__(self, order: int, u: Wave, terms: Terms, tau: float) -> None:
        super().__init__(order, u, terms, tau)
        self.grid = Grid(self._space.domain, self._space.comm.size)
        self._transforms = transforms = Transforms(self.grid)
        diffusivities, work = terms.all_diffusivities(), transforms.work.reshape(-1)
        assert diffusivities is not None
        pairs = zip(diffusivities, self.grid.axes, strict=True)
        self._energies = [kappa * axis.wavenumbers**2 for kappa, axis in pairs]
        self._whole = u.values if self._space.comm.size == 1 else np.empty_like(work)
        self._plan(self._whole, work, [slab.nodes for slab in transforms.slabs], transforms.team)

    def _points(self) -> Array:
        return self.grid.points()

    def _at_nodes(self, source: Sampled, time: float) -> Array:
        return self.sample(source.at(time))

    def _then_kinetic(self, local: Phase, theta: float) -> list[Phase]:
        slabs, pencils = self._transforms.filters([np.exp(-1j * theta * e) for e in self._energies])
        return [in_turn(local, slabs), pencils]

    def sample(self, function: Callable[[Array], Array]) -> Array:
        with collectively(self._space.comm):
            return np.array(function(self.grid.points())).reshape(self.grid.shape)

    def whole(self) -> Array:
        return self._space.box_layout.gathered(self.u.values)

    def advance(self, step: int) -> int:
        if (space := self._space).comm.size == 1:
            return super().advance(step)
        self._whole[:] = self.whole().ravel()
        super().advance(step)
        ours = space.box_layout.part_of(self._whole.reshape(self.grid.shape), space.comm.rank)
        self.u.values[: space.owned] = ours.ravel()
        space.halo.update(self.u.values)
        return 0
