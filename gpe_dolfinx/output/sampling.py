"""What is read off a snapshot: its momentum distribution, and its density along a line."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from gpe_dolfinx.runtime.errors import InputError

if TYPE_CHECKING:
    import pyvista

Array = np.ndarray

_MOST_SAMPLES = {1: 2**16, 2: 1024, 3: 160}  # along an axis of a mesh that is not a grid
_MOST_PADDED = 2**23  # values


def image(origin: Any, spacing: Any, shape: Any) -> pyvista.ImageData:
    import pyvista

    unused = 3 - len(shape)
    return pyvista.ImageData(
        dimensions=[*shape, *[1] * unused],
        spacing=[*spacing, *[1.0] * unused],
        origin=[*origin, *[0.0] * unused],
    )


def _waves(mesh: Any) -> dict[str, Array]:
    """By the suffix of each component."""
    fields, found = mesh.point_data, {}
    for name in fields:
        base, mark, number = name.partition("_")
        if base == "real" and f"imag{mark}{number}" in fields:
            found[mark + number] = fields[name] + 1j * fields[f"imag{mark}{number}"]
        elif base == "phase" and (density := f"density{mark}{number}") in fields:
            found.setdefault(mark + number, np.sqrt(fields[density]) * np.exp(1j * fields[name]))
    if not found:
        raise InputError(
            "The momentum distribution needs the fields real and imag, or density and phase, and "
            f"this snapshot has {', '.join(fields)}."
        )
    return found


def _on_a_grid(mesh: Any, dim: int) -> tuple[Any, dict[str, Array]]:
    """Zero outside the mesh, which has about half as many points along an axis."""
    low, high = np.reshape(mesh.bounds, (3, 2))[:dim].T
    step = ((high - low).prod() / mesh.n_points) ** (1 / dim) / 2
    shape = np.minimum(np.ceil((high - low) / step).astype(int) + 1, _MOST_SAMPLES[dim])
    source, grid = mesh.copy(deep=False), image(low, (high - low) / (shape - 1), shape)
    waves = _waves(mesh)
    source.clear_point_data()
    for suffix, wave in waves.items():
        source[f"real{suffix}"], source[f"imag{suffix}"] = wave.real.copy(), wave.imag.copy()
    return grid, _waves(grid.sample(source))


def _linear_mass(angles: list[Array]) -> Array:
    """By which linear simplices weigh a plane wave that turns so far from node to node."""
    dim, factor = len(angles), np.ones(())
    for count in range(1, dim + 1):
        share = (
            2 * math.factorial(count) * math.factorial(dim - count + 1) / math.factorial(dim + 2)
        )
        for axes in itertools.combinations(angles, count):
            factor = factor - share * (1 - np.cos(sum(axes)))
    return factor


def momentum(mesh: Any, summary: dict[str, Any]) -> pyvista.ImageData:
    """|û(k)|², whose integral over k is the mass."""
    import scipy.fft

    dim, is_grid = summary["dim"], hasattr(mesh, "spacing")
    grid, waves = (mesh, _waves(mesh)) if is_grid else _on_a_grid(mesh, dim)
    domain = summary["parameters"]["domain"]
    wraps = (
        np.equal(domain["boundary"], "periodic") if is_grid and isinstance(domain, dict) else False
    )
    counts, steps = np.subtract(grid.dimensions[:dim], wraps), np.array(grid.spacing[:dim])
    # Empty space beyond a wall gives a finer grid of momenta.
    factor = max(1, min(4, int((_MOST_PADDED / counts.prod()) ** (1 / dim))))
    padded = np.where(wraps, counts, [scipy.fft.next_fast_len(factor * n) for n in counts.tolist()])
    angles = [2 * np.pi * scipy.fft.fftshift(scipy.fft.fftfreq(n)) for n in padded]
    result = image([a[0] for a in angles] / steps, 2 * np.pi / (padded * steps), padded)
    scale = steps.prod() ** 2 / (2 * np.pi) ** dim
    is_linear = summary["degree"] == 1 and summary.get("elements", "simplex") == "simplex"
    if is_grid and is_linear and not summary["scheme"].startswith("sp"):
        scale = scale * _linear_mass(list(np.ix_(*angles[::-1])))
    for suffix, wave in waves.items():
        values = np.asarray(wave).reshape(grid.dimensions[:dim][::-1])
        values = values[tuple(map(slice, counts[::-1]))]
        for axis in np.flatnonzero(~np.broadcast_to(wraps, dim)):
            np.moveaxis(values, -1 - axis, 0)[[0, -1]] *= 0.5**0.5  # half the mass, on a wall
        spectrum = scipy.fft.fftshift(np.abs(scipy.fft.fftn(values, padded[::-1].tolist())) ** 2)
        result[f"density{suffix}"] = (scale * spectrum).ravel()
    if "" not in waves:
        result["density"] = sum(result[f"density{suffix}"] for suffix in waves)
    return result


def cut(mesh: Any, dim: int, start: Any, end: Any, points: int) -> dict[str, Array]:
    import pyvista

    try:
        ends = np.array([np.ravel(start), np.ravel(end)], dtype=float).reshape(2, dim)
    except ValueError:
        raise InputError(
            f"A cut needs two points of {dim} coordinates, not {start}, {end}."
        ) from None
    source = mesh.copy(deep=False)
    if not any(name.startswith("density") for name in mesh.point_data):
        source.point_data.update({f"density{k}": np.abs(u) ** 2 for k, u in _waves(mesh).items()})
    x = np.pad(np.linspace(ends[0], ends[1], points), [(0, 0), (0, 3 - dim)])
    line = pyvista.PolyData(x).sample(source)
    is_inside = line["vtkValidPointMask"] > 0
    names = [name for name in source.point_data if name.startswith("density")]
    found = {name: np.where(is_inside, line[name], np.nan) for name in names}
    found.setdefault("density", np.sum(list(found.values()), axis=0))
    distance = np.linalg.norm(x - x[0], axis=1)
    return {"distance": distance, **dict(zip("xyz"[:dim], x.T, strict=False)), **found}
