"""The learned road's simulated days beside its measured ones, and the bottlenecks that recur."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from roadfuse.experiments.jobs.learned.station_health import PastRoad
from roadfuse.experiments.results.bottlenecks import bottlenecks, queued_below
from roadfuse.experiments.results.by_road import labelled
from roadfuse.experiments.results.unusual import near_head
from roadfuse.experiments.scenario.filters import input_noise
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.forecast.usual import FLOW, MEDIAN, is_weekend
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.corridor import DAY_S, WEEKDAYS
from roadfuse.fusion.traffic.model import TrafficModel

_WARM_UP_S, _SAMPLE_S = 7200, 60.0
_MOST_GEH, _MOST_TRIP_ERROR, _DAYTIME_H = 5.0, 0.15, (6, 20)
_NOISE_SCALES, _WELL_MET, _FEW_DAYS = (1.0, 0.7, 0.5, 0.35, 0.25), 0.97, 4
_LEAST_M_S, _LEAST_DELAY_SHARE = 0.5, 0.01


class Simulated(NamedTuple):
    """`flow` and `speed` are the median of a tile of days, as `[periods, links]`. `trips_s` is `[periods, days]`."""

    flow: Array
    speed: Array
    trips_s: Array


def simulated_day(scenario: Scenario, weekend: bool, periods: int, stretch: Array) -> Simulated:
    """`stretch` is the length of each link that a trip covers."""
    step_s, period_s = scenario.settings.time.step_s, DAY_S / periods
    start_s = (WEEKDAYS + 1 if weekend else 1) * DAY_S - _WARM_UP_S
    model, noise = TrafficModel(scenario.corridor, input_noise(scenario), step_s, start_s), Noise(0, 0, 1)
    model.start(state := aligned((1, len(model.row_sites), TILE)), noise)
    samples, done, rows = round(period_s / _SAMPLE_S), 0, []
    for period in range(periods):
        total = np.zeros((2, model.sites, TILE))
        for sample in range(samples):
            step = round((_WARM_UP_S + period_s * (period + (sample + 0.5) / samples)) / step_s)
            model.advance(state, range(done, done := step), noise)
            total += model.observe(state, step)[0, :2]
        free = scenario.corridor.free_speed_m_s[:, None]
        speed = np.where(total[0] > 1e-3, np.clip(total[1] / np.maximum(3.6 * total[0], 1e-9), _LEAST_M_S, free), free)
        rows.append([np.median(total[1] / samples, axis=-1), np.median(speed, axis=-1), stretch @ (1 / speed)])
    return Simulated(*map(np.array, zip(*rows, strict=True)))


def with_fitted_noise(
    scenario: Scenario, roads: Sequence[PastRoad], given: float | None
) -> tuple[Scenario, dict[str, pa.Table], list[Any]]:
    """With the largest `noise.scale` at which a few simulated days still match, and what `compared` then gives.

    Drivers avoid a long queue and the model's do not, so the measured spread of flows can make its queues too long.
    """
    for scale in _NOISE_SCALES if given is None else [given]:
        tables, fits = compared(scenario := scenario.changed({"noise.scale": scale}), roads)
        if min(fit["trips_met_in_few_days"] for fit in fits) >= _WELL_MET:
            break
    return scenario, tables, fits


def compared(scenario: Scenario, roads: Sequence[PastRoad]) -> tuple[dict[str, pa.Table], list[Any]]:
    """The tables `usual_day` and `usual_trips`, and how well each kind of day meets the usual criteria. On a network,
    a trip is along all the roads, one after another.
    """
    road, usual = scenario.corridor, np.concatenate([each.usual for each in roads], axis=-1)
    timing, counting = (
        np.concatenate([getattr(each.found, name) for each in roads]) for name in ("timing", "counting")
    )
    at_m = np.concatenate([scenario.distance_m(each.days.position_m, each.name) for each in roads])
    links, periods, stretch = road.link_at(at_m), usual.shape[2], sum(_stretch(scenario, each) for each in roads)
    about = {"position_m": np.concatenate([each.days.position_m for each in roads]), "sound": timing}
    about["station"] = np.array([station.name for each in roads for station in each.days.stations], object)
    about |= {"road": scenario.road.links["road"][links]} if scenario.road_names else {}
    start_s, stations, trips, fits = np.arange(periods) * (DAY_S / periods), [], [], []
    for weekend in sorted({kind for each in roads for kind in each.kinds}):
        model, measured = simulated_day(scenario, weekend, periods, np.asarray(stretch)), usual[int(weekend)]
        pace = [
            np.interp(road.centres_m, at_m[timing], 1 / np.maximum(row, _LEAST_M_S))
            for row in measured[MEDIAN][:, timing]
        ]
        trip_s = np.array(pace) @ stretch
        columns = {"weekend": weekend, "start_s": start_s[:, None], **about}
        columns |= {"speed_m_s": measured[MEDIAN], "simulated_speed_m_s": model.speed[:, links]}
        columns |= {"flow_veh_h": measured[FLOW], "simulated_flow_veh_h": model.flow[:, links]}
        stations.append(
            pa.table({name: np.broadcast_to(each, measured[0].shape).ravel() for name, each in columns.items()})
        )
        columns = {"weekend": np.full(periods, weekend), "start_s": start_s, "travel_time_s": trip_s}
        trips.append(pa.table(columns | {"simulated_travel_time_s": (middle_s := np.median(model.trips_s, axis=1))}))
        flows = measured[FLOW][:, counting], model.flow[:, links[counting]]
        fits.append({"weekend": weekend, "flows_met": flows_met(*flows), "trips_met": trips_met(trip_s, middle_s)})
        weeks_s = np.median(model.trips_s.reshape(periods, -1, _FEW_DAYS), axis=2)
        fits[-1]["trips_met_in_few_days"] = float(np.mean([trips_met(trip_s, each) for each in weeks_s.T]))
    return {"usual_day": pa.concat_tables(stations), "usual_trips": pa.concat_tables(trips)}, fits


def _stretch(scenario: Scenario, learned: PastRoad) -> Array:
    """The length of each link that lies from one road's first sound station to its last. With only one, all of it."""
    road, at_m = scenario.corridor, scenario.distance_m(learned.days.position_m, learned.name)[learned.found.timing]
    links = road.roads[scenario.road_number(learned.name)]
    first_m, last_m = (
        at_m[[0, -1]] if np.ptp(at_m) else road.edges_m[links.start] + np.array([0, road.length_m[links].sum()])
    )
    return np.diff(np.clip([road.edges_m[:-1], road.edges_m[:-1] + road.length_m], first_m, last_m), axis=0)[0]


