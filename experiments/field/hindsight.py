"""The estimate from the reports before and after each moment, made a part at a time from a run's stored results."""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa

from roadfuse.experiments.running.rows import QUARTILES, estimate_columns, estimate_in
from roadfuse.experiments.storage.parquet import StoredTable, Tables, column, whole_updates
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.reports import name_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.traffic.waves.correction import Waves, recent
from roadfuse.fusion.traffic.waves.evidence import NO_POINTS
from roadfuse.sensors.source import PROBE, Feed

_LEAST_AHEAD_S, _WINDOWS_AHEAD = 900.0, 3
_ROWS = 2**15  # of the estimate, at a time
_MOST_THREADS = 4


def hindsight(waves: Waves, setup: Setup, feed: Feed, folder: Path) -> Iterator[Tables]:
    """The rows of the real-time estimate, which stands in where no report reaches."""
    links = waves.road.links
    ahead_s = max(_LEAST_AHEAD_S, _WINDOWS_AHEAD * max(group.window_s for group in setup.groups.values()))
    coming, points, read_s = _accepted_points(waves, setup, feed, folder), NO_POINTS, -np.inf
    stored = (
        whole_updates(StoredTable(folder / f"{name}.parquet"), links, itertools.repeat(max(_ROWS // links, 1)))
        for name in ("estimate", "uncorrected")
    )

    def corrected(points: Array, rows: pa.Table, own: pa.Table) -> Tables:
        quartiles = np.array([column(own, name)[: len(rows)] for name in QUARTILES])
        estimate = waves.corrected(points, column(rows, "time_s")[::links], ahead_s, estimate_in(rows), quartiles)
        grid = {name: rows[name] for name in ("time_s", "link", "position_m")}
        return {"hindsight": pa.table(grid | estimate_columns(estimate))}

    under_way: deque[Future[Tables]] = deque()
    with ThreadPoolExecutor(threads := min(usable_cores(), _MOST_THREADS)) as pool:
        for rows, own in zip(*stored, strict=False):  # the second goes on through the forecast
            last_s, parts = rows["time_s"][-1].as_py(), [points]
            while read_s < last_s + ahead_s:
                read_s, more = next(coming, (np.inf, NO_POINTS))
                parts.append(more)
            under_way.append(pool.submit(corrected, points := np.hstack(parts), rows, own))
            points = recent(points, last_s)
            if len(under_way) > threads:
                yield under_way.popleft().result()
        yield from (each.result() for each in under_way)


def _accepted_points(waves: Waves, setup: Setup, feed: Feed, folder: Path) -> Iterator[tuple[float, Array]]:
    """Each update's end and points. The decisions are in the order in which the reports were fed."""
    flags = (column(batch, "accepted") for batch in StoredTable(folder / "decisions.parquet").batches(["accepted"]))
    held, doubted = np.empty(0, bool), _mostly_rejected(folder)
    for update in range(feed.updates - feed.ahead):
        end_s, accepted = setup.start_s + (update + 1) * setup.interval_s, {}
        for name, reports in feed.emit(update).reports.items():
            while len(held) < len(reports):
                held = np.concatenate([held, next(flags)])
            kept = held[: len(reports)] & ~np.isin(reports.keys(), doubted if name == PROBE else [])
            accepted[name], held = reports.take(np.flatnonzero(kept)), held[len(reports) :]
        yield (
            end_s,
            waves.points(accepted, functools.partial(np.full_like, fill_value=end_s)) if accepted else NO_POINTS,
        )


def _mostly_rejected(folder: Path) -> Array:
    """The keys of the devices whose few accepted reports slipped through before they were found out."""
    found = [np.empty(0, np.uint64)]
    for batch in StoredTable(folder / "sensors.parquet").batches():
        bad = (column(batch, "kind") == "probe") & (2 * column(batch, "rejected") > column(batch, "reports"))
        found.append(name_keys(batch["sensor"].filter(bad)))
    return np.concatenate(found)
