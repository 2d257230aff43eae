"""Threads that share out a piece of work, phase by phase."""

import math
import os
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from operator import call
from queue import SimpleQueue
from threading import Thread
from typing import Any

from mpi4py import MPI

import numpy as np
import pyfftw

from gpe_dolfinx.kernels.barrier import GONE, await_round, begin_round, end_round, meet

# Gives None, or a number that is not finite if something has gone wrong.
type Task = Callable[[], Any]
# The tasks for each piece of the grid. Pieces do not wait for each other, but phases do.
type Phase = list[list[Task]]


def threads_for(nodes: int, ranks: int) -> int:
    """All the cores for a lone rank, if there is enough work to share."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, max(1, nodes // 2**13)) if ranks == 1 else 1


def in_turn(*phases: Phase) -> Phase:
    """One phase, in which each piece goes through all of these."""
    return [list(chain(*tasks)) for tasks in zip(*phases, strict=True)]


def _serve(inbox: SimpleQueue, rounds: np.ndarray, thread: int) -> None:
    while share := inbox.get():
        with suppress(BaseException):  # the team has noted it
            share()
        del share  # or the team would live as long as this thread
        end_round(rounds, thread)


class Team:
    def __init__(self, size: int, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        """The ranks of `comm`, with one thread each, agree on whether a job has failed."""
        self._counts, self._sums = np.zeros(size, dtype=np.int64), [0.0] * size
        self._comm = comm if comm.size > 1 else None
        self._rounds, self._errors = np.zeros(size, dtype=np.int64), list[BaseException]()
        self._begin = partial(begin_round, self._rounds)
        self._inboxes: list[SimpleQueue] = [SimpleQueue() for _ in range(1, size)]
        for thread, inbox in enumerate(self._inboxes, 1):
            Thread(target=_serve, args=(inbox, self._rounds, thread), daemon=True).start()
            weakref.finalize(self, inbox.put, None)
        self._rooms = np.empty((size, 0), dtype=complex)

    def cuts(self, length: int, most: int) -> list[int]:
        """The ends of equal runs of at most so many, as many for each thread."""
        size = len(self._counts)
        count = min(length, size * math.ceil(length / most / size))
        return [length * k // count for k in range(count + 1)]

    def scratches(self, pieces: int, length: int) -> list[np.ndarray]:
        """For each piece of a phase, complex values that are its thread's own."""
        if length > self._rooms.shape[1]:
            self._rooms = pyfftw.empty_aligned(
                (len(self._rooms), length + -length % 4), complex, n=64
            )
        return [self._rooms[thread] for thread in self.threads_of(pieces)]

    def threads_of(self, pieces: int) -> list[int]:
        """The one that takes each piece of a phase."""
        return [k for k in range(len(self._counts)) for _ in self._run(pieces, k)]

    def _run(self, pieces: int, thread: int) -> range:
        return range(*(pieces * k // len(self._counts) for k in (thread, thread + 1)))

    def job(self, phases: Sequence[Phase], if_finite: Phase | None = None) -> Callable[[], bool]:
        """A function that does the tasks, and tells whether all that they gave was finite."""
        size, tasks = len(self._counts), []
        for thread in range(size):
            wait_for_all = [partial(meet, self._counts, thread)] * (size > 1)
            first, *rest = [self._share(phase, thread) for phase in phases if phase] or [[]]
            main = [*first, *chain.from_iterable(wait_for_all + share for share in rest)]
            tasks.append(partial(self._work, thread, main, self._share(if_finite or [], thread)))
        return tasks[0] if size == 1 else partial(self._together, *tasks)

    def _share(self, phase: Phase, thread: int) -> list[Task]:
        return [task for piece in self._run(len(phase), thread) for task in phase[piece]]

    def _work(self, thread: int, tasks: list[Task], if_finite: list[Task]) -> bool:
        try:
            self._sums[thread] = sum([task() or 0.0 for task in tasks])
        except BaseException as error:  # nobody must wait for a thread that has failed
            self._errors += [error] * (thread > 0)
            self._sums[thread], self._counts[thread] = math.nan, GONE
            raise
        meet(self._counts, thread)
        check = self._comm.allreduce(self._sums[0]) if self._comm else sum(self._sums)
        if is_finite := math.isfinite(check):
            for task in if_finite:
                task()
        return is_finite

    def _together(self, ours: Callable[[], bool], *theirs: Callable[[], bool]) -> bool:
        self._counts.fill(0)
        self._errors.clear()
        calls = [*map(partial, (inbox.put for inbox in self._inboxes), theirs), self._begin]
        try:
            list(map(call, calls))  # at once, so that Ctrl-C cannot come between them
            is_finite = ours()
        except BaseException:
            self._sums[0], self._counts[0] = math.nan, GONE
            raise
        finally:
            await_round(self._rounds)
        if self._errors:
            raise self._errors[0]
        return is_finite
