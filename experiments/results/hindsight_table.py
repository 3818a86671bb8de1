"""The estimate from the reports before and after each moment, made a part at a time from a run's stored results."""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.ndimage import maximum_filter1d

from roadfuse.experiments.results.run_tables import (
    QUARTILES,
    REFERENCE_QUARTILES,
    bracket_in,
    estimate_columns,
    estimate_in,
)
from roadfuse.experiments.scenario.filters import reference_waves, waves_of
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import StoredTable, Tables, column, whole_updates
from roadfuse.fusion.defence.bracket import Bracket, bounded
from roadfuse.fusion.defence.guard import RoadGuard
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Batch, sensor_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.pool import Pool
from roadfuse.fusion.smoothing.correction import UNSEEN_DISPUTE_S, Waves, recent
from roadfuse.fusion.smoothing.evidence import NO_POINTS
from roadfuse.sensors.source import PROBE, Feed

_LEAST_AHEAD_S, _WINDOWS_AHEAD = 900.0, 3
_ROWS = 2**15  # of the estimate, at a time
_MOST_PARTS = 8  # under way at once
_CLAIMS_AHEAD_S = 60.0  # a bracket holds the claims of the time before it


def hindsight(scenario: Scenario, setup: Setup, feed: Feed, folder: Path, pool: Pool) -> Iterator[Tables]:
    """The rows of the real-time estimate, which stands in where no report reaches."""
    links, both = scenario.corridor.links, (waves_of(scenario), reference_waves(scenario))
    ahead_s = max(_LEAST_AHEAD_S, _WINDOWS_AHEAD * max(group.window_s for group in setup.groups.values()))
    coming, points, read_s = _accepted_points(both, setup, feed, folder), [NO_POINTS, NO_POINTS], -np.inf

    def parts(name: str, skipped: int = 0) -> Iterator[pa.Table]:
        counts = itertools.chain([skipped] * bool(skipped), itertools.repeat(max(_ROWS // links, 1)))
        return itertools.islice(
            whole_updates(StoredTable(folder / f"{name}.parquet"), links, counts), bool(skipped), None
        )

    guards: Iterator[Any] = itertools.repeat(None)
    if setup.guard:
        guards = itertools.zip_longest(
            parts("reference"), parts("reference", round(_CLAIMS_AHEAD_S / setup.interval_s))
        )
    shared, under_way = [pool.share(both)], deque[Future[Tables]]()
    for stored in zip(parts("estimate"), parts("uncorrected"), guards, strict=False):  # two go on into the forecast
        last_s, new = stored[0]["time_s"][-1].as_py(), [points]
        while read_s < last_s + ahead_s:
            read_s, more = next(coming, (np.inf, [NO_POINTS, NO_POINTS]))
            new.append(more)
        points = [np.hstack(each) for each in zip(*new, strict=True)]
        under_way.append(pool.submit(functools.partial(_corrected, ahead_s, points, *stored), shared, 0))
        points = [recent(each, last_s) for each in points]
        if len(under_way) > min(pool.slots, _MOST_PARTS):
            yield pool.result(under_way.popleft())
    yield from map(pool.result, under_way)


def _corrected(
    ahead_s: float,
    points: list[Array],
    rows: pa.Table,
    own: pa.Table,
    guard: tuple[pa.Table, pa.Table] | None,
    both: tuple[Waves, Waves],
) -> Tables:
    """`points` and `both` are the estimate's, and then the reference's."""
    road = both[0].road

    def kriged(which: int, table: pa.Table, names: list[str]) -> Estimate:
        quartiles, times_s = np.array([column(table, name)[: len(rows)] for name in names]), column(rows, "time_s")
        return both[which].corrected(points[which], times_s[:: road.links], ahead_s, estimate_in(rows), quartiles)

    estimate, contested = kriged(0, own, QUARTILES), np.zeros(len(rows), bool)
    if guard:
        bracket = _centred(guard[0][: len(rows)], guard[1])
        reference = kriged(1, guard[0], REFERENCE_QUARTILES) if bracket.disputed.any() else estimate_in(rows)
        estimate, contested = bounded(road, estimate, reference, bracket), bracket.contested
    grid = {name: rows[name] for name in ("time_s", "link", "position_m", "road") if name in rows.column_names}
    return {"hindsight": pa.table(grid | estimate_columns(estimate) | {"contested": contested})}


def _centred(now: pa.Table, later: pa.Table | None) -> Bracket:
    """Each cell takes its bracket from a little later, unless a dispute has ended by then or the run has."""
    own = bracket_in(now)
    if later is None:
        return own
    then = bracket_in(pa.concat_tables([later[: len(now)], now[len(later) :]]))
    ended = (own.disputed & ~then.disputed) | (own.contested & ~then.contested)
    return Bracket(*(np.where(ended, *pair) for pair in zip(own, then, strict=True)))


def _accepted_points(
    both: tuple[Waves, Waves], setup: Setup, feed: Feed, folder: Path
) -> Iterator[tuple[float, list[Array]]]:
    """Each update's end, its points and those of the reference. The decisions are in the order of the feed."""
    flags = (column(batch, "accepted") for batch in StoredTable(folder / "decisions.parquet").batches(["accepted"]))
    held, doubted, disputed = np.empty(0, bool), _mostly_rejected(folder), _soon_disputed(setup, folder)

    def points(waves: Waves, reports: Batch, end_s: float) -> Array:
        return waves.points(reports, functools.partial(np.full_like, fill_value=end_s)) if reports else NO_POINTS

    for update in range(feed.updates - feed.ahead):
        end_s, accepted = setup.start_s + (update + 1) * setup.interval_s, {}
        for name, reports in (batch := feed.emit(update).reports).items():
            while len(held) < len(reports):
                held = np.concatenate([held, next(flags)])
            kept = held[: len(reports)]
            if name == PROBE:
                kept = kept & ~np.isin(reports.keys(), doubted)
                kept &= ~disputed[update, reports.site] if disputed is not None else True
            accepted[name], held = reports.take(np.flatnonzero(kept)), held[len(reports) :]
        own = {}
        if isinstance(setup.guard, RoadGuard) and disputed is not None:
            own = setup.guard.own_reports(accepted | {name: batch[name] for name in batch.keys() & {PROBE}})
        yield end_s, [points(both[0], accepted, end_s), points(both[1], own, end_s)]


def _soon_disputed(setup: Setup, folder: Path) -> Array | None:
    """`[updates, links]`, or None if nothing ever was."""
    stored = StoredTable(folder / "reference.parquet").batches(["disputed"]) if setup.guard else ()
    if not (flags := np.concatenate([[False], *(column(batch, "disputed") for batch in stored)])[1:]).any():
        return None
    reach = int(np.ceil(UNSEEN_DISPUTE_S / setup.interval_s / 2))
    return maximum_filter1d(flags.reshape(-1, setup.dynamics.sites), 2 * reach + 1, axis=0, origin=-reach)


def _mostly_rejected(folder: Path) -> Array:
    """The keys of the devices whose few accepted reports slipped through before they were found out."""
    found = [np.empty(0, np.uint64)]
    for batch in StoredTable(folder / "sensors.parquet").batches():
        judged = column(batch, "reports") - column(batch, "contested")
        bad = batch.filter((column(batch, "kind") == "probe") & (2 * column(batch, "rejected") > judged))
        found.append(sensor_keys(bad["sensor"], bad["source"] if "source" in bad.schema.names else None))
    return np.concatenate(found)
