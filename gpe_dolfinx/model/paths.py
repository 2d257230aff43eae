"""Relative paths in a case file start at that file, wherever the run is launched from."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from gpe_dolfinx.runtime.errors import InputError

_case_folder: ContextVar[Path | None] = ContextVar("case_folder", default=None)


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    token = _case_folder.set(folder)
    try:
        yield
    finally:
        _case_folder.reset(token)


def resolve(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {path!r}.")
    return (_case_folder.get() or Path.cwd()) / Path(path).expanduser()
