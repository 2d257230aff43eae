"""The experiments of Henning and Wärnegård, with our results beside theirs.

Usage: python -m benchmarks.reproduce [EXPERIMENT ...]

Results go to results/reproduce. Finished runs are kept, so an interrupted call picks up again.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import mott_checks
from benchmarks.verdicts import Row, beside_paper, claims, markdown
from gpe_dolfinx import Case, load, run
from gpe_dolfinx.cli.case_files import bundled
from gpe_dolfinx.cli.main import show_messages
from gpe_dolfinx.output.saved_run import SavedRun
from gpe_dolfinx.plots.comparison import draw_comparison
from gpe_dolfinx.simulation.control import Options
from gpe_dolfinx.studies.comparison import Study, Variant, variants

FOLDER = Path("results/reproduce")
PAPER_SCHEMES = ("im", "cn", "re", "lcn", "two-step")


def doublings(first: int, last: int) -> list[int]:
    return [first << k for k in range(int(math.log2(last // first)) + 1)]


def study(
    name: str, case: Case, wanted: Sequence[Variant], reference: Variant | None = None
) -> list[Row]:
    rows = Study(case, FOLDER / name, Options(resume=True), reference).run(wanted)
    draw_comparison(name, rows, FOLDER / name)
    return rows


def saved_run(name: str, case: Case) -> SavedRun:
    run(case, FOLDER / name, resume=True)
    return load(FOLDER / name)


def pick(rows: Sequence[Row], key: str, **where: object) -> list[Any]:
    return [row[key] for row in rows if all(row[k] == value for k, value in where.items())]


def listed(values: Sequence[float | None]) -> str:
    return ", ".join("none" if value is None else f"{value:.3g}" for value in values)


def draw_densities(name: str, case: Case, schemes: Sequence[str], steps: int) -> dict[str, float]:
    """Returns each scheme's highest density."""
    peaks = {}
    figure = Figure((3.3 * len(schemes), 3.1), layout="constrained")
    for panel, scheme in zip(figure.subplots(1, len(schemes)), schemes, strict=True):
        final = replace(case, scheme=scheme, steps=steps, snapshots=1)
        mesh = saved_run(f"{name}/{scheme}", final).snapshot()
        density = mesh["density"].reshape(mesh.dimensions[1::-1])
        peaks[scheme] = density.max()
        image = panel.imshow(density, "inferno", origin="lower", extent=mesh.bounds[:4], vmin=0)
        figure.colorbar(image, label="density |u|²", shrink=0.8)
        panel.set(title=f"{scheme}, {steps} steps", xlabel="x", ylabel="y")
    figure.savefig(FOLDER / name / "densities.png", dpi=100)
    return peaks


def soliton() -> str:
    case, schemes = bundled("soliton", cells=25600), (*PAPER_SCHEMES, "re2")
    rows = study("soliton", case, variants(schemes, doublings(80, 640)))
    density = {scheme: pick(rows, "density_l1", scheme=scheme)[-1] for scheme in schemes}
    h1 = {scheme: pick(rows, "h1", scheme=scheme, steps=160)[0] for scheme in schemes}
    meshes = doublings(800, 12800)
    tuned = pick(study("soliton_lcn", case, variants(["lcn"], [640], meshes)), "l2")
    nonlinear = max(density["cn"], density["im"])
    return "25,600 cells, a quarter of the paper's.\n\n" + claims(
        (
            "The nonlinear schemes have the smallest density errors, and `re` the largest",
            "At 640 steps: " + ", ".join(f"`{s}` {e:.2e}" for s, e in density.items()),
            nonlinear < min(density["lcn"], density["two-step"]) < density["re"],
        ),
        (
            "The better start brings `re2` level with them",
            f"`re2` / `cn` = {density['re2'] / density['cn']:.2f}",
            density["re2"] < 1.5 * nonlinear,
        ),
        (
            "In H¹, `two-step` is best and `lcn` worst",
            "At 160 steps: " + ", ".join(f"`{s}` {e:.2e}" for s, e in h1.items()),
            h1["two-step"] == min(h1.values()) and h1["lcn"] == max(h1.values()),
        ),
        (
            "The L² error of `lcn` dips at h = 2τ",
            f"For h/τ = 8, 4, 2, 1, ½: {listed(tuned)}",
            min(tuned) == tuned[2],
        ),
    )


