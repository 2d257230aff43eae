"""Run the commands in docs/gallery.md, and put their pictures in its place.

Usage: python scripts/gallery.py [CASE ...]

Runs are kept in results/gallery, and a finished one is only drawn again.
"""

import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

DOCS, FOLDER = Path(__file__).parents[1] / "docs", Path("results/gallery")
ENTRY = re.compile(r"```sh\n(.*)\n(.*)\n```\s+!\[.*\]\((images/gallery/(\w+)-(\w+\.png))\)")

FOLDER.mkdir(parents=True, exist_ok=True)
for run, plot, target, case, picture in ENTRY.findall((DOCS / "gallery.md").read_text()):
    if case in sys.argv[1:] or not sys.argv[1:]:
        subprocess.run(f"{run} --resume && {plot}", shell=True, check=True, cwd=FOLDER)
        image = Image.open(FOLDER / "results" / case / picture).convert("RGB")
        image.save(DOCS / target, optimize=True)
