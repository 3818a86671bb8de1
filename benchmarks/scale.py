"""The command at size, on two cores. Name some of engines, study, million and growth to measure only those."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.commands import measured, settings
from benchmarks.common import i210, print_table
from benchmarks.timing import best_of
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario

Rows = Iterator[tuple[str, str]]
INLINE = ("--engine", "inline", "--shards", 1)
PEAK = settings(time__start_s=6 * 3600, filter__clean_floor="false")


def engines(scenario: Path) -> Rows:
    run, found = ("run", scenario, "--particles", 65536), {}

    def seconds(name: str, *flags: object, cores: int) -> float:
        found[name] = measured(*run, *flags, cores=cores)
        return float(found[name]["filter_seconds"])

    rivals = {
        "inline": lambda: seconds("inline", *INLINE, cores=1),
        "one core": lambda: seconds("one core", "--shards", 1, cores=1),
        "one": lambda: seconds("one", "--shards", 1, cores=2),
        "two": lambda: seconds("two", "--shards", 2, cores=2),
    }
    best = best_of(2, rivals)
    yield (
        "65,536 particles: Ray with one shard over `inline`, both on one core",
        f"{best['one core'] / best['inline']:.2f}",
    )
    yield "The same, with a second core for Ray's own processes", f"{best['one'] / best['inline']:.2f}"
    yield (
        "Speed of two shards over one, on Ray",
        f"{best['one'] / best['two']:.2f}",
    )
    yield (
        "Time in checkpoints",
        f"{max(each['checkpoint_seconds'] / each['filter_seconds'] for each in found.values()):.1%}",
    )
    for name in ("inline", "two"):
        phases = ", ".join(f"{phase} {1000 * s / 144:.1f}" for phase, s in found[name]["phase_seconds"].items())
        yield f"Milliseconds an update ({name})", f"{phases}; {found[name]['bytes_moved'] / 144e6:.2f} MB moved"
    short = measured(*run, *INLINE, *PEAK, *settings(time__duration_s=3600), memory=True)
    yield "Peak memory, `inline`", f"{short['peak_gib']:.2f} GiB"


def study(scenario: Path) -> Rows:
    rivals = {
        "ray": lambda: measured("reproduce", scenario)["wall_seconds"],
        "serial": lambda: measured("reproduce", scenario, "--engine", "inline", cores=1)["wall_seconds"],
    }
    best = best_of(2, rivals)
    yield (
        "`reproduce`, whole: on Ray over one core",
        f"{best['ray']:.1f} s / {best['serial']:.1f} s = {best['ray'] / best['serial']:.2f}",
    )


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
    found = measured("run", scenario, *_fleet(10**6, 10), "--shards", 2, memory=True)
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
    parts = {part.__name__: part for part in (engines, study, million, growth)}
    with tempfile.TemporaryDirectory() as scratch:
        saved = i210().save(scratch)
        print_table(("Measure", "Result"), (row for name in sys.argv[1:] or parts for row in parts[name](saved)))
