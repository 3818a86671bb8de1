"""A network from the data alone: each road from its own stations, and the connectors between them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from roadfuse.experiments.jobs.recorded import interchanges
from roadfuse.experiments.jobs.recorded.derive import derive_road, link_length_m
from roadfuse.experiments.jobs.recorded.request import time_span_s
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.units import SYSTEMS, Units
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.geometry import on_plane
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.connectors import read_connectors
from roadfuse.sensors.files.inputs import Inputs, Observed
from roadfuse.sensors.files.text.log import ReadLog

STATIONS = "stations"  # the value of --network that asks for this
_LEAST_LINK_M = 150.0  # the shortest link sets the step of them all


class Surveyed(NamedTuple):
    """One road: the readings that can be fitted to, all its stations, and its extent."""

    sound: Observed
    stations: Sequence[Series]
    extent_m: tuple[float, float]


def derive_network(
    roads: Mapping[str | None, Surveyed], inputs: Inputs, log: ReadLog, units: Units | None = None
) -> tuple[Road, dict[str, Any]]:
    """Its tables, and the keys of its roads' axes. With `units`, a note says what was found of a single road."""
    derived, axes = {}, dict[str | None, Any]()
    for name, (sound, _, extent_m) in roads.items():
        link_m = max(link_length_m(sound, extent_m), _LEAST_LINK_M if name else 0)
        noted = log if units and not name else ReadLog()
        derived[name], origin_m = derive_road(sound, extent_m, link_m, units or SYSTEMS["metric"], noted)
        axes[name] = {"origin_m": origin_m, "direction": "increasing" if sound.direction > 0 else "decreasing"}
    if None in roads:
        return derived[None], {f"corridor.{key}": value for key, value in axes[None].items()}
    places, pieces = _places(roads), []
    for name, road in derived.items():
        nodes_m = axes[name]["origin_m"] + roads[name].sound.direction * road.corridor.edges_m
        pieces.append(interchanges.DerivedRoad(str(name), road, _points(places[name], nodes_m)))
    near = [
        (each, _points(places[each.station.road], np.array([each.station.position_m]))[0])
        for each in read_connectors(
            inputs, [each.name for each in pieces], time_span_s(each.sound for each in roads.values())
        )
        if each.station.road in places
    ]
    found = interchanges.with_named(pieces, list(interchanges.connectors(pieces)), near)
    known, counted = sum(each.named for each in found), sum(each.flow_veh_h > 0 for each in found)
    named = f"The station table names {known}, and {counted} of those are counted. " if known else ""
    log.note(
        f"Derived {len(pieces)} road(s) and {len(found)} connector(s). {named}{len(found) - known} are inferred from "
        "where the stations' coordinates cross. One that is not counted is assumed to take a tenth of the traffic. "
        "The report lists them under Junctions: check them."
    )
    if unplaced := [each.name for each in pieces if np.isnan(each.points).any()]:
        log.note(f"These have under two stations with coordinates, so nothing joins them: {', '.join(unplaced)}.")
    return interchanges.joined(pieces, found), {"roads": [{"name": name} | axis for name, axis in axes.items()]}


def _places(roads: Mapping[str | None, Surveyed]) -> dict[str | None, Array]:
    """For each road, its stations' positions and their x and y on one plane, as `[stations, 3]`."""
    rows = {
        name: np.array([(s.station.position_m, s.station.x, s.station.y) for s in each.stations]).reshape(-1, 3)
        for name, each in roads.items()
    }
    rows = {name: each[np.isfinite(each).all(axis=1)] for name, each in rows.items()}
    if len(every := np.vstack(list(rows.values()))):
        every[:, 1:] = on_plane(every[:, 1], every[:, 2])
        every[:, 1:] -= every[:, 1:].min(axis=0)
    parts = np.split(every, np.cumsum([len(each) for each in rows.values()])[:-1])
    return {name: each[np.unique(each[:, 0], return_index=True)[1]] for name, each in zip(rows, parts, strict=True)}


def _points(stations: Array, positions_m: Array) -> Array:
    """On the line through the stations, which goes straight on past its ends."""
    if len(stations) < 2:
        return np.full((len(positions_m), 2), np.nan)
    after = np.clip(stations[:, 0].searchsorted(positions_m), 1, len(stations) - 1)
    one, step = stations[after - 1], stations[after] - stations[after - 1]
    return np.asarray(one[:, 1:] + step[:, 1:] * ((positions_m - one[:, 0]) / step[:, 0])[:, None])
