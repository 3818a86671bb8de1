"""The estimate from the reports before and after each moment, made a part at a time from a run's stored results."""

import functools
import itertools
import operator
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results.run_tables import (
    QUARTILES,
    REFERENCE_QUARTILES,
    bracket_in,
    doubt_columns,
    estimate_columns,
    estimate_in,
    on_grid,
)
from roadfuse.experiments.scenario.filters import reference_waves, waves_of
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import StoredTable, Tables, column, whole_updates
from roadfuse.fusion.defence.bracket import CLAIMS_AHEAD_S, bounded, centred, soon_disputed
from roadfuse.fusion.defence.guard import RoadGuard
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Batch, sensor_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.pool import Pool
from roadfuse.fusion.smoothing.hindsight import Hindsight
from roadfuse.fusion.traffic.model import SPEED
from roadfuse.sensors.source import PROBE, Emission

_ROWS = 2**15  # of the estimate, at a time
_MOST_PARTS = 8  # under way at once


def _uncorrected(job: Job[Scenario], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    own = np.concatenate([(update.uncorrected or update).quantiles[SPEED][1:4] for update in updates], axis=1)
    return {"uncorrected": on_grid(job, updates, dict(zip(QUARTILES, own, strict=True)))}


def _finish(job: Job[Scenario], staged: Staged) -> Keys:
    staged.write(_parts(job, staged.folder, staged.pool))
    return {}


HINDSIGHT = Output(("uncorrected", "hindsight"), _uncorrected, finish=_finish)


def _parts(job: Job[Scenario], folder: Path, pool: Pool) -> Iterator[Tables]:
    setup, links = job.setup, job.scenario.corridor.links
    size, window_s = max(_ROWS // links, 1), max(group.window_s for group in setup.groups.values())
    both = [Hindsight(waves(job.scenario), window_s) for waves in (waves_of, reference_waves)]
    ends_s = setup.start_s + np.minimum(np.arange(size, job.updates + size, size), job.updates) * setup.interval_s
    reports = itertools.tee(_accepted_reports(job, folder))
    points = [each.points(map(operator.itemgetter(0, 1 + at), reports[at]), ends_s) for at, each in enumerate(both)]

    def parts(name: str, skipped: int = 0) -> Iterator[pa.Table]:
        return whole_updates(StoredTable(folder / f"{name}.parquet"), links, itertools.repeat(size), skipped)

    guards: Iterator[Any] = itertools.repeat(None)
    if setup.guard:
        guards = itertools.zip_longest(parts("reference"), parts("reference", round(CLAIMS_AHEAD_S / setup.interval_s)))
    shared, under_way = [pool.share(both)], deque[Future[Tables]]()
    for stored in zip(zip(*points, strict=True), parts("estimate"), parts("uncorrected"), guards, strict=False):
        under_way.append(pool.submit(functools.partial(_corrected, *stored), shared, 0))
        if len(under_way) > min(pool.slots, _MOST_PARTS):
            yield pool.result(under_way.popleft())
    yield from map(pool.result, under_way)


def _corrected(
    points: Sequence[Array],
    rows: pa.Table,
    own: pa.Table,
    guard: tuple[pa.Table, pa.Table | None] | None,
    both: list[Hindsight],
) -> Tables:
    """`points` and `both` are the estimate's, and then the reference's. `guard` is the reference now and later."""
    road = both[0].waves.road

    def kriged(which: int, table: pa.Table, names: list[str]) -> Estimate:
        quartiles, times_s = np.array([column(table, name)[: len(rows)] for name in names]), column(rows, "time_s")
        return both[which].estimate(points[which], times_s[:: road.links], estimate_in(rows), quartiles)

    estimate, bracket = kriged(0, own, QUARTILES), None
    if guard:
        now, later = guard[0], guard[0][:0] if guard[1] is None else guard[1]
        bracket = centred(bracket_in(now), bracket_in(pa.concat_tables([later, now[len(later) :]])))
        reference = kriged(1, now, REFERENCE_QUARTILES) if bracket.contested.any() else estimate_in(rows)
        estimate = bounded(road, estimate, reference, bracket)
    grid = {name: rows[name] for name in ("time_s", "link", "position_m", "road") if name in rows.column_names}
    doubts = doubt_columns(estimate.quantiles[SPEED][2], bracket)
    return {"hindsight": pa.table(grid | estimate_columns(estimate) | doubts)}


def _accepted_reports(job: Job[Scenario], folder: Path) -> Iterator[tuple[float, Batch, Batch]]:
    """Each update's end, the reports to use, and those for the reference. The decisions are in the feed's order."""
    flags = (column(batch, "accepted") for batch in StoredTable(folder / "decisions.parquet").batches(["accepted"]))
    setup, held, doubted = job.setup, np.empty(0, bool), _mostly_rejected(folder)
    disputed = _soon_disputed(setup, folder)
    for update in range(job.updates):
        accepted, own = {}, {}
        for name, reports in (batch := job.feed.emit(update).reports).items():
            while len(held) < len(reports):
                held = np.concatenate([held, next(flags)])
            kept = held[: len(reports)]
            if name == PROBE:
                kept = kept & ~np.isin(reports.keys(), doubted)
                kept &= ~disputed[update, reports.site] if disputed is not None else True
            accepted[name], held = reports.take(np.flatnonzero(kept)), held[len(reports) :]
        if isinstance(setup.guard, RoadGuard) and disputed is not None:
            own = setup.guard.own_reports(accepted | {name: batch[name] for name in batch.keys() & {PROBE}})
        yield setup.start_s + (update + 1) * setup.interval_s, accepted, own


def _soon_disputed(setup: Setup, folder: Path) -> Array | None:
    """`[updates, links]`, or None if nothing ever was."""
    stored = StoredTable(folder / "reference.parquet").batches(["disputed"]) if setup.guard else ()
    flags = np.concatenate([np.empty(0, bool), *(column(batch, "disputed") for batch in stored)])
    return soon_disputed(flags.reshape(-1, setup.dynamics.sites), setup.interval_s) if flags.any() else None


def _mostly_rejected(folder: Path) -> Array:
    """The keys of the devices whose few accepted reports slipped through before they were found out."""
    found = [np.empty(0, np.uint64)]
    for batch in StoredTable(folder / "sensors.parquet").batches():
        judged = column(batch, "reports") - column(batch, "contested")
        bad = batch.filter((column(batch, "kind") == "probe") & (2 * column(batch, "rejected") > judged))
        found.append(sensor_keys(bad["sensor"], bad["source"] if "source" in bad.schema.names else None))
    return np.concatenate(found)
