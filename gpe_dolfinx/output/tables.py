"""CSV files that grow a row at a time, and can be cut back to a checkpoint."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_FORMULA = r"\s*[-=+@]"


def sync(path: Path) -> None:
    """Force a file or a folder to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_text(path: Path, text: str) -> None:
    """Write a file so that a kill or a full disk leaves the old one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula. No name has quotes of its own."""
    return f'"\'{name}"' if re.match(_FORMULA, name) else name


def unescaped(line: str) -> str:
    return re.sub(f"\"'(?={_FORMULA})", '"', line)


class Table:
    """Rows whose first column is the step."""

    def __init__(self, path: Path, columns: Sequence[str], last_step: int) -> None:
        """Keep the rows up to `last_step` that the file already has."""
        self._path = path
        old = path.read_text("utf-8", "replace").splitlines(keepends=True) if path.exists() else []
        kept = [
            line
            for line in old[1:]
            if line.endswith("\n")
            and line.count(",") == len(columns) - 1
            and (step := line.partition(",")[0]).isdecimal()
            and int(step) <= last_step
        ]
        replace_text(path, ",".join(map(_as_text, columns)) + "\n" + "".join(kept))

    def append(self, rows: Iterable[Iterable[float]]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write("".join(",".join(map(str, row)) + "\n" for row in rows))

    def sync(self) -> None:
        sync(self._path)
