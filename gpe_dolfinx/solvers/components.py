"""Solving with the step matrix of several components, by the methods for one."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from gpe_dolfinx.runtime.messages import log
from gpe_dolfinx.runtime.parallel import total
from gpe_dolfinx.solvers.petsc_tools import by_rows, context_of, precondition, shell, wrap
from gpe_dolfinx.solvers.preconditioner import Preconditioner, ScalarPreconditioner
from gpe_dolfinx.solvers.step_matrix import CoupledStepMatrix, step_matrix_for

Array = np.ndarray

_STRONG = 0.4  # what a sweep leaves of the residual, beyond which a Krylov method pays


class CoupledPreconditioner(Preconditioner):
    """A Gauss–Seidel sweep over the components. Strong links put FGMRES around it."""

    def __init__(self, matrix: CoupledStepMatrix) -> None:
        super().__init__(matrix)
        self._blocks = list(map(ScalarPreconditioner, matrix.blocks))
        self._changes, self._load = matrix.zeros(), self._space.zeros()
        self._outer: PETSc.KSP | None = None
        self._strength = 0.0  # of the links, beside the diagonal
        self._look()

    def _look(self) -> None:
        self.name = "+".join(dict.fromkeys(block.name for block in self._blocks))
        self.name += "+fgmres" * (self._outer is not None)
        self.reach = max(min(self._strength, 0.1), *(block.reach for block in self._blocks))
        self.is_planned = not self._strength and all(block.is_planned for block in self._blocks)

    def escalate(self) -> bool:
        if self._outer is None and self.matrix.operator.has_links:
            log.info("Linear solver: the components are strongly coupled, so using FGMRES.")
            self._vectors = [wrap(self._space, self.matrix.zeros()) for _ in range(2)]
            self._outer = ksp = PETSc.KSP().create(self._space.comm)
            ksp.setOperators(shell(self._vectors[0], self.matrix))
            ksp.setType("fgmres")
            ksp.setGMRESRestart(60)
            precondition(ksp, context_of(apply=self._inner))
        elif not sum(block.escalate() for block in self._blocks):
            return False
        self._look()
        return True

    def improve(self, x: Array, residual: Array, norm: float, reduction: float) -> None:
        if self.is_stale:
            self.is_stale = False
            for block in self._blocks:
                block.is_stale = True
        if self._outer is None:
            self._sweep(x, residual, norm * max(reduction, self.reach))
            if self._strength > _STRONG:
                self.escalate()
        else:
            load, solution = self._vectors
            by_rows(load.array_w, self._like)[:] = residual
            self._outer.setTolerances(rtol=max(reduction, 1e-7), atol=0, max_it=600)
            self._outer.solve(load, solution)
            x += by_rows(solution.array_r, self._like)
        self._look()

    def _inner(self, _: PETSc.PC, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        x.zeroEntries()
        with x as values:
            load = by_rows(residual.array_r, self._like)
            self._sweep(by_rows(values, self._like), load, 0.02 * residual.norm())

    def _sweep(self, x: Array, residual: Array, goal: float) -> None:
        space, matrix, owned = self._space, self.matrix, self._space.owned
        has_links, squares = matrix.operator.has_links, np.zeros(2)
        for row, block in enumerate(self._blocks):
            load, change = residual[row], self._changes[row, :owned] if has_links else x[row]
            if has_links:
                change.fill(0)
            if has_links and row:
                self._load.fill(0)
                space.halo.update(self._changes[row - 1])
                for column, earlier in enumerate(self._changes[:row]):
                    matrix.operator.add_link(self._load, earlier, -0.5j * matrix.theta, row, column)
                links = matrix.pattern.finish(self._load)[:owned]
                squares[0] += np.vdot(links, links).real
                load = np.add(links, load, out=links)
            square = space.dot(load, load)
            squares[1] += square
            share, norm = goal / math.sqrt(len(self._blocks)), math.sqrt(square)
            if share < norm < math.inf:
                block.improve(change, load, norm, min(0.3, share / norm))
                self.iterations, block.iterations = self.iterations + block.iterations, 0
        if has_links:
            x += self._changes[:, :owned]
            self._strength = math.sqrt(total(space.comm, squares[0]) / (squares[1] or 1))


def preconditioner_for(hamiltonian: Any, theta: complex = 0.0) -> Preconditioner:
    kind = ScalarPreconditioner if hamiltonian.terms.components == 1 else CoupledPreconditioner
    return kind(step_matrix_for(hamiltonian, theta))
