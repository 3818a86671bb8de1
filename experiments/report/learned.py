"""What the report says of past days: what was learned from them, and how a run differs."""

from collections.abc import Iterator, Sequence
from typing import Any

from roadfuse.experiments.report.page_tables import (
    MOST_LETTERS,
    PageTable,
    Summary,
    counted,
    first_few,
    head_of,
    place_of,
    time_of,
)
from roadfuse.experiments.storage.contents import scenario_files
from roadfuse.experiments.units import Clock, units_of

KINDS = ("weekday", "weekend day")
_SAME_FLOW = 0.015


def sentences(summary: Summary) -> Iterator[str]:
    kinds = zip((summary["weekdays"], summary["weekend_days"]), KINDS, strict=True)
    days = " and ".join(counted(count, kind if summary["dated"] else "day") for count, kind in kinds if count)
    ramps = f" and {counted(summary['ramps'], 'ramp')}" if summary["ramps"] else ""
    yield f"Learned from {days}, at {counted(summary['loops'], 'station')}{ramps}."
    if (toml := scenario_files(".used")[0]) in summary["scenario_files"]:
        yield (
            f"The folder holds a scenario or a table of yours, so the learned road is {toml}. Give that file to other "
            "commands, and not the folder."
        )
    if aside := summary["set_aside"]:
        yield f"Left out of the usual day: {first_few([f'{day} ({why})' for day, why in aside.items()])}."
    for fit in summary["fits"]:
        flows = "" if fit["flows_met"] is None else f"{fit['flows_met']:.0%} of the hourly flows (GEH under 5) and "
        yield (
            f"The simulated {KINDS[fit['weekend']]} matches {flows}{fit['trips_met']:.0%} of the daytime travel times "
            "(within 15%). A traffic model is commonly asked for 85%."
        )
    if rows := summary["recurring"]:
        worst = max(rows, key=lambda row: row["delay_veh_h"])
        yield (
            f"{counted(len(rows), 'bottleneck')} {'recur' if len(rows) > 1 else 'recurs'}. The worst is at "
            f"{place_of(summary, worst)} on {KINDS[worst['weekend']]}s, from {_span(worst)}."
        )
    else:
        yield "No bottleneck recurs."
    faults = [f"{row['station'][:MOST_LETTERS]} ({_fault(row)})" for row in summary["faults"]]
    yield f"Faulty: {first_few(faults)}." if faults else "No station is faulty."
    yield from summary["lacks"]


def _fault(row: dict[str, Any]) -> str:
    return row["fault"] and row["fault"] + (f" since {row['since']}" if row["since"] else " throughout")


def _span(row: dict[str, Any]) -> str:
    return " to ".join(Clock().text(row[name], with_day=False) for name in ("start_s", "end_s"))


def recurring(summary: Summary) -> PageTable:
    rows = [
        {
            "Head": head_of(summary, row),
            "On": f"{KINDS[row['weekend']]}s",
            "Usual time": _span(row),
            "Longest queue": units_of(summary).length.text(row["queue_m"]),
            "Delay, veh-h a day": f"{row['delay_veh_h']:,.0f}",
            "Days with a queue": f"{row['share_of_days']:.0%}",
        }
        for row in summary["recurring"]
    ]
    return PageTable.of("Recurring bottlenecks", rows)


def stations(summary: Summary, rows: Sequence[dict[str, Any]]) -> PageTable:
    cells = [
        (r["station"][:200], place_of(summary, r), f"{r['share_read']:.0%}", r["faulty_days"], _fault(r)) for r in rows
    ]
    return PageTable("Stations", ("Station", "At", "Read", "Days faulty or silent", "Lasting fault"), cells)


def days(rows: Sequence[dict[str, Any]]) -> PageTable:
    cells = [
        {
            "Day": f"{row['day']} {row.get('road', '')[:MOST_LETTERS]}".strip(),
            "Kind": KINDS[row["weekend"]],
            "Read": f"{row['share_read']:.0%}",
            "Left out of the usual day for": row["set_aside"],
        }
        for row in rows
    ]
    return PageTable.of("Days", cells)


def against_usual(summary: Summary) -> Iterator[str]:
    if summary.get("clocks_may_differ"):
        yield (
            "The day is not compared with the usual one, since its clock may be hours from that of the past days. Any "
            "forecast is in doubt too. Say where the road is, with --timezone."
        )
        return
    if not (found := summary.get("against_usual")):
        return
    units, ratio = units_of(summary), found["flow_ratio"]
    flow = "" if ratio is None else " Flow was as usual."
    if ratio is not None and abs(ratio - 1) > _SAME_FLOW:
        flow = f" Flow was {abs(ratio - 1):.0%} {'above' if ratio > 1 else 'below'} the usual."
    yield (
        f"Against the usual day, the stations were much slower {found['slower_share']:.0%} of the time, and much "
        f"faster {found['faster_share']:.0%}.{flow}"
    )
    if worst := found["worst"]:
        yield (
            f"The furthest from usual was {place_of(summary, worst)} at about "
            f"{time_of(summary, worst['time_s'])}: {units.speed.text(worst['speed_m_s'], 0)}, where "
            f"{units.speed.text(worst['usual'], 0)} is usual."
        )
    if unusual := [str(row["rank"]) for row in summary["worst_bottlenecks"] if not row["recurring"]]:
        yield f"Of the worst bottlenecks, these are unusual at that place and time: {', '.join(unusual)}."
