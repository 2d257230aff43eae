"""Several runs of one case."""

import gpe_dolfinx.simulation  # noqa: F401  (it loads the libraries in the right order)