def two_solitons() -> str:
    rows = study(
        "two_solitons", bundled("two_solitons"), variants(PAPER_SCHEMES, doublings(16, 2048))
    )
    periodic = bundled("two_solitons", {"boundary": "periodic"})
    spectral = study("two_solitons_sp2", periodic, variants(["sp2"], doublings(256, 32768)))
    rows += [row | {"h1": row["h1_seminorm"]} for row in spectral]

    def excuse(row: Row) -> str | None:
        if row["scheme"] in ("im", "cn") and row["steps"] <= 32:
            return "Newton's method fails, or finds another root, at this step size"
        return None

    note = "At the paper's size. Its `h1` for `sp2` is the seminorm, on a periodic grid.\n\n"
    return note + beside_paper("two_solitons", rows, 1e-3, excuse)


def long_time() -> str:
    elements = bundled("two_solitons", cells=1600, degree=2, end_time=200, steps=1)
    grid = bundled("two_solitons", {"boundary": "periodic"}, cells=2048, end_time=200, steps=1)
    figure = Figure((10, 3.3), layout="constrained")
    profiles, energies = figure.subplots(1, 2)
    runs = {}
    for scheme, power in (
        ("re", 16),
        ("im", 16),
        ("im", 17),
        ("sp2", 16),
        ("sp2", 17),
        ("sp2", 18),
    ):
        case = replace(grid if scheme == "sp2" else elements, scheme=scheme, steps=2**power)
        saved = runs[scheme, power] = saved_run(f"long_time/{scheme}-{power}", case)
        label = f"{scheme}, $2^{{{power}}}$ steps"
        curve = energies.plot(saved.diagnostics["time"], saved.diagnostics["energy"], label=label)
        if scheme != "sp2":
            mesh = saved.snapshot()
            profiles.plot(mesh.points[:, 0], mesh["density"], color=curve[0].get_color())
    profiles.set(xlabel="x", ylabel="density |u|² at t = 200")
    energies.set(xlabel="t", ylabel="energy", yscale="symlog")
    figure.legend(loc="outside right", fontsize=8)
    figure.savefig(FOLDER / "long_time/long_time.png", dpi=100)

    widest = {key: saved.diagnostics["rms_radius"].max() for key, saved in runs.items()}
    spectral = [runs["sp2", power].diagnostics for power in (16, 17, 18)]
    onsets = [min(table["time"][table["energy"] > 0], default=None) for table in spectral]
    return (
        "Smaller than the paper's 51,200 linear cells: 1,600 quadratic ones, and for `sp2` 2,048 "
        "points and 2¹⁶ to 2¹⁸ steps in place of 2²⁰ and more. Its run to T = 500 is left out.\n\n"
    ) + claims(
        (
            "`re` keeps the two solitons together",
            f"The rms radius stays below {widest['re', 16]:.2f}",
            widest["re", 16] < 1.5,
        ),
        (
            "`im` lets them part, with 2¹⁶ and with 2¹⁷ steps",
            f"It reaches {listed([widest['im', 16], widest['im', 17]])}",
            min(widest["im", 16], widest["im", 17]) > 1.5,
        ),
        (
            "The energy of `sp2` blows up, and shorter steps only delay that",
            f"It is positive from t = {listed(onsets)}",
            None not in onsets,
        ),
    )


def lattice_1d() -> str:
    case, steps = bundled("lattice_1d"), doublings(512, 8192)
    rows = study("lattice_1d", case, variants(PAPER_SCHEMES, steps), Variant("re", 2**15))
    why = {"lcn": "when it blows up depends on the mesh", "two-step": "its energy has blown up"}
    table = beside_paper("lattice_1d", rows, 0.02, lambda row: why.get(row["scheme"]))
    two_step = pick(rows, "blow_up_time", scheme="two-step")
    longer = variants(["lcn"], doublings(2**11, 2**16), [800, 1600])
    longer = study("lattice_1d_lcn", replace(case, end_time=4), longer, Variant("re", 2**11, 1600))
    coarse, fine = (pick(longer, "blow_up_time", cells=cells) for cells in (800, 1600))
    stable = [t for scheme in ("im", "cn", "re") for t in pick(rows, "blow_up_time", scheme=scheme)]
    findings = claims(
        (
            "`two-step` blows up, hardly later with shorter steps",
            f"For 512 to 8192 steps, at t = {listed(two_step)}",
            None not in two_step,
        ),
        (
            "`lcn` blows up, much later with shorter steps",
            f"On 800 cells up to T = 4, for τ = 2⁻⁹ to 2⁻¹⁴, at t = {listed(coarse)}",
            coarse[0] is not None and coarse[-1] is None,
        ),
        (
            "Twice the cells bring it back at τ = 2⁻¹⁴, at t = 1.1",
            f"On 1600 cells, at t = {listed(fine)}",
            fine[-1] is not None,
        ),
        ("`im`, `cn` and `re` do not", f"{sum(map(bool, stable))} of 15 runs do", not any(stable)),
    )

    paper = {1600: (47.92, 46.58, 5.78, 5.40, 5.50), 3200: (96.59, 92.57, 11.52, 10.75, 10.91)}
    paper[6400] = (197.89, 192.53, 23.38, 21.83, 22.18)
    timed = study(
        "lattice_1d_cost", case, variants(PAPER_SCHEMES, [1024], list(paper)), Variant("re", 1024)
    )
    costs = []
    for cells, theirs in paper.items():
        ours = pick(timed, "seconds", cells=cells)
        pairs = [f"{a:.2g} ({b})" for a, b in zip(ours, theirs, strict=True)]
        costs.append([cells, *pairs, "holds" if min(ours[:2]) > max(ours[2:]) else "DOES NOT HOLD"])
    return (
        "3,200 cells and T = 1, against `re` with 2¹⁵ steps; the paper has 51,200 cells and gives "
        f"no end time.\n\n{table}\n{findings}\nSeconds for 1024 steps, with the paper's (another "
        "machine and language) in brackets:\n\n"
    ) + markdown(["cells", *PAPER_SCHEMES, "linear schemes are cheaper"], costs)


