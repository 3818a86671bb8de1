"""The command at size, on two cores. Name million or growth to measure only that."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.commands import measured, settings
from benchmarks.common import i210, print_table
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario

Rows = Iterator[tuple[str, str]]
INLINE = ("--engine", "inline", "--shards", 1)
PEAK = settings(time__start_s=6 * 3600, filter__clean_floor="false")


def _fleet(devices: int, minutes: int) -> list[object]:
    keys = settings(probes__mode="trips", probes__every_s=60, probes__devices=devices, time__duration_s=60 * minutes)
    return ["--gate", "trust", *PEAK, *keys]


def million(scenario: Path) -> Rows:
    found = measured(
        "run",
        scenario,
        "--particles",
        2**20,
        *PEAK,
        *settings(time__duration_s=3 * 3600),
        "--checkpoint-every",
        18,
        memory=True,
    )
    yield (
        "1,048,576 particles, three hours of the peak with a checkpoint, on Ray",
        f"{found['peak_gib']:.1f} GiB in all; {found['filter_seconds']:.0f} s",
    )
    found = measured("run", scenario, *_fleet(10**6, 10), memory=True)
    speeds = (
        f"{600 / found['filter_seconds']:.1f} times real time ({600 / found['wall_seconds']:.1f} for the whole command)"
    )
    yield (
        "A million devices with `trust`, ten minutes",
        f"{speeds}; {found['peak_gib']:.1f} GiB; a {found['report_mb']:.1f} MB report",
    )


def _longer(times: int) -> Scenario:
    """The corridor that many times over, end to end, with the ramps of each copy."""
    road, count = i210().road, i210().corridor.links

    def repeated(table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        ramps = {int(name[5:]): values for name, values in table.items() if name not in ("time_s", "link_0")}
        return table | {
            f"link_{link + copy * count}": values for copy in range(times) for link, values in ramps.items()
        }

    links = {name: np.tile(values, times) for name, values in road.links.items()}
    return Scenario(i210().settings, Road(links, repeated(road.demand), repeated(road.splits)))


def growth(scenario: Path) -> Rows:
    two_hours, longer = [*PEAK, *settings(time__duration_s=7200)], _longer(10).save(scenario.parent / "longer")
    pairs = {
        "particles": [(scenario, *two_hours, "--particles", count) for count in (16384, 163840)],
        "links": [
            (path, *two_hours, "--particles", 8192, *settings(loops__count=n))
            for path, n in ((scenario, 41), (longer, 410))
        ],
        "reports": [(scenario, *_fleet(devices, 4)) for devices in (50_000, 500_000)],
        "updates": [(scenario, *PEAK, "--particles", 64, *settings(time__duration_s=days * 86400)) for days in (5, 50)],
    }
    for name, pair in pairs.items():
        small, large = (measured("run", *flags, *INLINE, memory=True) for flags in pair)
        yield (
            f"Ten times the {name}: time; memory",
            "; ".join(f"{large[key] / small[key]:.1f}" for key in ("filter_seconds", "peak_gib")),
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (million, growth)}
    with tempfile.TemporaryDirectory() as scratch:
        saved = i210().save(scratch)
        print_table(("Measure", "Result"), (row for name in sys.argv[1:] or parts for row in parts[name](saved)))
