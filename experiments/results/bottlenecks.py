"""Bottlenecks: places where the head of a queue stands still. `docs/answers.md` sets the rule beside that of PeMS."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from scipy import ndimage

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import MPH
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor

_QUEUED_M_S, _QUEUED_SHARE = 40 * MPH, 2 / 3  # the lower of that speed and that share of the free speed
_FLOWING_FACTOR = 1.25  # of that limit
_RECOVERY_M_S, _RECOVERY_WITHIN_M = 20 * MPH, 4800.0
_STANDING_SHARE, _STANDING_S, _SUSTAINED_S = 5 / 7, 420.0, 1500.0
_SAME_QUEUE_M, _SAME_HEAD_M, _SAME_SPELL_S = 500.0, 300.0, 600.0
_EARLY_S = 900.0
_CONTESTED_SHARE, _UNCONFIRMED_SHARE = 0.1, 0.5  # of a queue's delay
_SCHEMA = pa.schema(
    {"rank": pa.int32(), "link": pa.int32()}
    | dict.fromkeys(("position_m", "start_s", "end_s", "queue_m", "delay_veh_h", "probability"), pa.float64())
    | dict.fromkeys(("sustained", "beyond_end", "contested", "unconfirmed"), pa.bool_())
)


def queued_below(road: Corridor) -> Array:
    return np.minimum(_QUEUED_M_S, _QUEUED_SHARE * road.free_speed_m_s)


@dataclass
class _Record:
    """The update, link, chance of a queue and delay wherever its head stood; and what its queue came to."""

    stood: list[tuple[int, int, float, float]] = field(default_factory=list)
    from_nothing: bool = False  # whether the road was free just before
    queue_m: float = 0.0
    delay_veh_h: float = 0.0
    contested_veh_h: float = 0.0
    unconfirmed_veh_h: float = 0.0


def bottlenecks(
    scenario: Scenario,
    times_s: Array,
    interval_s: float,
    speed: Array,
    delay_veh_h: Array,
    chance: Array,
    contested: Array,
    unconfirmed: Array,
) -> pa.Table:
    """The worst first. The maps are `[updates, links]`, and `chance` is that of being queued."""
    road = scenario.corridor
    link_m = float(np.median(road.length_m))
    queued = _queues(speed, queued_below(road), int(_SAME_QUEUE_M / link_m))
    reach = math.ceil(_SAME_HEAD_M / link_m)
    standing = _standing(_heads(queued, speed, road, link_m), reach, interval_s)
    joined = ndimage.maximum_filter(standing, (int(_SAME_SPELL_S / interval_s) + 1, reach + 1))
    spells = ndimage.label(joined, np.ones((3, 3)))[0] * standing
    lasted = np.bincount(np.unique([spells[standing], standing.nonzero()[0]], axis=1)[0], minlength=1) * interval_s
    spells[lasted[spells] < _STANDING_SHARE * _STANDING_S - 1e-6] = 0

    records: dict[int, _Record] = defaultdict(_Record)
    owners = np.zeros(road.links, np.int64)
    for update, row in enumerate(queued):
        before, owners = owners, np.zeros_like(owners)
        for first, stop in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2):
            # A queue that has come loose from its head, as it does when an incident clears, is still that head's.
            earlier = before[first : stop + reach]
            if not (owner := spells[update, stop - 1] or np.bincount(earlier, earlier > 0).argmax()):
                continue
            owners[first:stop], record = owner, records[int(owner)]
            record.queue_m = max(record.queue_m, float(road.edges_m[stop] - road.edges_m[first]))
            record.delay_veh_h += (delay := float(delay_veh_h[update, first:stop].sum()))
            record.contested_veh_h += float(delay_veh_h[update, first:stop] @ contested[update, first:stop])
            record.unconfirmed_veh_h += float(delay_veh_h[update, first:stop] @ unconfirmed[update, first:stop])
            if spells[update, stop - 1]:
                record.from_nothing |= not record.stood and update > 0 and queued[update - 1, first:stop].mean() < 0.5
                record.stood.append((update, stop - 1, float(chance[update, first:stop].max()), delay))
    worst = sorted(records.values(), key=lambda record: -record.delay_veh_h)
    rows = [_row(rank, record, scenario, times_s, interval_s) for rank, record in enumerate(worst, 1)]
    return pa.Table.from_pylist(rows, _SCHEMA)


def _queues(speed: Array, limit: Array, gap: int) -> Array:
    """Two are one where they are up to `gap` links apart, or traffic does not get going between them."""
    slow, fast, links = speed < limit, speed >= _FLOWING_FACTOR * limit, np.arange(speed.shape[1], dtype=np.int16)

    def last(flags: Array) -> Array:
        return np.maximum.accumulate(np.where(flags, links, np.int16(-1)), axis=1)

    between = (last(slow) > last(fast)) & (last(slow[:, ::-1]) > last(fast[:, ::-1]))[:, ::-1]
    padded = np.pad(between, ((0, 0), (gap + 1, gap + 1)))
    return np.asarray(ndimage.binary_closing(padded, np.ones((1, gap + 1))))[:, gap + 1 : -gap - 1]


def _heads(queued: Array, speed: Array, road: Corridor, link_m: float) -> Array:
    """The last link of each queue past which traffic is much faster, or past which too little of the road is seen."""
    heads = queued & ~np.pad(queued[:, 1:], ((0, 0), (0, 1)))
    ahead = math.ceil(_RECOVERY_WITHIN_M / link_m / 2)
    fastest = ndimage.maximum_filter1d(speed, 2 * ahead + 1, axis=1, origin=-ahead, mode="nearest")
    behind = math.ceil(_SAME_QUEUE_M / link_m)
    slowest = ndimage.minimum_filter1d(speed, 2 * behind + 1, axis=1, origin=behind, mode="nearest")
    recovery = _RECOVERY_M_S * queued_below(road) / _QUEUED_M_S
    return np.asarray(heads & ((fastest - slowest >= recovery) | _at_end(road)))


def _at_end(road: Corridor) -> Array:
    return road.edges_m[-1] - road.edges_m[1:] < min(_SAME_HEAD_M, road.edges_m[-1] / 4)


def _standing(heads: Array, reach: int, interval_s: float) -> Array:
    """The heads that stay near one place for most of some minutes. A wave's passes in less."""
    window = math.ceil(_STANDING_S / interval_s)
    near = ndimage.maximum_filter1d(heads, 2 * reach + 1, axis=1)
    running = np.pad(near, ((window, window - 1), (0, 0))).cumsum(axis=0, dtype=np.int32)
    held = running[window:] - running[:-window] >= _STANDING_SHARE * window - 1e-9  # in the window that ends there
    running = np.pad(held, ((1, 0), (0, 0))).cumsum(axis=0, dtype=np.int32)
    return np.asarray(heads & (running[window:] > running[:-window]))


