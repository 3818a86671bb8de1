"""Updates and their reports as the tables of the output. `docs/outputs.md` lists the columns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Staged, Totals
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.defence.guard import RoadFinding
from roadfuse.fusion.filter.coordinator import PHASES, Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, QUANTITIES, SPEED
from roadfuse.sensors.source import PROBE, Emission

LEVELS = ("p05", "p25", "p50", "p75", "p95")
QUARTILES = [f"{SPEED}_{level}" for level in LEVELS[1:4]]
REFERENCE_QUARTILES = [f"filter_{name}" for name in QUARTILES]
DOUBTS = ("contested", "unconfirmed")
_CLAIMS = [f"{name}_m_s" for name in Bracket._fields[:-1]]
_DECISIONS = {
    "time_s": pa.float64(),
    "sensor": pa.string(),
    "kind": pa.string(),
    "quantity": pa.string(),
    "link": pa.int32(),
    "position_m": pa.float64(),
    "value": pa.float64(),
    "statistic": pa.float64(),
    "accepted": pa.bool_(),
    "reason": pa.string(),
    "trust": pa.float64(),
}
_LABELS = {"faulty": pa.bool_(), "fault": pa.string(), "true_value": pa.float64()}


def _estimate(job: Job[Scenario], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    mean = {name: np.concatenate([update.mean[name] for update in updates]) for name in QUANTITIES}
    levels = {name: np.concatenate([update.quantiles[name] for update in updates], axis=1) for name in (DENSITY, SPEED)}
    flags = [doubts_of(update) for update in updates]
    doubts = {name: np.concatenate([each[name] for each in flags]) for name in DOUBTS}
    return {"estimate": on_grid(job, updates, estimate_columns(Estimate(mean, levels)) | doubts)}


def doubts_of(update: Update) -> dict[str, Array]:
    bracket = update.finding.bracket if isinstance(update.finding, RoadFinding) else None
    return doubt_columns(update.quantiles[SPEED][2], bracket)


def doubt_columns(speed: Array, bracket: Bracket | None) -> dict[str, Array]:
    """The `DOUBTS` of the cells with these published speeds. With no defence there are none."""
    if bracket is None:
        return dict.fromkeys(DOUBTS, np.zeros(len(speed), bool))
    return dict(zip(DOUBTS, (bracket.contested, speed < bracket.unconfirmed_below), strict=True))


def _truth(job: Job[Scenario], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    truth = np.concatenate([emission.truth for emission in emissions], axis=1)
    return {"truth": on_grid(job, updates, dict(zip(QUANTITIES, truth, strict=True)))}


def _updates(job: Job[Any], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    columns = {
        "time_s": [update.time_s for update in updates],
        "reports": [sum(map(len, emission.reports.values())) for emission in emissions],
        "effective_size_min": [update.effective_size.min() for update in updates],
        "effective_size_mean": [update.effective_size.mean() for update in updates],
        "bytes_moved": [update.bytes_moved for update in updates],
        "log_evidence": [update.log_evidence for update in updates],
    }
    seconds = {f"{phase}_s": [update.seconds[phase] for update in updates] for phase in PHASES}
    return {"updates": pa.table(columns | seconds)}


def _take_costs(job: Job[Any], part: Tables) -> Keys:
    return {name: pc.sum(part["updates"][name]).as_py() for name in ("bytes_moved", *(f"{each}_s" for each in PHASES))}


def _costs(job: Job[Any], staged: Staged) -> Keys:
    seconds = {phase: staged.totals[f"{phase}_s"] for phase in PHASES}
    return {"phase_seconds": seconds, "bytes_moved": staged.totals["bytes_moved"]}


def _take_evidence(job: Job[Any], part: Tables) -> Keys:
    return {"log_evidence": column(part["updates"], "log_evidence").tolist()}


def _evidence(job: Job[Any], totals: Totals) -> Keys:
    """The sum is exact, and so the same however the rows were split. None if a part of it was never worked out."""
    total = math.fsum(totals["log_evidence"])
    return {"log_evidence": total if math.isfinite(total) else None}


def _take_forecast(job: Job[Scenario], part: Tables) -> Keys:
    """Move the estimate's rows that lie past the data into a table of their own."""
    ahead = pc.field("time_s") > job.setup.start_s + (job.updates + 0.5) * job.setup.interval_s
    part["forecast"] = part["estimate"].filter(ahead)
    part |= {name: part[name].filter(~ahead) for name in part.keys() & {"estimate", "updates", "reference"}}
    return {}


def on_grid(job: Job[Scenario], updates: Sequence[Update], columns: dict[str, Array]) -> pa.Table:
    """A row for each update and link."""
    scenario, road = job.scenario, job.scenario.corridor
    links = np.tile(np.arange(road.links, dtype=np.int32), len(updates))
    grid = {
        "time_s": np.repeat([float(update.time_s) for update in updates], road.links),
        "link": links,
        "position_m": np.tile(scenario.position_m(road.centres_m), len(updates)),
    }
    return pa.table(grid | road_column(scenario, links) | columns)


