"""Error against time for both filters, over five days, drawn as `docs/error-time.png`."""

import functools

import matplotlib
import numpy as np

from benchmarks import trials
from benchmarks.timing import pin
from roadfuse.experiments.report.drawing import BLUE, STYLE, VERMILION, measured_grid

SIZES = (64, 256, 1024, 4096, 16384)


def main() -> None:
    figure, (error, coverage) = measured_grid(1, 2, 3.2, 9)
    for kind, colour in (("local", BLUE), ("bootstrap", VERMILION)):
        runs = [
            [trials.scores({"filter.kind": kind, "filter.particles": n, "world.seed": s}) for s in range(5)]
            for n in SIZES
        ]
        over_days = functools.partial(np.mean, axis=1)
        seconds, mape, covered = (
            over_days([[run[name] for run in size] for size in runs])
            for name in ("filter_seconds", "mape_pct", "coverage_90")
        )
        for axes, values in ((error, mape), (coverage, 100 * covered)):
            axes.semilogx(seconds, values, "o-", color=colour, label=kind)
            for size, *point in zip(SIZES, seconds, values, strict=True):
                axes.annotate(f"{size:,}", point, (3, 5), textcoords="offset points", fontsize=7, color=colour)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlabel("Seconds for the morning, on one core")
        print(kind, seconds.round(2), mape.round(3), covered.round(3))
    error.set(title="Error, with particle counts", ylabel="Density MAPE (%)")
    coverage.set(title="Calibration", ylabel="90% intervals that hold the truth (%)")
    coverage.axhline(90, color="black", linestyle="--", linewidth=0.8)
    error.legend()
    figure.savefig("docs/error-time.png", dpi=110)


if __name__ == "__main__":
    pin(1)
    trials.scores({"filter.particles": 64})  # loads the kernels
    with matplotlib.rc_context(STYLE):
        main()
