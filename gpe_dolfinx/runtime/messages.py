"""What the user is told, once, whatever the number of ranks."""

import logging
import os
import sys

# Where Open MPI, MPICH and Slurm state a process's rank, known before MPI is loaded.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")


def is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        return mpi.COMM_WORLD.rank == 0
    return next((os.environ[v] for v in _RANK_VARIABLES if v in os.environ), "0") == "0"


log = logging.getLogger("gpe_dolfinx")
log.addFilter(lambda _: is_first_rank())
