"""Where compiled code is kept, and the locks that let one process write it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import gettempdir

from gpe_dolfinx.runtime.errors import InputError


def cache_folder() -> Path:
    """A folder of this user's. In a container the home folder may be read-only, or absent."""
    with suppress(OSError, RuntimeError):
        preferred = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gpe_dolfinx")
        preferred.mkdir(parents=True, exist_ok=True)
        if os.access(preferred, os.W_OK):
            return preferred
    with suppress(OSError):
        fallback = Path(gettempdir()) / f"gpe_dolfinx-{os.getuid()}"
        fallback.mkdir(mode=0o700, exist_ok=True)
        if fallback.lstat().st_uid == os.getuid() and os.access(fallback, os.W_OK):
            return fallback
    raise InputError(
        "There is no folder for compiled code: neither the home folder nor the temporary one can "
        "be written. Set XDG_CACHE_HOME to one that can."
    )


def find_room_for_matplotlib() -> None:
    """Where it cannot write, it would warn and list all fonts anew in every run."""
    variables = {"XDG_CONFIG_HOME": "~/.config", "XDG_CACHE_HOME": "~/.cache"}
    for variable, default in variables.items():
        folder = Path(os.path.expanduser(os.environ.get(variable) or default), "matplotlib")
        nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
        if not (folder.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK)):
            with suppress(InputError):
                os.environ.setdefault("MPLCONFIGDIR", str(cache_folder() / "matplotlib"))


@contextmanager
def compiler_lock(name: str, shared: bool = False) -> Iterator[None]:
    """Held by one process to compile `name`, or shared by many to load it. A kill unlocks."""
    (folder := cache_folder() / "locks").mkdir(exist_ok=True)
    with open(folder / name, "a+") as file:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
        yield
