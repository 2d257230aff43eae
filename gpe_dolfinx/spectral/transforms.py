"""FFTW's transforms of a grid, in place: Fourier, sine or cosine along each axis."""

import numpy as np
import pyfftw

from gpe_dolfinx.kernels.vectors import multiply_by_lines
from gpe_dolfinx.spectral.grid import Grid

Array = np.ndarray

_REAL_KINDS = {"dirichlet": "FFTW_RODFT00", "neumann": "FFTW_REDFT00"}
_PLANNING_SECONDS = 1.0


class Transforms:
    """Between the values in `work` and their coefficients, which take the unknowns' places."""

    def __init__(self, grid: Grid) -> None:
        self.work = pyfftw.empty_aligned(grid.shape, complex)
        unknowns = self.work[grid.unknowns]
        flags = ("FFTW_MEASURE", "FFTW_DESTROY_INPUT")
        options = {"flags": flags, "threads": grid.threads, "planning_timelimit": _PLANNING_SECONDS}
        self._forward, self._backward = [], []
        if walls := [axis for axis in grid.axes if axis.kind != "periodic"]:
            pairs = self.work.view(float).reshape(*grid.shape, 2)[grid.unknowns]
            axes, kinds = (
                [len(grid.shape) + a.index for a in walls],
                [_REAL_KINDS[a.kind] for a in walls],
            )
            plan = pyfftw.FFTW(pairs, pairs, axes, kinds, **options)  # its own inverse
            self._forward, self._backward = [plan.execute], [plan.execute]
        if axes := [axis.index for axis in reversed(grid.axes) if axis.kind == "periodic"]:
            for plans, way in ((self._forward, "FFTW_FORWARD"), (self._backward, "FFTW_BACKWARD")):
                plans.append(pyfftw.FFTW(unknowns, unknowns, axes, way, **options).execute)
        self.work.fill(0)
        self._block = self.work.reshape((1,) * (3 - len(grid.shape)) + grid.shape)
        self.norm = float(np.prod([len(axis.extended_wavenumbers) for axis in grid.axes]))

    def forward(self) -> None:
        for execute in self._forward:
            execute()

    def backward(self) -> None:
        """After `forward`, this gives `norm` times the values."""
        for execute in self._backward:
            execute()

    def filter(self, x: Array, y: Array, z: Array) -> None:
        """Multiply each coefficient by a factor for each axis."""
        self.forward()
        multiply_by_lines(self._block, x, y, z)
        self.backward()
