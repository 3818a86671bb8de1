"""What a run found, in a few plain sentences and tables, from its summary alone."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from roadfuse.experiments.report import contest_section, learned, page_tables
from roadfuse.experiments.report.page_tables import (
    MOST_LETTERS,
    PageTable,
    Summary,
    first_few,
    head_of,
    place_of,
    span_of,
    time_of,
)
from roadfuse.experiments.results.source_records import UNNAMED
from roadfuse.experiments.scenario.parts import OWN
from roadfuse.experiments.units import duration, units_of

_NEARLY_ALL = 0.75
_LEAST_QUEUED = 0.002  # the share of links and updates that must be queued for passing queues to be mentioned


def sentences(summary: Summary) -> list[str]:
    """The findings that open the report, the most urgent first."""
    if summary["kind"] not in ("simulation", "recorded"):
        return list(learned.sentences(summary)) if summary["kind"] == "learned" else []
    found = [*_mostly_rejected(summary), *contest_section.sentences(summary)]
    if "measures" in summary:  # results of format 1 have none
        found += [*_congestion(summary), *learned.against_usual(summary), *_worst_trip(summary), _sensors(summary)]
    return [*found, *_trust(summary)]


def first_tables(summary: Summary) -> list[PageTable]:
    """The tables that a command prints when it ends."""
    if summary["kind"] == "learned":
        tables = [learned.recurring(summary)]
    else:
        worst = bottlenecks(summary, summary.get("worst_bottlenecks", ()), summary.get("bottlenecks", 0))
        contests = contest_section.table(summary, summary.get("worst_contests", ()))
        tables = [contests, worst, *page_tables.headline(summary)]
    return [table for table in tables if table.rows]


def _mostly_rejected(summary: Summary) -> Iterator[str]:
    devices, rejected = summary.get("devices", 0), (summary.get("rejected_pct") or 0) / 100
    doubted = summary.get("suspect_devices", 0) / max(devices, 1)
    if summary["kind"] == "recorded" and max(rejected, doubted) >= _NEARLY_ALL:
        what = f"{rejected:.0%} of the reports were rejected"
        if doubted > rejected:
            what = f"{doubted:.0%} of the devices were not believed"
        yield (
            f"{what}, so what follows rests on very little. The files were probably misread: check their units, "
            "times and direction with `roadfuse inspect`."
        )


def _congestion(summary: Summary) -> Iterator[str]:
    units, count, delay = units_of(summary), summary["bottlenecks"], summary["measures"]["delay_veh_h"]
    if count:
        worst = summary["worst_bottlenecks"][0]
        place = ("at or past the road's end, " if worst["beyond_end"] else "at ") + place_of(summary, worst)
        yield (
            ("There was one bottleneck, " if count == 1 else f"There were {count} bottlenecks. The worst was ")
            + f"{place}, from {time_of(summary, worst['start_s'])} to {time_of(summary, worst['end_s'])}. "
            f"Its queue reached {units.length.text(worst['queue_m'])} and cost {worst['delay_veh_h']:,.0f} of the "
            f"{delay:,.0f} vehicle-hours of delay on the whole {'network' if summary.get('roads') else 'road'}."
        )
        yield from _doubts(summary["worst_bottlenecks"])
    elif summary["settings"]["incidents"] and not summary["holds_incidents"]:
        yield "No bottleneck was found. This filter allows for no incidents: add --gate trust to find them."
    elif summary["queued_share"] > _LEAST_QUEUED:
        yield f"There was no bottleneck, but passing queues cost {delay:,.0f} vehicle-hours of delay."
    else:
        yield "Traffic flowed freely: there was no bottleneck."
    if not summary["counted"]:
        yield (
            "No sensor counted vehicles, so flow, density, distance driven and delay rest on an assumed capacity and "
            "are only a guide. Speeds, queues and travel times need no counts."
        )


def _doubts(bottlenecks: Sequence[dict[str, Any]]) -> Iterator[str]:
    for row in bottlenecks:
        if row.get("contested"):
            yield f"Bottleneck {row['rank']} is contested: devices disagree about its queue."
        elif row.get("unconfirmed"):
            yield (
                f"Bottleneck {row['rank']} is unconfirmed: only devices claim its queue, and too few have passed to "
                "expose a lie."
            )
        if row.get("sole_source") and not row.get("contested"):
            yield f"Bottleneck {row['rank']} rests on {_source(row)} alone: no loop or other source saw its queue."


def _source(bottleneck: dict[str, Any]) -> str:
    name = bottleneck["sole_source"]
    return "the probes" if name == UNNAMED else f"the source {name[:MOST_LETTERS]}"


def _worst_trip(summary: Summary) -> Iterator[str]:
    if summary.get("roads"):
        return
    trip = summary["worst_trip"]
    yield summary.get("closure") or (
        f"The slowest trip along the whole road set out at {time_of(summary, trip['time_s'])} and took "
        f"{duration(trip['travel_time_s'])}, against {duration(summary['free_flow_time_s'])} on a free road."
    )


def _sensors(summary: Summary) -> str:
    faults, said = summary["suspect_loops"], []
    if faults:
        named = [name[:MOST_LETTERS] + (f" ({fault})" if fault else "") for name, fault in faults.items()]
        need = "needs" if len(faults) == 1 else "need"
        said.append(f"{len(faults)} of the {summary['loops']} loops {need} a visit: {first_few(named)}.")
    elif summary["loops"]:
        said.append("No loop needs a visit.")
    if summary["devices"]:
        said.append(f"{summary['suspect_devices']:,} of the {summary['devices']:,} devices were not believed.")
    return " ".join(said) or "No sensor reported."


def _trust(summary: Summary) -> Iterator[str]:
    speed = units_of(summary).speed
    if check := summary.get("left_out_check"):
        yield (
            f"At a sensor left out, the speed was off by {speed.text(check['error_m_s'])} on average, against "
            f"{speed.text(check['smoothing_error_m_s'])} for plain smoothing."
        )
    elif summary.get("speed_error_m_s") is not None:
        world = summary["settings"]["world"].get("model", "ctm").removeprefix(OWN)
        yield (
            f"Against the simulated truth of the world {world}, the speed was off by "
            f"{speed.text(summary['speed_error_m_s'])} on average, "
            f"and the 90% intervals of density held {summary['coverage_90']:.0%} of the time."
        )
    elif summary["kind"] == "recorded" and not summary.get("holdout"):
        why = "there are too few" if "left_out_check" in summary else "the scenario was given"
        yield f"The estimate was not checked at a sensor left out, since {why}. --holdout makes such a check."


def bottlenecks(summary: Summary, rows: Sequence[dict[str, Any]], total: int = 0) -> PageTable:
    """The table of these bottlenecks, with a note if the run's `total` is larger."""
    note = f"bottlenecks.parquet has all {total:,}." if total > len(rows) else ""
    return PageTable.of("Bottlenecks", [_bottleneck(summary, row) for row in rows], note)


