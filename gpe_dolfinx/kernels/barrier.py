"""Threads wait for each other awake, since waking one takes as long as an FFT."""

from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic, register_jitable

from gpe_dolfinx.kernels.compiling import kernel

GONE = 2**62  # a count from which on nobody waits for that thread
_PATIENCE = 2000  # yields, or about a millisecond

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


@register_jitable
def _stagger(thread: int) -> None:
    """Threads that reached for Python's lock together would be put to sleep."""
    for _ in range(12 * min(thread, 8)):
        _yield_core()


@kernel
def meet(counts: np.ndarray, thread: int) -> None:
    """Count this meeting, and wait until every thread has come to as many."""
    before = min(_increment(counts, thread), GONE - 1)
    for other in range(len(counts)):
        while _acquire(counts, other) <= before:
            _yield_core()
    _stagger(thread)


@kernel
def begin_round(rounds: np.ndarray) -> None:
    """The first thread counts the rounds that it has begun, and the others those they have done."""
    _increment(rounds, 0)


@kernel
def await_round(rounds: np.ndarray) -> None:
    for other in range(1, len(rounds)):
        while _acquire(rounds, other) < rounds[0]:
            _yield_core()


@kernel
def end_round(rounds: np.ndarray, thread: int) -> None:
    """And stay awake a little, in case the next one begins soon."""
    done = _increment(rounds, thread) + 1
    for _ in range(_PATIENCE):
        if _acquire(rounds, 0) > done:
            break
        _yield_core()
    _stagger(thread)
