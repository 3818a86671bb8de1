"""The world `sumo` on the I-210 morning: its flows and bottlenecks beside the scenario's, and what it costs.

The figures of `docs/worlds.md`. It takes SUMO about ten minutes. Usage: python -m benchmarks.worlds [SEED]
"""

import resource
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import roadfuse
from benchmarks.common import i210, print_table
from roadfuse.experiments.scenario.simulated_stations import loop_links
from roadfuse.fusion.numerics.arrays import Array

_INTERVAL_S, _HOUR = 60, 60  # an hour, in updates
_BOTTLENECKS = (30, 71, 109)  # links
_QUEUED_M_S, _GOOD_GEH = 20.0, 5.0
_NEAR = 3  # links


def truth_of(day: roadfuse.Day, name: str) -> Array:
    return np.array([day.truth(update)[name] for update in range(len(day))])


def hourly(flows_veh_h: Array) -> Array:
    return np.asarray(flows_veh_h[: len(flows_veh_h) // _HOUR * _HOUR].reshape(-1, _HOUR, flows_veh_h.shape[1]).mean(1))


def geh(ours: Array, theirs: Array) -> Array:
    return np.sqrt(2 * (ours - theirs) ** 2 / (ours + theirs))


def active_minutes(speeds_m_s: Array, link: int) -> int:
    """With a queue just before the link, and none a little after it."""
    queued = speeds_m_s < _QUEUED_M_S
    return int(
        np.sum(queued[:, link - _NEAR : link].any(axis=1) & ~queued[:, link + _NEAR : link + 2 * _NEAR].any(axis=1))
    )


def likeness_rows(day: roadfuse.Day) -> Iterator[Sequence[object]]:
    counted = np.array([day[update]["loop_flow"].value for update in range(len(day))])
    same_seed = day.scenario.changed({"world.model": "ctm"})
    flows = truth_of(roadfuse.simulate(same_seed), "flow_veh_h")[:, loop_links(same_seed)]
    for name, first in ("the five hours from 05:30", 0), ("the four hours from 06:00", _HOUR // 2):
        good = geh(hourly(counted[first:]), hourly(flows[first:])) < _GOOD_GEH
        yield f"Loops' hourly flows within a GEH of 5, in {name}", f"{good.mean():.0%}"
    speeds = [truth_of(each, "speed_m_s") for each in (day, roadfuse.simulate(same_seed))]
    for link in _BOTTLENECKS:
        minutes = (active_minutes(each, link) for each in speeds)
        yield f"Minutes with a queue that ends at link {link}", "{} (`ctm`: {})".format(*minutes)


def processor_s(who: int) -> float:
    usage = resource.getrusage(who)
    return usage.ru_utime + usage.ru_stime


def main(seed: int) -> None:
    keys = {"world.model": "sumo", "world.seed": seed, "time.interval_s": _INTERVAL_S, "probes.mode": "trips"}
    keys |= {"time.start_s": 5.5 * 3600, "time.duration_s": 5 * 3600}
    day, before_s = roadfuse.simulate(i210().changed(keys)), processor_s(resource.RUSAGE_SELF)
    roadfuse.assimilate(day, {"filter.gate": "trust"}, engine="inline")
    own_s, sumo_s = processor_s(resource.RUSAGE_SELF) - before_s, processor_s(resource.RUSAGE_CHILDREN)
    cost = "roadfuse's processor time over that of SUMO's process", f"{own_s / sumo_s:.2f} of {sumo_s:.0f} s"
    print_table(("I-210, 05:30 to 10:30", "Result"), [*likeness_rows(day), cost])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
