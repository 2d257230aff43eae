"""The PETSc solvers behind a step, and the compiled kernels under them."""