def lattice_2d() -> str:
    case, schemes = bundled("lattice_2d"), PAPER_SCHEMES[:4]
    rows = study("lattice_2d", case, variants(schemes, doublings(256, 1024)), Variant("re", 8192))
    peaks = draw_densities("lattice_2d", case, schemes, 256)
    errors = {scheme: pick(rows, "density_l1", scheme=scheme) for scheme in schemes}
    blow_ups = {scheme: pick(rows, "blow_up_time", scheme=scheme) for scheme in schemes}
    return (
        "At the paper's size, with 256, 512 and 1024 steps, against `re` with 8192.\n\n"
        + claims(
            (
                "`lcn` blows up in energy",
                f"At t = {listed(blow_ups['lcn'])}",
                all(blow_ups["lcn"][:2]),
            ),
            (
                "`im` spoils the density at 256 and 512 steps",
                f"Its L¹ errors are {listed(errors['im'])}. At 256 steps its peak is "
                f"{peaks['im'] / peaks['cn']:.1f} times that of `cn`",
                peaks["im"] > 2 * peaks["cn"] and errors["im"][1] > errors["cn"][1],
            ),
            (
                "`cn` and `re` do neither",
                f"`cn`: {listed(errors['cn'])}; `re`: {listed(errors['re'])}",
                not any(blow_ups["cn"] + blow_ups["re"]) and max(errors["cn"] + errors["re"]) < 0.5,
            ),
        )
    )


def rotating() -> str:
    case, schemes = bundled("rotating"), PAPER_SCHEMES[:4]
    rows = study("rotating", case, variants(schemes, doublings(64, 2048)), Variant("re", 50_000))
    draw_densities("rotating", case, ("cn", "re", "lcn"), 256)

    def excuse(row: Row) -> str | None:
        if row["scheme"] == "lcn":
            return "its instability depends on the initial state"
        return "the error has saturated" if row["steps"] < 256 else None

    return (
        "At the paper's size, from the lowest state found. The paper does not say which local "
        "minimum it started from, so a match means within 30%.\n\n"
    ) + beside_paper("rotating", rows, 0.3, excuse)


def mott() -> str:
    saved = saved_run("mott", bundled("mott", cells=1280, steps=512, end_time=0.73))
    spacing, misfit = mott_checks.lattice_fit(mott_checks.cloud_centres(saved))
    return (
        "1280² cells and 512 steps, in place of 4000² and 2048. That widens the spacing.\n\n"
        + claims(
            (
                "The wells turn into a square lattice of clouds",
                f"At t = 0.73, not 0.515: within {misfit:.2f} of one with spacing {spacing:.2f}",
                misfit < 0.05 * spacing,
            )
        )
    )


EXPERIMENTS: dict[str, Callable[[], str]] = {
    experiment.__name__: experiment
    for experiment in (soliton, two_solitons, long_time, lattice_1d, lattice_2d, rotating, mott)
}


def main(names: Sequence[str]) -> int:
    if unknown := set(names) - set(EXPERIMENTS):
        print(f"Unknown experiment {min(unknown)!r}. Known: {', '.join(EXPERIMENTS)}.")
        return 2
    show_messages()
    reports = []
    for name in names or EXPERIMENTS:
        reports.append(f"## {name}\n\n{EXPERIMENTS[name]()}")
        (FOLDER / f"{name}.md").write_text(reports[-1], encoding="utf-8")
    print("", *reports, f"The tables and pictures are in {FOLDER}.", sep="\n")
    return int(any("DIFFERS" in report or "DOES NOT HOLD" in report for report in reports))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
