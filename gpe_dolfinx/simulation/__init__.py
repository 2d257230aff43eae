"""From a case to its result: checks, the initial state, the time loop and its actions."""

from gpe_dolfinx.runtime import stack

stack.require()

from gpe_dolfinx.runtime.parallel import abort_on_uncaught_errors  # noqa: E402

abort_on_uncaught_errors()
