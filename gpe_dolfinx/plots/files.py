"""The names of the pictures, apart from the code that draws them, which is slow to import."""

import re
from pathlib import Path

DENSITY = "density.png"
PHASE = "phase.png"
INVARIANTS = "invariants.png"
MESH = "mesh.png"
SPIN = "spin.png"
ISOSURFACES = "isosurfaces.png"
SLICES = "slices.png"
SPECTRUM = "spectrum.png"
MODES = "modes.png"
MOMENTUM = "momentum.png"
CUT = "cut.png"
SWEEP = "sweep.png"
MOVIES = {"gif": "density.gif", "mp4": "density.mp4"}

PICTURES = (
    DENSITY,
    PHASE,
    INVARIANTS,
    MESH,
    SPIN,
    ISOSURFACES,
    SLICES,
    SPECTRUM,
    MODES,
    MOMENTUM,
    CUT,
    *MOVIES.values(),
)


def of_component(name: str, component: int | None) -> str:
    return name if component is None else name.replace(".", f"_{component}.")


def pictures_in(folder: Path) -> list[Path]:
    """All that may have been drawn there."""
    return [path for path in folder.glob("*.*") if re.sub(r"_\d+\.", ".", path.name) in PICTURES]
