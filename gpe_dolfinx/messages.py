"""What the user is told, once, whatever the number of ranks."""

import logging

from mpi4py import MPI

log = logging.getLogger("gpe_dolfinx")
log.addFilter(lambda _: MPI.COMM_WORLD.rank == 0)
