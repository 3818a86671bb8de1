"""How a run on a learned road differs from the usual day, and which of its queues recur."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.ndimage import uniform_filter1d

from roadfuse.experiments.results.bottlenecks import queued_below
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import StoredTable, column
from roadfuse.fusion.forecast.predicting import History
from roadfuse.fusion.forecast.usual import SLOW, usual_at
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import FLOW, SPEED
from roadfuse.fusion.traffic.network import ROAD_SPACING_M

_APART_M_S, _LASTING_S = 5.0, 1800
_NEAR_HEAD_M, _RECURRING_SHARE = 1000.0, 0.5


def now_rows(folder: Path) -> dict[str, Array]:
    """The columns of `station_estimates` for the present, as `[moments, stations]`."""
    stored = StoredTable(folder / "station_estimates.parquet")
    names = stored.having("time_s", "ahead_s", "position_m", SPEED, FLOW, f"usual_{SPEED}", f"usual_{FLOW}", "road")
    table = pa.Table.from_batches([each.filter(pc.equal(each["ahead_s"], 0)) for each in stored.batches(names)])
    moments = len(np.unique(column(table, "time_s")))
    return {name: column(table, name).reshape(moments, -1) for name in names}


def departure(folder: Path, period_s: int) -> dict[str, Any]:
    """For the summary. `worst` is the half hour and station that were furthest below the usual speed."""
    rows = now_rows(folder)
    apart, counted = rows[SPEED] - rows[f"usual_{SPEED}"], np.isfinite(rows[FLOW] + rows[f"usual_{FLOW}"])
    speed, usual = (
        uniform_filter1d(rows[name], max(_LASTING_S // period_s, 1), 0) for name in (SPEED, f"usual_{SPEED}")
    )
    at = np.unravel_index(np.argmin(speed - usual), speed.shape)
    worst = {"time_s": rows["time_s"][at], "position_m": rows["position_m"][at], SPEED: speed[at], "usual": usual[at]}
    found = {name: float(value) for name, value in worst.items()} | (
        {"road": rows["road"][at]} if "road" in rows else {}
    )
    usual_flow = rows[f"usual_{FLOW}"][counted].sum()
    return {
        "slower_share": float(np.mean(apart < -_APART_M_S)),
        "faster_share": float(np.mean(apart > _APART_M_S)),
        "flow_ratio": float(rows[FLOW][counted].sum() / usual_flow) if usual_flow else None,
        "worst": found if usual[at] - speed[at] > _APART_M_S else None,
    }


def near_head(stations_m: Array, sound: Array, head_m: Array | float) -> Array:
    """The sound stations that show a bottleneck's queue: its road's nearest to its head, and any little further off."""
    gap_m = np.where(sound, np.abs(stations_m - head_m), np.inf)
    return np.asarray(gap_m <= min(gap_m.min() + _NEAR_HEAD_M, ROAD_SPACING_M / 2))


def recurring(scenario: Scenario, history: History, bottlenecks: pa.Table) -> pa.Array:
    """Whether, for most of its time, each one's place is queued on one past day in five or more."""
    _, at_m, sound = scenario.learned_stations()
    limit, found = queued_below(scenario.corridor)[scenario.corridor.link_at(at_m)], []
    for row in bottlenecks.to_pylist():
        near = near_head(at_m, sound, scenario.distance_m(row["position_m"], row.get("road")))
        slow = usual_at(history.usual, scenario.local_s(np.linspace(row["start_s"], row["end_s"], 20)))[SLOW]
        found.append(bool((slow < limit)[:, near].any(axis=1).mean() >= _RECURRING_SHARE))
    return pa.array(found, pa.bool_())