def road_column(scenario: Scenario, links: Array) -> dict[str, Any]:
    """Each link's road, on a network."""
    network = scenario.corridor.network
    return {"road": pa.array(network.names).take(network.road.take(links, mode="clip"))} if network else {}


def _reference(job: Job[Scenario], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    """The reference's speed and interval, the quartiles of its filter alone, and the bracket."""
    findings = [update.finding for update in updates if isinstance(update.finding, RoadFinding)]
    speed = np.hstack([each.reference.quantiles[SPEED] for each in findings])
    quartiles = np.hstack([each.reference_quartiles for each in findings])
    bracket = Bracket(*map(np.hstack, zip(*(each.bracket for each in findings), strict=True)))
    names = SPEED, f"{SPEED}_p05", f"{SPEED}_p95", *REFERENCE_QUARTILES, *_CLAIMS
    values = np.array([*speed[[2, 0, -1]], *quartiles, *bracket[:-1]], np.float32)
    flags = dict.fromkeys(("disputed", "contested"), bracket.contested)
    return {"reference": on_grid(job, updates, dict(zip(names, values, strict=True)) | flags)}


def bracket_in(reference: pa.Table) -> Bracket:
    return Bracket(*(column(reference, name) for name in (*_CLAIMS, "contested")))


def estimate_in(rows: pa.Table | pa.RecordBatch) -> Estimate:
    """The reverse of `estimate_columns`."""
    mean = {name: column(rows, f"{name}_mean" if name == SPEED else name) for name in QUANTITIES}
    levels = {name: np.stack([column(rows, f"{name}_{level}") for level in LEVELS]) for name in (DENSITY, SPEED)}
    return Estimate(mean, levels)


def estimate_columns(estimate: Estimate) -> dict[str, Array]:
    columns = {name: estimate.mean[name] for name in QUANTITIES}
    for name in (DENSITY, SPEED):
        columns |= {f"{name}_{level}": values for level, values in zip(LEVELS, estimate.quantiles[name], strict=True)}
    # A link is either free or queued, so the mean of speed can lie between the two, where no particle is.
    columns[f"{SPEED}_mean"], columns[SPEED] = columns[SPEED], columns[f"{SPEED}_p50"]
    return columns


def _decisions(job: Job[Scenario], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    table = _judged(job.scenario, job.setup, updates, emissions)
    for name, values in road_column(job.scenario, column(table, "link")).items():
        table = table.append_column(name, values)
    if job.feed.sourced:
        named = [reports.sources() for emission in emissions for reports in emission.reports.values()]
        table = table.append_column("source", pa.chunked_array(named, pa.string()))
    return {"decisions": table}


def _judged(scenario: Scenario, setup: Setup, updates: Sequence[Update], emissions: Sequence[Emission]) -> pa.Table:
    schema = pa.schema(_DECISIONS | ({} if emissions[0].truth is None else _LABELS))
    words = {"": 0}  # text columns are gathered as numbers

    def codes(*names: str) -> Array:
        return np.array([words.setdefault(name, len(words)) for name in names], np.int32)

    parts: list[dict[str, Any]] = []
    for update, emission in zip(updates, emissions, strict=True):
        for group, reports in emission.reports.items():
            verdict, count = update.verdicts[group], len(reports)
            part = {
                "time_s": np.where(np.isnan(reports.time_s), update.time_s, reports.time_s),
                "sensor": reports.sensor,
                "kind": codes("probe" if group == PROBE else "loop").repeat(count),
                "quantity": codes(setup.groups[group].quantity).repeat(count),
                "link": reports.site.astype(np.int32),
                "position_m": reports.position_m,
                "value": reports.value,
                "statistic": verdict.statistic,
                "accepted": verdict.accepted,
                "reason": np.where(verdict.accepted, 0, codes(*verdict.causes)[verdict.cause]),
                "trust": np.full(count, np.nan) if verdict.trust is None else verdict.trust,
            }
            if labels := emission.labels.get(group):
                fault = codes(*labels.names, "")[labels.fault]
                part |= {"faulty": labels.fault >= 0, "fault": fault, "true_value": labels.true_value}
            parts.append(part)
    if not parts:
        return schema.empty_table()
    columns = {name: np.concatenate([part[name] for part in parts]) for name in schema.names if name != "sensor"}
    centres = scenario.corridor.centres_m.take(columns["link"], mode="clip")
    distance = np.where(np.isnan(columns["position_m"]), centres, columns["position_m"])
    columns |= {
        "position_m": scenario.position_m(distance),
        "sensor": pa.concat_arrays([p["sensor"] for p in parts]),
    }
    vocabulary = pa.array(list(words))
    for name in columns.keys() & {"kind", "quantity", "reason", "fault"}:
        columns[name] = vocabulary.take(columns[name])
    return pa.table(columns, schema=schema)


ESTIMATE = Output(("estimate",), _estimate)
DECISIONS = Output(("decisions",), _decisions)
TRUTH = Output(("truth",), _truth)
REFERENCE = Output(("reference",), _reference)
UPDATES = Output(("updates",), _updates, _take_costs, finish=_costs)
LOG_EVIDENCE = Output(take=_take_evidence, scores=_evidence)
FORECAST = Output(("forecast",), take=_take_forecast)
