"""From past days to a scenario, with the tables and facts that say what was learned and what is lacking."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.jobs.learned import validation
from roadfuse.experiments.jobs.learned.learned_scenario import learned_scenario
from roadfuse.experiments.jobs.learned.past_days import Days
from roadfuse.experiments.jobs.learned.predictors import start_fitting
from roadfuse.experiments.jobs.learned.station_health import PastRoad, Screened
from roadfuse.experiments.results.by_road import labelled, link_table
from roadfuse.experiments.scenario.history_files import StoredHistory
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.fusion.forecast.usual import is_weekend
from roadfuse.fusion.parallel.pool import Pool
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog

_ENOUGH_DAYS = 3  # of a kind


class Learned(NamedTuple):
    scenario: Scenario
    tables: Tables
    summary: dict[str, Any]


def learned(
    read: Mapping[str | None, Days], inputs: Inputs, changes: dict[str, Any], log: ReadLog, pool: Pool, limit_s: float
) -> Learned:
    """From one road's days, under the name None, or those of a network's roads. The user's `changes` stand. The trees
    are fitted in the `pool`, within `limit_s`, while the road is here.
    """
    roads = [PastRoad.of(name, days) for name, days in read.items()]
    history, clock = start_fitting(roads, pool), roads[0].days.clock
    scenario, check = learned_scenario(roads, inputs, changes, log)
    scenario, tables, fits = validation.with_fitted_noise(scenario, roads, changes.get("noise.scale"))
    by_road = {
        "recurring": [_recurring(scenario, number, each) for number, each in enumerate(roads)],
        "days": [labelled(_day_table(each.days, each.found), each.name) for each in roads],
        "station_health": [labelled(_health_table(each.days, each.found), each.name) for each in roads],
    }
    tables |= {name: pa.concat_tables(parts) for name, parts in by_road.items()}
    tables["recurring"] = tables["recurring"].sort_by([("weekend", "ascending"), ("delay_veh_h", "descending")])
    scenario = scenario.changed({"history.lacks": (lacks := _all_lacks(roads))})
    summary = _of_days(tables["days"]) | {
        "dated": clock.dated,
        "timezone": clock.zone,
        "loops": sum(len(each.days.stations) for each in roads),
        "ramps": sum(len(each.days.ramps) for each in roads),
        "faults": [row for row in tables["station_health"].to_pylist() if row["fault"]],
        "recurring": tables["recurring"].to_pylist(),
        "fits": fits,
        "lacks": lacks,
        "left_out_check": check,
    }
    if scenario.road_names:
        tables["network"], summary["roads"] = link_table(scenario), len(scenario.road_names)
    return Learned(replace(scenario, learned=StoredHistory(history(limit_s))), tables, summary)


def _recurring(scenario: Scenario, number: int, road: PastRoad) -> pa.Table:
    table = validation.recurring(scenario.alone(number), road)
    links = pc.add(table["link"], pa.scalar(scenario.corridor.roads[number].start, pa.int32()))
    return table.set_column(table.column_names.index("link"), "link", links)


def _of_days(table: pa.Table) -> dict[str, Any]:
    """For the summary. A network's day counts as set aside if it is on most of its roads."""
    rows = defaultdict(list)
    for row in table.to_pylist():
        rows[row["day"], row["weekend"]].append(row["set_aside"])
    aside = {day: statistics.mode(reasons) for day, reasons in rows.items()}
    kept = [weekend for (_, weekend), why in aside.items() if not why]
    counts = {"days": len(aside), "weekdays": kept.count(False), "weekend_days": kept.count(True)}
    return counts | {"set_aside": {day: why for (day, _), why in aside.items() if why}}


def _all_lacks(roads: Sequence[PastRoad]) -> list[str]:
    lacking = defaultdict(list)
    for road in roads:
        for lack in _lacks(road.days, road.found):
            lacking[lack].append(str(road.name))
    return [f"Of {', '.join(own)}: {lack}" if len(own) < len(roads) else lack for lack, own in lacking.items()]


def _lacks(days: Days, found: Screened) -> Iterator[str]:
    weekend, ordinary = is_weekend(days.midnight_s), found.past.ordinary
    if len(days.number) == 1:
        yield (
            "There is only one past day. It stands for the usual day, incidents and all, the spread from day to day is "
            "assumed, and forecasts know little of the time of day. Two weeks are enough."
        )
    elif not days.clock.dated:
        yield "The times have no dates, so weekends are not told from weekdays."
    for kind, other, alike in (("weekday", "weekend", ~weekend), ("weekend day", "weekday", weekend)):
        if days.clock.dated and not (count := int((alike & ordinary).sum())):
            yield f"There is no {kind}, so the usual {other} stands in for one."
        elif days.clock.dated and count < _ENOUGH_DAYS and len(days.number) > 1:
            yield f"The usual {kind} rests on only {count} day{'s' * (count > 1)}."
    if not found.counting.any():
        yield (
            "No station counted vehicles, so capacities, demands and all flows are assumed. They give the measured "
            "speeds, but what a closed lane would do is only a guide."
        )
    if (unread := np.isnan(found.past.speed).all(axis=(0, 2)).mean()) > 0.05:
        yield f"{unread:.0%} of the times of day have no reading on any day, and are filled in with a straight line."


def _day_table(days: Days, found: Screened) -> pa.Table:
    columns = {"day": [days.label(day) for day in range(len(days.number))], "weekend": is_weekend(days.midnight_s)}
    return pa.table(
        columns
        | {"share_read": np.isfinite(days.speed).mean(axis=(1, 2)), "set_aside": pa.array(found.set_aside, pa.string())}
    )


def _health_table(days: Days, found: Screened) -> pa.Table:
    since = [days.label(each.since) if each and each.since else "" for each in found.faults]
    return pa.table(
        {
            "station": [each.name for each in days.stations],
            "position_m": days.position_m,
            "share_read": np.isfinite(days.speed).mean(axis=(0, 1)),
            "faulty_days": found.faulty_days,
            "fault": [each.name if each else "" for each in found.faults],
            "since": since,
        }
    )