def _bottleneck(summary: Summary, row: dict[str, Any]) -> dict[str, str]:
    cells = {
        "Rank": row["rank"],
        "Head": head_of(summary, row),
        **span_of(summary, row),
        "Longest queue": units_of(summary).length.text(row["queue_m"]),
        "Delay, veh-h": f"{row['delay_veh_h']:,.0f}",
        "Chance": f"{min(row['probability'], 0.99):.0%}",
    }
    if row.get("spills_from"):
        cells["Head"] += f", spilling from {row['spills_from'][:MOST_LETTERS]}"
    if "recurring" in row and not summary.get("clocks_may_differ"):
        cells["Kind"] = "recurring" if row["recurring"] else "unusual"
    if doubts := [name for name in ("contested", "unconfirmed") if row.get(name)]:
        cells["Doubt"] = doubts[0]
    elif row.get("sole_source"):
        cells["Doubt"] = f"seen by {_source(row)} alone"
    return cells


def measures(summary: Summary, rows: Sequence[dict[str, Any]]) -> PageTable:
    length = units_of(summary).length

    def total(row: dict[str, Any], name: str, size: float = 1) -> str:
        low, high = (row.get(f"{name}_{end}", math.nan) / size for end in ("p05", "p95"))
        return f"{row[name] / size:,.0f}" + (f" ({low:,.0f} to {high:,.0f})" if math.isfinite(low) else "")

    def index(value: float | None) -> str:
        return f"{value:.2f}" if value is not None and math.isfinite(value) else "closed"

    named = [("All", summary["measures"]), *((time_of(summary, row["start_s"]), row) for row in rows)]
    cells = [
        {
            "Hour from": name,
            f"Vehicle-{length.label}": total(row, "veh_km", length.size / 1000),
            "Vehicle-hours": total(row, "veh_h"),
            "Delay, veh-h": total(row, "delay_veh_h"),
            "Travel-time index": index(row["travel_time_index"]),
            "Planning-time index": index(row["planning_time_index"]),
        }
        for name, row in named
    ]
    note = (
        "With 90% intervals. Delay is the time beyond that at 60 mph (97 km/h), or at the free speed if that is lower. "
        "The indices are the mean and the 95th percentile of the travel time, over that on a free road."
    )
    return PageTable.of("By hour", cells, note)
