"""Scores of the defence in a simulation: how it met the attacks, and what it contested where there was none."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Totals
from roadfuse.experiments.results.scores import counts, set_aside, share
from roadfuse.experiments.scenario.parts import OWN
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import AttackKeys
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import SPEED
from roadfuse.fusion.traffic.network import ROAD_SPACING_M

LARGE_LIE_M_S = 10.0
_NEAR_M, _AFTER_S = 1500.0, 1800.0  # a contest this close to an attack is that attack's
_HELD_M_S = 0.05  # on a free road an interval may have no width


def _cells(scenario: Scenario, attack: AttackKeys, rows: pa.Table, near_m: float = 0, after_s: float = 0) -> Array:
    """Whether each of the estimate's rows is on the attack's stretch while it lasts."""
    road, time_s = scenario.corridor, column(rows, "time_s")
    start_m = ROAD_SPACING_M * scenario.road_number(attack.road)
    links = np.abs(road.centres_m - start_m - (attack.from_m + attack.to_m) / 2)
    links = links <= np.maximum((attack.to_m - attack.from_m) / 2 + near_m, road.length_m / 2)
    return np.asarray(links[column(rows, "link")] & (time_s > attack.start_s) & (time_s <= attack.end_s + after_s))


def _take(job: Job[Scenario], part: Tables) -> Keys:
    """Errors are kept by update and added at the end, so that their sum is the same however the rows are split."""
    scenario, estimate, links = job.scenario, part["estimate"], job.scenario.corridor.links
    contested, true = column(estimate, "contested"), column(part["truth"], SPEED)
    attacked, near, marked_s = np.zeros(len(true), bool), np.zeros(len(true), bool), []
    for attack in scenario.settings.attacks:
        own = _cells(scenario, attack, estimate)
        attacked, near = attacked | own, near | _cells(scenario, attack, estimate, _NEAR_M, _AFTER_S)
        marked = 2 * (own & contested).reshape(-1, links).sum(axis=1) > own.reshape(-1, links).sum(axis=1)
        marked_s.append(column(estimate, "time_s")[::links][marked].min(initial=np.inf) - attack.start_s)
    errors = (np.abs(column(estimate, SPEED) - true) * attacked).reshape(-1, links).sum(axis=1)
    low, high = column(estimate, f"{SPEED}_p05") - _HELD_M_S, column(estimate, f"{SPEED}_p95") + _HELD_M_S
    found = counts(attacked=attacked, attacked_held=attacked & (low <= true) & (true <= high))
    found |= counts(unattacked=~near, false_contests=~near & contested)
    return found | _lies(scenario, part["decisions"]) | {"attack_errors": [errors], "marked_s": [marked_s]}


def _lies(scenario: Scenario, decisions: pa.Table) -> Keys:
    kinds = pa.array([attack.kind.removeprefix(OWN) for attack in scenario.settings.attacks], pa.string())
    lies = decisions.filter(pc.field("fault").isin(kinds) & (pc.field("kind") == "probe"))
    large = np.abs(column(lies, "value") - column(lies, "true_value")) > LARGE_LIE_M_S
    return counts(large_lies=large, marked_lies=large & set_aside(lies))


def _scores(job: Job[Scenario], totals: Totals) -> Keys:
    found = {"false_contest_share": share(totals, totals["false_contests"], "unattacked")}
    if not job.scenario.settings.attacks:
        return found
    marked_s = float(np.min(totals["marked_s"], axis=0).max())
    return found | {
        "attack_error_m_s": share(totals, np.hstack(totals["attack_errors"]).cumsum()[-1], "attacked"),
        "attack_coverage_90": share(totals, totals["attacked_held"], "attacked"),
        "attack_marked_share": share(totals, totals["marked_lies"], "large_lies"),
        "attack_marked_after_s": marked_s if np.isfinite(marked_s) else None,
    }


ATTACK_SCORES = Output(take=_take, scores=_scores)
