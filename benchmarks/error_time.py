"""Error and calibration against the ensemble's size, over five days, as a table and as `docs/error-time.png`."""

import itertools
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import LogLocator

from benchmarks import trials
from benchmarks.common import print_table
from roadfuse.experiments.report.drawing import BLUE, GREY, STYLE, VERMILION, measured_grid
from roadfuse.experiments.studies.statistics import floors

SIZES, DAYS, LOOPS = (256, 1024, 4096, 16384), range(5), (41, 6)
FILTERS: dict[str, tuple[dict[str, Any], str]] = {
    "local": ({}, BLUE),
    "local, not widened": ({"filter.widen": False}, GREY),
    "bootstrap": ({"filter.kind": "bootstrap"}, VERMILION),
}


def means(pool: ProcessPoolExecutor, keys: dict[str, Any]) -> Any:
    """Seconds, MAPE and coverage, by size."""
    runs = [keys | {"filter.particles": size, "world.seed": day} for size, day in itertools.product(SIZES, DAYS)]
    found = [
        [run[name] for name in ("filter_seconds", "mape_pct", "coverage_90")] for run in pool.map(trials.scores, runs)
    ]
    return np.reshape(found, (len(SIZES), len(DAYS), 3)).mean(axis=1).T


def main(pool: ProcessPoolExecutor) -> None:
    figure, panels = measured_grid(1, len(LOOPS), 3.2, 9)
    rows = []
    for (axes, loops), (name, (keys, colour)) in itertools.product(zip(panels, LOOPS, strict=True), FILTERS.items()):
        seconds, mape, covered = means(pool, keys | {"loops.count": loops})
        axes.semilogx(
            seconds,
            mape,
            marker="o" if keys else "s",
            color=colour,
            label=name,
            linestyle=":" if colour == GREY else "-",
        )
        axes.set(
            title=f"{loops} loops; 256 to 16,384 particles",
            xlabel="Seconds for the morning, on one core",
            ylabel="Density MAPE (%)",
        )
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        axes.minorticks_off()
        (floor,) = floors(
            [{"group": "", "particles": n, "mape_pct": each} for n, each in zip(SIZES, mape, strict=True)]
        )
        cells = [f"{error:.2f} ({share:.0%})" for error, share in zip(mape[1:], covered[1:], strict=True)]
        rows.append((loops, name, *cells, f"{floor['floor_mape_pct']:.2f}"))
    panels[0].legend()
    figure.savefig("docs/error-time.png", dpi=110)
    print_table(("Loops", "Filter", *(f"{size:,}" for size in SIZES[1:]), "Floor"), rows)


if __name__ == "__main__":
    with matplotlib.rc_context(STYLE), ProcessPoolExecutor() as processes:
        main(processes)
