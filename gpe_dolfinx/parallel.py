"""Keeping the ranks together: shared errors, sums and personalised exchanges."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from gpe_dolfinx.errors import GPEError, OutputError


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank a `GPEError` or `OSError` that the block raises on any.

    The block must not communicate, since a rank that fails leaves it early.
    """
    error: GPEError | None = None
    try:
        yield
    except GPEError as raised:
        error = raised
    except OSError as raised:
        error = OutputError(
            f"Could not write the results: {raised}. The last checkpoint, if there is one, is "
            "kept: make room or mend the folder, then run again with --resume."
        )
    first = comm.allreduce(comm.rank if error else comm.size, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, root=first)
        raise error if error and comm.rank == first else shared


def total(comm: MPI.Comm, values: Any) -> Any:
    """The sum over all ranks of a number, or of several in a single reduction."""
    if comm.size == 1:
        return values
    summed = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed[()]


def exchange(comm: MPI.Comm, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Send `outgoing[r]` to rank r. Returns what each rank sent here."""
    return list(outgoing) if comm.size == 1 else comm.alltoall(outgoing)
