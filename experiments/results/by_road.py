"""Bottlenecks and travel times, a road at a time, and the table that a network's map is drawn from."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results.bottlenecks import bottlenecks, queued_below
from roadfuse.experiments.results.travel_times import travel_times
from roadfuse.experiments.scenario.network_links import NAMES, PLACES
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Maps, column
from roadfuse.fusion.numerics.arrays import Array

_AT_JUNCTION_M, _SPILLING_SHARE = 400.0, 0.5


def link_table(scenario: Scenario) -> pa.Table:
    links, road = scenario.road.links, scenario.corridor
    columns = {"link": np.arange(road.links), **{name: links[name] for name in (*NAMES, "length_m", "free_speed_m_s")}}
    columns["position_m"] = scenario.position_m(road.centres_m)
    return pa.table(columns | {name: links.get(name, np.full(road.links, np.nan)) for name in PLACES})


def _network(job: Job[Scenario], staged: Staged) -> Keys:
    staged.write([{"network": link_table(job.scenario)}])
    return {"roads": len(job.scenario.roads)}


NETWORK = Output(("network",), finish=_network)


def road_trips(scenario: Scenario, maps: Maps, updates: int) -> tuple[pa.Table, pa.Table]:
    """The sum of the roads' travel times, and those of each road and route."""
    ways: list[tuple[str | None, Array | slice]] = list(zip(scenario.roads, scenario.corridor.roads, strict=True))
    parts = []
    for name, links in ways + [(route.name, scenario.route_links(route.roads)) for route in scenario.settings.routes]:
        own = replace(maps, columns={key: values[:, links] for key, values in maps.columns.items()})
        parts.append(labelled(travel_times(own, scenario.corridor.length_m[links])[:updates], name))
    total = np.sum([column(each, "travel_time_s") for each in parts[: len(ways)]], axis=0)
    return pa.table({"time_s": parts[0]["time_s"], "travel_time_s": total}), pa.concat_tables(parts)


def labelled(table: pa.Table, road: str | None) -> pa.Table:
    """With a column that names the road, unless that has no name."""
    return table.append_column("road", pa.repeat(road, len(table))) if road else table


def road_bottlenecks(scenario: Scenario, times_s: Array, interval_s: float, maps: Array) -> pa.Table:
    """The worst first. `maps` are as `bottlenecks` takes them. `spills_from` names the road whose queue has come over a
    junction to make this one.
    """
    if not scenario.corridor.network:
        return bottlenecks(scenario, times_s, interval_s, *maps)
    queued, rows = maps[0] < queued_below(scenario.corridor), []
    for number, links in enumerate(scenario.corridor.roads):
        if not number or queued[:, links].any():
            table = bottlenecks(scenario.alone(number), times_s, interval_s, *maps[:, :, links])
            for row in table.to_pylist():
                row |= {"road": scenario.road_names[number], "link": row["link"] + links.start}
                row["beyond_end"] &= links.stop - 1 in scenario.corridor.sinks
                during = queued[(times_s > row["start_s"]) & (times_s <= row["end_s"])]
                rows.append(row | {"spills_from": _queued_beyond(scenario, row["link"], during.mean(axis=0))})
    rows = [row | {"rank": rank} for rank, row in enumerate(sorted(rows, key=lambda row: -row["delay_veh_h"]), 1)]
    return pa.Table.from_pylist(rows, pa.schema([*table.schema, ("road", pa.string()), ("spills_from", pa.string())]))


def _queued_beyond(scenario: Scenario, head: int, queued_share: Array) -> str:
    network, centres_m = scenario.corridor.network, scenario.corridor.centres_m
    assert network
    one, after = network.pairs.T
    leaving = (np.abs(centres_m[one] - centres_m[head]) < _AT_JUNCTION_M) & (network.road[after] != network.road[head])
    spilling = after[leaving & (queued_share[after] > _SPILLING_SHARE)]
    return network.names[network.road[spilling[0]]] if len(spilling) else ""
