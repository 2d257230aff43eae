"""A barrier for threads that waits awake, since waking a thread takes as long as a small FFT."""

from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from gpe_dolfinx.kernels.compiling import kernel

GONE = 2**62  # a count from which on nobody waits for that thread

_yield_core = types.ExternalFunction("sched_yield", types.int32())


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def _acquire(_: Any, counts: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_address(context, builder, *call), "acquire", 8)

    return types.int64(counts, types.intp), build


@intrinsic
def _increment(_: Any, counts: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", _address(context, builder, *call), one, "release")

    return types.int64(counts, types.intp), build


@kernel
def meet(counts: np.ndarray, thread: int) -> None:
    """Count this meeting, and wait until every thread has come to as many."""
    before = min(_increment(counts, thread), GONE - 1)
    for other in range(len(counts)):
        while _acquire(counts, other) <= before:
            _yield_core()
