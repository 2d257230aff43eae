"""What is known about the Mott experiment, measured on a saved run.

Usage: python -m benchmarks.mott_checks results/mott

mott_density.csv is the continuum solution, from a spectral method at two resolutions and good to
4e-4: the mass in each square of side 0.5 of the first quadrant. The other quadrants mirror it.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import integrate, interpolate, ndimage

from gpe_dolfinx import load
from gpe_dolfinx.output.saved_run import SavedRun, read_table

CONTINUUM_GROUND_STATE_ENERGY = 476.178


def radius_error(saved: SavedRun, energy: float = 253.076, radius: float = 4.628) -> float:
    """The largest relative error up to t = 0.515 against ⟨r²⟩ = E/4 + (⟨r²⟩₀ − E/4) cos 4t.

    The defaults are the energy after release and the first radius, in the continuum.
    """
    time, measured = saved.diagnostics["time"], saved.diagnostics["rms_radius"]
    exact = np.sqrt(energy / 4 + (radius**2 - energy / 4) * np.cos(4 * time))
    return float(np.abs(measured / exact - 1)[time <= 0.5151].max())


def densities(saved: SavedRun, index: int = -1) -> np.ndarray:
    mesh = saved.snapshot(index)
    return mesh["density"].reshape(mesh.dimensions[1::-1])


def distance(saved: SavedRun, time: float) -> float:
    """From the continuum solution: the sum over all squares of the difference in their mass."""
    masses = densities(saved, int(np.abs(saved.times - time).argmin()))
    for _ in range(2):
        x = np.linspace(-20, 20, len(masses))
        so_far = integrate.cumulative_simpson(masses, x=x, axis=0, initial=0)
        masses = np.diff(interpolate.CubicSpline(x, so_far)(np.linspace(-20, 20, 81)), axis=0).T
    table = read_table(Path(__file__).with_name("mott_density.csv"))
    quadrant = table[f"mass_at_{time:g}"].reshape(40, 40)
    return float(np.abs(masses - np.pad(quadrant, (40, 0), "symmetric")).sum())


def asymmetry(saved: SavedRun) -> float:
    """The largest relative L¹ distance of the last density from a mirror image."""
    density = densities(saved)
    images = density[::-1], density[:, ::-1], density.T
    return max(np.abs(density - image).sum() for image in images) / density.sum()


def cloud_centres(saved: SavedRun) -> np.ndarray:
    """The centres of mass of the nine clouds nearest to the origin, in the last snapshot.

    A cloud is what lies in the square around a maximum of the smoothed density.
    """
    mesh = saved.snapshot()
    stride = max(1, mesh.dimensions[0] // 800)
    density = mesh["density"].reshape(mesh.dimensions[1::-1])
    density = ndimage.uniform_filter(density, stride | 1)[::stride, ::stride]
    spacing = stride * mesh.spacing[0]
    smooth = ndimage.gaussian_filter(density, 0.7 / spacing)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 9)) & (smooth > 0.02 * smooth.max())
    peaks = np.argwhere(is_peak)[:, ::-1] * spacing + mesh.origin[:2]
    peaks = peaks[np.argsort(np.hypot(*peaks.T))[:9]]
    x = np.indices(density.shape)[::-1].reshape(2, -1).T * spacing + mesh.origin[:2]
    clouds = (np.abs(x - peak).max(axis=1) < np.hypot(*peaks[1]) / 2 for peak in peaks)
    return np.array([np.average(x[c], axis=0, weights=density.ravel()[c]) for c in clouds])


def lattice_fit(centres: np.ndarray) -> tuple[float, float]:
    """The spacing of the square lattice through the centres, and their largest distance from it."""
    sites = np.round(centres / np.hypot(*centres[1]))
    if len(np.unique(sites, axis=0)) < 9 or np.abs(sites).max() > 1:
        return np.nan, np.nan
    spacing = (centres * sites).sum() / (sites**2).sum()
    return float(spacing), float(np.hypot(*(centres - spacing * sites).T).max())


def main(folder: str) -> None:
    saved = load(folder)
    summary, (spacing, misfit) = saved.summary, lattice_fit(cloud_centres(saved))
    energy = summary["ground_state"]["energy"]
    print(
        f"Drift: mass {summary['mass_drift']:.1e}, conserved energy {summary['energy_drift']:.1e}"
    )
    print(f"Ground state: {energy:.4f}, {energy / CONTINUUM_GROUND_STATE_ENERGY - 1:+.2%}")
    for time in (0.515, 0.73):
        if np.abs(saved.times - time).min() < 3e-4:
            print(f"At t = {time} it is {distance(saved, time):.4f} from the continuum solution")
    print(f"The last density is within {asymmetry(saved):.1e} of its mirror images")
    print(f"The rms radius is within {radius_error(saved):.2%} of the exact law")
    print(
        f"At t = {saved.times[-1]:.4g} the clouds are {spacing:.3f} apart, to within {misfit:.3f}"
    )


if __name__ == "__main__":
    main(sys.argv[1])
