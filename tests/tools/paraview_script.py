"""For pvpython: save the times, points and fields that one of ParaView's readers sees.

Usage: pvpython paraview_script.py READER FILE.xdmf OUT.npz
"""

import sys

import numpy as np
from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy

kind, path, out = sys.argv[1:]
reader = getattr(simple, kind)(**{"FileNames" if kind == "XDMFReader" else "FileName": [path]})
reader.UpdatePipelineInformation()
seen = {"times": np.atleast_1d(reader.TimestepValues[:])}
for index, time in enumerate(seen["times"]):
    reader.UpdatePipeline(time)
    mesh = reader.GetClientSideObject().GetOutputDataObject(0)
    seen[f"points {index}"] = [mesh.GetPoint(n) for n in range(mesh.GetNumberOfPoints())]
    seen[f"cells {index}"] = mesh.GetNumberOfCells()
    for name in ("density", "phase", "real", "imag"):
        seen[f"{name} {index}"] = vtk_to_numpy(mesh.GetPointData().GetArray(name)).copy()
np.savez(out, **seen)
