"""The names of the pictures, apart from the code that draws them, which is slow to import."""

DENSITY = "density.png"
PHASE = "phase.png"
INVARIANTS = "invariants.png"
MESH = "mesh.png"
ISOSURFACES = "isosurfaces.png"
SLICES = "slices.png"
MOVIES = {"gif": "density.gif", "mp4": "density.mp4"}

PICTURES = (DENSITY, PHASE, INVARIANTS, MESH, ISOSURFACES, SLICES, *MOVIES.values())
