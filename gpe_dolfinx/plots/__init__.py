"""Pictures, drawn from the files of a run."""

from gpe_dolfinx.runtime.caches import find_room_for_matplotlib

find_room_for_matplotlib()
