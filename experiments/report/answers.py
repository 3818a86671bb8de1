"""What a run found, in a few plain sentences and tables, from its summary alone."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from roadfuse.experiments.report import contest_section, learned, page_tables
from roadfuse.experiments.report.page_tables import PageTable, Summary, place_of, time_of
from roadfuse.experiments.results.source_records import UNNAMED
from roadfuse.experiments.units import duration, units_of

_MOST_NAMED, _MOST_LETTERS = 5, 60
_NEARLY_ALL = 0.75
_LEAST_QUEUED = 0.002  # of the road and the time, that is worth a word


def sentences(summary: Summary) -> list[str]:
    """Format 1 did not keep what most of them need."""
    if summary["kind"] not in ("simulation", "recorded"):
        return list(learned.sentences(summary)) if summary["kind"] == "learned" else []
    found = (
        [*_congestion(summary), *learned.against_usual(summary), *_worst_trip(summary), _sensors(summary)]
        if "measures" in summary
        else []
    )
    return [*_mostly_rejected(summary), *contest_section.sentences(summary), *found, *_trust(summary)]


def first_tables(summary: Summary) -> list[PageTable]:
    if summary["kind"] == "learned":
        return learned.recurring(summary)
    makers = {"worst_contests": contest_section.table, "worst_bottlenecks": bottlenecks}
    return [
        *(make(summary, summary[key]) for key, make in makers.items() if summary.get(key)),
        *page_tables.headline(summary),
    ]


def _mostly_rejected(summary: Summary) -> Iterator[str]:
    devices, rejected = summary.get("devices", 0), (summary.get("rejected_pct") or 0) / 100
    doubted = summary.get("suspect_devices", 0) / max(devices, 1)
    if summary["kind"] == "recorded" and max(rejected * (not summary.get("contests")), doubted) >= _NEARLY_ALL:
        what = (
            f"{rejected:.0%} of the reports were rejected"
            if rejected >= doubted
            else f"{doubted:.0%} of the devices were not believed"
        )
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
    elif _cannot_hold_incidents(summary):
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
        elif row.get("sole_source"):
            yield f"Bottleneck {row['rank']} rests on {_source(row)} alone: no loop or other source saw its queue."


def _source(bottleneck: dict[str, Any]) -> str:
    name = bottleneck["sole_source"]
    return "the probes" if name == UNNAMED else f"the source {name[:_MOST_LETTERS]}"


def _doubt(bottleneck: dict[str, Any]) -> str:
    if bottleneck.get("contested"):
        return "contested"
    return f"seen by {_source(bottleneck)} alone" if bottleneck.get("sole_source") else ""


def _cannot_hold_incidents(summary: Summary) -> bool:
    return bool(summary["settings"]["incidents"]) and not summary["holds_incidents"]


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
        named = [
            name[:_MOST_LETTERS] + f" ({fault})" * bool(fault) for name, fault in list(faults.items())[:_MOST_NAMED]
        ]
        more = f" and {len(faults) - _MOST_NAMED} more" * (len(faults) > _MOST_NAMED)
        need = "needs" if len(faults) == 1 else "need"
        said.append(f"{len(faults)} of the {summary['loops']} loops {need} a visit: {', '.join(named)}{more}.")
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
        yield (
            f"Against the simulated truth, the speed was off by {speed.text(summary['speed_error_m_s'])} on average, "
            f"and the 90% intervals of density held {summary['coverage_90']:.0%} of the time."
        )
    elif summary["kind"] == "recorded" and not summary.get("holdout"):
        why = "there are too few" if "left_out_check" in summary else "the scenario was given"
        yield f"The estimate was not checked at a sensor left out, since {why}. --holdout makes such a check."


def bottlenecks(summary: Summary, rows: Sequence[dict[str, Any]]) -> PageTable:
    units, doubted = units_of(summary), any(map(_doubt, rows))
    compared = any("recurring" in row for row in rows)
    cells = [
        (
            row["rank"],
            place_of(summary, row)
            + " or past it" * row["beyond_end"]
            + f", spilling from {row.get('spills_from', '')[:_MOST_LETTERS]}" * bool(row.get("spills_from")),
            *(time_of(summary, row[name]) for name in ("start_s", "end_s")),
            units.length.text(row["queue_m"]),
            f"{row['delay_veh_h']:,.0f}",
            f"{min(row['probability'], 0.99):.0%}",
            *["recurring" if row.get("recurring") else "unusual"] * compared,
            *[_doubt(row)] * doubted,
        )
        for row in rows
    ]
    note = f"bottlenecks.parquet has all {summary['bottlenecks']:,}." * (len(rows) < summary["bottlenecks"])
    header = (
        "Rank",
        "Head",
        "From",
        "To",
        "Longest queue",
        "Delay, veh-h",
        "Chance",
        *["Kind"] * compared,
        *["Doubt"] * doubted,
    )
    return PageTable("Bottlenecks", header, cells, note)


def measures(summary: Summary, rows: Sequence[dict[str, Any]]) -> PageTable:
    length = units_of(summary).length

    def total(row: dict[str, Any], name: str, size: float = 1) -> str:
        low, high = (row.get(f"{name}_{end}", math.nan) / size for end in ("p05", "p95"))
        return f"{row[name] / size:,.0f}" + f" ({low:,.0f} to {high:,.0f})" * math.isfinite(low)

    def index(value: float | None) -> str:
        return f"{value:.2f}" if value is not None and math.isfinite(value) else "closed"

    named = [("All", summary["measures"]), *((time_of(summary, row["start_s"]), row) for row in rows)]
    cells = [
        (
            name,
            total(row, "veh_km", length.size / 1000),
            total(row, "veh_h"),
            total(row, "delay_veh_h"),
            *(index(row[f"{kind}_time_index"]) for kind in ("travel", "planning")),
        )
        for name, row in named
    ]
    header = (
        "Hour from",
        f"Vehicle-{length.label}",
        "Vehicle-hours",
        "Delay, veh-h",
        "Travel-time index",
        "Planning-time index",
    )
    note = (
        "With 90% intervals. Delay is the time beyond that at 60 mph (97 km/h), or at the free speed if that is lower. "
        "The indices are the mean and the 95th percentile of the travel time, over that on a free road."
    )
    return PageTable("By hour", header, cells, note)