def flows_met(measured: Array, simulated: Array) -> float | None:
    """The share of hourly flows whose GEH, the usual measure of a traffic model's error, is under 5."""
    one, other = (each.reshape(24, len(each) // 24, each.shape[1]).mean(axis=1) for each in (measured, simulated))
    return float(np.mean(2 * (one - other) ** 2 <= _MOST_GEH**2 * (one + other))) if one.size else None


def trips_met(measured: Array, simulated: Array) -> float:
    """The share of the daytime's quarter hours whose travel time is within 15%."""
    quarters = (np.repeat(each, 288 // len(each)).reshape(96, 3).mean(axis=1) for each in (measured, simulated))
    one, other = (each[4 * _DAYTIME_H[0] : 4 * _DAYTIME_H[1]] for each in quarters)
    return float(np.mean(np.abs(other / one - 1) <= _MOST_TRIP_ERROR))


def recurring(scenario: Scenario, learned: PastRoad) -> pa.Table:
    """The usual days' lasting bottlenecks, each with the share of the days of that kind on which it had a queue.
    The `scenario` is of that road alone.
    """
    _, days, found, usual = learned
    road, past, period_s, tables = scenario.corridor, found.past, days.period_s, []
    at_m, ends_s = scenario.distance_m(days.position_m), period_s * (1.0 + np.arange(usual.shape[2]))
    limit = queued_below(road)[scenario.link_at(days.position_m)]
    for weekend in learned.kinds:
        speed, flow = (
            np.array([np.interp(road.centres_m, at_m[sound], row[sound]) for row in usual[int(weekend), statistic]])
            if sound.any()
            else np.tile(3600 * road.capacity_veh_s, (len(ends_s), 1))
            for statistic, sound in ((MEDIAN, found.timing), (FLOW, found.counting))
        )
        lost_h = np.maximum(1 / np.maximum(speed, _LEAST_M_S) - 1 / road.free_speed_m_s, 0) * road.length_m / 3600
        table = bottlenecks(
            scenario, ends_s, period_s, speed, lost_h * flow * period_s / 3600, *np.zeros((3, *speed.shape))
        )
        delay = table["delay_veh_h"].to_numpy()
        table = table.filter(table["sustained"].to_numpy() & (delay >= _LEAST_DELAY_SHARE * delay.sum()))
        alike, shares = past.ordinary & (is_weekend(past.midnight_s) == weekend), []
        for row in table.to_pylist():
            near = near_head(at_m, found.timing, scenario.distance_m(row["position_m"]))
            then = (ends_s > row["start_s"]) & (ends_s <= row["end_s"])
            shares.append((past.speed[alike][:, then][..., near] < limit[near]).any(axis=(1, 2)).mean())
        table = table.drop_columns(["probability", "contested", "unconfirmed", "sustained"]).append_column(
            "share_of_days", pa.array(shares, "f8")
        )
        tables.append(table.add_column(0, "weekend", pa.array([weekend] * len(table), pa.bool_())))
    return labelled(pa.concat_tables(tables), learned.name)
