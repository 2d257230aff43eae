"""Validated, immutable descriptions of a problem. Nothing here needs MPI or DOLFINx."""
