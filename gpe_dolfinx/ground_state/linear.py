"""Conjugate gradients for the symmetric systems of the ground-state methods."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.ground_state.energy import Energy, Operator, Point
from gpe_dolfinx.parallel import total
from gpe_dolfinx.solvers.banded import Banded
from gpe_dolfinx.solvers.petsc_tools import precondition, read, shell, wrap, write

Array = np.ndarray


class SymmetricSolver:
    """A KSP, and the context of its matrix and preconditioner: a band solve in 1D, else Jacobi."""

    def __init__(self, energy: Energy, dtype: type) -> None:
        self._energy, self._space, self._dtype = energy, energy.space, dtype
        self._banded = Banded(energy.pattern) if self._space.dim == 1 else None
        if self._banded and not self._banded.applies:
            self._banded = None
        self._product = np.zeros(self._space.size, dtype=dtype)
        self._ksp = PETSc.KSP().create(self._space.comm)
        self._ksp.setOperators(shell(wrap(self._space, self._product), self))
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        precondition(self._ksp, self)
        self._ksp.setOptionsPrefix("ground_")
        self._ksp.setFromOptions()

    def _prepare(self, point: Point) -> None:
        """The preconditioner is κK + V + γ, shifted to be positive."""
        energy, pattern = self._energy, self._energy.pattern
        local = energy.node_potential * self._mass_diagonal + pattern.diagonal(point.coupling)
        shift = 0.1 * point.scale + self._space.largest(-local / self._mass_diagonal)
        if self._banded:
            self._banded.factorise(energy.linear + point.coupling, shift, energy.mass_matrix)
        else:
            diagonal = pattern.diagonal(energy.linear) + pattern.diagonal(point.coupling)
            self._jacobi = 1 / (diagonal + shift * self._mass_diagonal)[: self._space.owned]

    @property
    def _mass_diagonal(self) -> Array:
        return self._energy.pattern.diagonal(self._energy.mass_matrix)

    def _precondition(self, residual: Array, out: Array) -> None:
        if self._banded:
            out[:] = self._banded.solve(residual).real
        else:
            np.multiply(residual, self._jacobi, out=out)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        v = read(self._space, x, self._dtype)
        write(self._space, y, self._energy.apply(self._operator, v, self._product))

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, z: PETSc.Vec) -> None:
        with z as out:
            self._precondition(residual.array_r.view(self._dtype), out.view(self._dtype))
            if len(self._normals):
                out -= total(self._space.comm, self._normals @ out) @ self._corrections

    def solve(
        self,
        point: Point,
        operator: Operator,
        load: Array,
        rtol: float,
        normals: Sequence[Array] = (),
    ) -> tuple[Array, bool]:
        """Solve among the vectors orthogonal to `normals`. Also: was the operator positive?"""
        space, self._operator = self._space, operator
        self._prepare(point)
        self._normals = np.array([normal[: space.owned].view(float) for normal in normals])
        if normals:
            images = np.zeros_like(self._normals)
            for normal, image in zip(self._normals, images, strict=True):
                self._precondition(normal.view(self._dtype), image.view(self._dtype))
            self._corrections = np.linalg.solve(total(space.comm, images @ self._normals.T), images)
        solution = np.zeros_like(load)
        self._ksp.setTolerances(rtol=rtol, atol=0, divtol=1e30, max_it=20_000)
        self._ksp.solve(wrap(space, load), wrap(space, solution))
        space.halo.update(solution)
        reason = self._ksp.getConvergedReason()
        return solution, reason != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
