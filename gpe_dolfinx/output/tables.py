"""CSV files that grow a row at a time, and can be cut back to a checkpoint."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpe_dolfinx.runtime.files import replace_file, sync

_FORMULA = r"\s*[-=+@]"


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula. No name has quotes of its own."""
    return f'"\'{name}"' if re.match(_FORMULA, name) else name


def unescaped(line: str) -> str:
    return re.sub(f"\"'(?={_FORMULA})", '"', line)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """All at once. What a row lacks is nan."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(["nan" if row.get(c) is None else row[c] for c in columns] for row in rows)
    replace_file(path, ",".join(map(_as_text, columns)) + "\n" + text.getvalue())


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
        replace_file(path, ",".join(map(_as_text, columns)) + "\n" + "".join(kept))

    def append(self, rows: Iterable[Iterable[float]]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write("".join(",".join(map(str, row)) + "\n" for row in rows))

    def sync(self) -> None:
        sync(self._path)
