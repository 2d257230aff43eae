"""Our figures beside the paper's, as Markdown tables."""

import csv
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

type Row = dict[str, Any]


def paper_table(name: str) -> list[dict[str, str]]:
    with (Path(__file__).parent / "paper" / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def agrees(ours: float | None, printed: str, share: float) -> bool:
    """Within one unit of the last printed digit, or this share of the value if that is more."""
    unit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    return ours is not None and abs(ours - float(printed)) <= max(unit, share * float(printed))


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def beside_paper(
    name: str,
    rows: Sequence[Row],
    share: float,
    excuse: Callable[[Row], str | None] = lambda _: None,
) -> str:
    """A verdict for each row of the paper's table. `excuse` knows the rows that must differ."""
    ours = {(row["scheme"], row["steps"]): row for row in rows}
    table = paper_table(name)
    norms = [norm for norm in ("l2", "density_l1", "h1") if norm in table[0]]
    lines = []
    for theirs in table:
        row = ours[theirs["scheme"], int(theirs["steps"])]
        matches = all(agrees(row[norm], theirs[norm], share) for norm in norms)
        figures = [
            text
            for norm in norms
            for text in ("failed" if row[norm] is None else f"{row[norm]:.5g}", theirs[norm])
        ]
        verdict = "matches" if matches else f"differs: {why}" if (why := excuse(row)) else "DIFFERS"
        lines.append([row["scheme"], row["steps"], *figures, verdict])
    header = [text for norm in norms for text in (norm, "paper")]
    return markdown(["scheme", "steps", *header, "verdict"], lines)


def claims(*entries: tuple[str, str, bool]) -> str:
    """What the paper's figures show, what we measured, and whether that bears it out."""
    rows = (
        [claim, measured, "holds" if holds else "DOES NOT HOLD"]
        for claim, measured, holds in entries
    )
    return markdown(["The paper finds", "Here", "verdict"], rows)
