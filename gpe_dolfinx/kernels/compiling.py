"""Numba kernels that are compiled once per machine, however many ranks start together."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from gpe_dolfinx.runtime.caches import cache_folder, compiler_lock


class _NotCached(Exception):
    pass


class _LockedCache(FunctionCache):
    """Two unlocked writers can leave Numba's index pointing at each other's code."""

    def __init__(self, dispatcher: Any) -> None:
        try:
            super().__init__(dispatcher.py_func)
        except RuntimeError:  # neither the install folder nor Numba's own can be written
            numba.config.CACHE_DIR = str(cache_folder() / "numba")
            super().__init__(dispatcher.py_func)
        self._compile, self._lock_name = dispatcher.compile, dispatcher.py_func.__qualname__
        self._is_writer = False

    def compile(self, signature: Any) -> Any:
        """Load beside the other ranks, and queue only if there is something to compile."""
        if self._is_writer:
            return self._compile(signature)
        with suppress(_NotCached), compiler_lock(self._lock_name, shared=True):
            return self._compile(signature)
        with compiler_lock(self._lock_name):
            self._is_writer = True
            try:
                return self._compile(signature)
            finally:
                self._is_writer = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (loaded := super().load_overload(signature, context)) is None and not self._is_writer:
            raise _NotCached
        return loaded


# For the parts of a kernel that makes no arrays, and so need not count references to them.
part = register_jitable(forceinline=True, fastmath=True, error_model="numpy", _nrt=False)


def kernel(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile and cache `function`, with the integers that it closes over as constants.

    Kernels must not test for NaN, which fast math assumes away.
    """
    constants = [cell.cell_contents for cell in function.__closure__ or ()]
    function.__qualname__ = "_".join(map(str, [function.__name__, *constants]))
    dispatcher = numba.njit(fastmath=True, nogil=True, error_model="numpy", _nrt=allocates)(
        function
    )
    if hasattr(dispatcher, "compile"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _LockedCache(dispatcher)
        dispatcher.compile = dispatcher._cache.compile
    return dispatcher
