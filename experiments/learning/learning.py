"""From past days to a scenario, with the tables and facts that say what was learned and what is lacking."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from roadfuse.experiments.field.calibration import calibrate
from roadfuse.experiments.field.derive import derive_scenario
from roadfuse.experiments.field.feeds import on_corridor, reading_keys, stations_of
from roadfuse.experiments.learning import validation
from roadfuse.experiments.learning.days import Days
from roadfuse.experiments.learning.predictors import start_fitting
from roadfuse.experiments.learning.road import learned_road, spread_keys
from roadfuse.experiments.learning.screening import Screened, screened
from roadfuse.experiments.running.hosts import Pool
from roadfuse.experiments.scenario.history_files import StoredHistory
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.experiments.units import SYSTEMS
from roadfuse.fusion.traffic.corridor import DAY_S
from roadfuse.fusion.traffic.history.usual import is_weekend
from roadfuse.sensors.recorded.text.log import ReadLog

_ENOUGH_DAYS = 3  # of a kind
# The filter must follow unusual days too. It is surer of itself than with no past days, but not that much better.
_FILTER_KEYS = {"drift.upstream_sd": 0.2, "drift.capacity_slack": 0.2, "correction.filter_weight": 0.5}


class Learned(NamedTuple):
    scenario: Scenario
    tables: Tables
    summary: dict[str, Any]


def learned(days: Days, changes: dict[str, Any], log: ReadLog, pool: Pool, limit_s: float) -> Learned:
    """The user's `changes` stand. The trees are fitted in the `pool`, within `limit_s`, while the road is here."""
    found = screened(days, days.sample.direction)
    history = start_fitting(found.past, pool)
    usual = np.array([found.past.usual(weekend) for weekend in (False, True)], float).round(2)
    scenario, check = _scenario(days, found, usual, reading_keys(days.sample, days.clock.zone, log), changes)
    scenario, tables, fits = validation.with_fitted_noise(scenario, days, found, usual, changes.get("noise.scale"))
    tables |= {"recurring": validation.recurring(scenario, days, found, usual)}
    tables |= {"days": _day_table(days, found), "station_health": _health_table(days, found)}
    lacks = list(_lacks(days, found))
    scenario = scenario.changed({"history.lacks": lacks})
    trees = history([each.name for each in days.stations], usual, limit_s)
    weekend = is_weekend(days.midnight_s)[found.past.ordinary]
    summary = {
        "dated": days.clock.dated,
        "timezone": days.clock.zone,
        "days": len(days.number),
        "weekdays": int((~weekend).sum()),
        "weekend_days": int(weekend.sum()),
        "set_aside": {days.label(day): why for day, why in enumerate(found.set_aside) if why},
        "loops": len(days.stations),
        "ramps": len(days.ramps),
        "faults": [row for row in tables["station_health"].to_pylist() if row["fault"]],
        "recurring": tables["recurring"].to_pylist(),
        "fits": fits,
        "lacks": lacks,
        "left_out_check": check,
    }
    return Learned(replace(scenario, learned=StoredHistory(trees)), tables, summary)


def _scenario(
    days: Days, found: Screened, usual: Any, reading: dict[str, Any], changes: dict[str, Any]
) -> tuple[Scenario, dict[str, Any] | None]:
    """All but the trees, and its check at a station left out."""
    faulty = {s.name: fault for s, fault in zip(days.stations, found.faults, strict=True) if fault and fault.of_speed}
    stations = [each.model_dump() for each in stations_of(days.stations, faulty)]
    for station in stations:
        if (fault := faulty.get(station["name"])) and fault.since:
            station["faulty_since_s"] = days.start_s(fault.since)
    named = {each.name for each in days.stations} - faulty.keys()
    sound = replace(days.sample, loops=[each for each in days.sample.loops if each.name in named] or days.sample.loops)
    keys = reading | {"name": "A road learned from past days", "stations": stations, "time.duration_s": float(DAY_S)}
    extent_m = float(days.position_m.min()), float(days.position_m.max())
    base = derive_scenario(sound, extent_m, keys | changes, SYSTEMS["metric"], ReadLog())
    road, ramps = learned_road(base, days, found, usual)
    _, first = np.unique(base.link_at(days.position_m), return_index=True)
    keys = spread_keys(found, usual, road) | _FILTER_KEYS | {"ramps": ramps}
    keys |= {"noise.unknown_ramps": 0.0, "drift.unknown_ramps_sd": base.settings.noise.unknown_ramps}
    keys["loops.positions_m"] = days.position_m[first].tolist()
    scenario = replace(base, road=road).changed(keys | changes)
    fitted, check = calibrate(scenario, on_corridor(sound, scenario, ReadLog()), sound.span_s()[0])
    return scenario.changed(fitted | changes), check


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
    return pa.table(columns | {"share_read": np.isfinite(days.speed).mean(axis=(1, 2)), "set_aside": found.set_aside})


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