def _row(rank: int, record: _Record, scenario: Scenario, times_s: Array, interval_s: float) -> dict[str, object]:
    updates, links, chances, delays = map(np.array, zip(*record.stood, strict=True))
    age_s = (updates - updates[0]) * interval_s
    link = int(np.quantile(links[age_s <= _SUSTAINED_S], 0.5, method="higher"))  # later it may move to another cause
    lead_s = _lead_s(age_s, delays) if record.from_nothing else 0
    return {
        "rank": rank,
        "link": link,
        "position_m": scenario.position_m(scenario.corridor.edges_m[link + 1]),
        "start_s": max(times_s[updates[0]] - max(round(lead_s), interval_s), times_s[0] - interval_s),
        "end_s": times_s[updates[-1]],
        "queue_m": record.queue_m,
        "delay_veh_h": record.delay_veh_h,
        "probability": np.mean(chances),
        "sustained": len(set(updates)) * interval_s >= _SUSTAINED_S,
        "beyond_end": bool(_at_end(scenario.corridor)[link]),
        "contested": record.contested_veh_h > _CONTESTED_SHARE * record.delay_veh_h,
        "unconfirmed": record.unconfirmed_veh_h > _UNCONFIRMED_SHARE * record.delay_veh_h,
    }


def _lead_s(age_s: Array, delays: Array) -> float:
    """A queue is seen only once it has some length. Its early growth, traced back, tells how long that took."""
    age_s, delays = (each[age_s <= _EARLY_S] for each in (age_s, delays))
    apart_s = age_s[:, None] - age_s
    if not apart_s.any() or (growth := np.median((delays[:, None] - delays)[apart_s > 0] / apart_s[apart_s > 0])) <= 0:
        return 0.0
    return float(np.clip(np.median(delays / growth - age_s), 0, _EARLY_S))
