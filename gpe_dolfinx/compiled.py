"""Numba kernels that are compiled once per machine, however many ranks start together."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic


def cache_folder() -> Path:
    """A folder of this user's for compiled forms and for the compiler's lock."""
    preferred = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpe_dolfinx"
    with suppress(OSError):
        preferred.mkdir(parents=True, exist_ok=True)
    if os.access(preferred, os.W_OK):
        return preferred
    fallback = Path(gettempdir()) / f"gpe_dolfinx-{os.getuid()}"
    fallback.mkdir(mode=0o700, exist_ok=True)
    return fallback


_held: set[str] = set()


@contextmanager
def compiler_lock(name: str) -> Iterator[None]:
    """Let one process compile `name` while the others wait, then load it. A kill unlocks."""
    if name in _held:
        yield
        return
    with open(cache_folder() / f"{name}.lock", "a") as file:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        _held.add(name)
        try:
            yield
        finally:
            _held.remove(name)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile and cache `function`, with the integers that it closes over as constants.

    Kernels must not test for NaN, which fast math assumes away.
    """
    constants = [cell.cell_contents for cell in function.__closure__ or ()]
    function.__qualname__ = "_".join(map(str, [function.__name__, *constants]))
    dispatcher = numba.njit(cache=True, fastmath=True, nogil=True, error_model="numpy")(function)
    if hasattr(dispatcher, "compile"):  # not under NUMBA_DISABLE_JIT
        # Two unlocked writers can leave Numba's index pointing at each other's code.
        dispatcher.compile = compiler_lock(function.__qualname__)(dispatcher.compile)
    return dispatcher


@intrinsic(prefer_literal=True)
def stack_doubles(_: Any, count: Any) -> Any:
    """Room on the stack for a constant number of doubles, which can then live in registers."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def allocate(context: Any, builder: Any, *_: Any) -> Any:
        double = context.get_data_type(types.float64)
        return cgutils.alloca_once(builder, double, size=count.literal_value)

    return types.CPointer(types.float64)(count), allocate
