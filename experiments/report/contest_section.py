"""What the page and the terminal say of contests and sources."""

from collections.abc import Iterator, Sequence
from typing import Any

from roadfuse.experiments.report.page_tables import PageTable, Summary, counted, place_of, span_of
from roadfuse.experiments.results.contest_tables import SIDES
from roadfuse.experiments.units import units_of

_MOST_LETTERS = 200


def sentences(summary: Summary) -> Iterator[str]:
    if not (count := summary.get("contests")):
        return
    units, row = units_of(summary), summary["worst_contests"][0]
    slow, fast = (f"{_devices(row, side)} gave about {units.speed.text(row[f'{side}_m_s'])}" for side in SIDES)
    start, end = span_of(summary, row).values()
    if station := row.get("lanes_at"):
        yield (
            f"Lanes moved at two speeds from {_stretch(summary, row)}, from {start} to {end}: {slow}, and {fast}. "
            f"The lanes of station {station[:_MOST_LETTERS]} show the same, so this is no attack."
        )
        return
    yield (
        "Devices contradicted each other "
        + ("on one stretch, " if count == 1 else f"{count} times. The largest contest was ")
        + f"from {_stretch(summary, row)}, from {start} to {end}: {slow}, and {fast}. "
        "Where it is marked as contested, the estimate does not follow the majority of devices."
    )


def _stretch(summary: Summary, row: dict[str, Any]) -> str:
    return f"{units_of(summary).place(row['from_m'])} to {place_of(summary, row, 'to_m')}"


def _devices(row: dict[str, Any], side: str) -> str:
    if not row[f"{side}_devices"]:  # a place stays contested for a while after the fixes that made it so
        return "earlier fixes"
    devices, sources = counted(row[f"{side}_devices"], "device"), row[f"{side}_sources"][:_MOST_LETTERS]
    return f"{devices} of {sources}" if sources else devices


def table(summary: Summary, rows: Sequence[dict[str, Any]], named: bool = False) -> PageTable:
    """With `named`, it lists some devices of each side."""
    units = units_of(summary)

    def side_of(row: dict[str, Any], side: str) -> str:
        text = f"{units.speed.text(row[f'{side}_m_s'])}, {_devices(row, side)}"
        if named and row[f"{side}_devices"]:
            text += f" (such as {row[f'{side}_examples'][:_MOST_LETTERS]})"
        return text

    cells = [
        {
            "": f"C{row['contest']}",
            "Stretch": _stretch(summary, row),
            **span_of(summary, row),
            **{f"{side.capitalize()} side": side_of(row, side) for side in SIDES},
            "Reference": units.speed.text(row["reference_m_s"]),
            "Cause": f"lanes, as at {row['lanes_at'][:_MOST_LETTERS]}" if row.get("lanes_at") else "not known",
        }
        for row in rows
    ]
    note = (
        "Here devices at one place and time gave two speeds. That is an attack, or lanes that really move apart, such "
        "as a carpool lane beside a queue. contest_devices.parquet lists every device."
    )
    return PageTable.of("Contests", cells, note)


def sources(rows: Sequence[dict[str, Any]]) -> PageTable:
    counts = "devices", "suspect_devices", "reports", "rejected", "contested"
    cells = [(row["source"][:_MOST_LETTERS] or "(none)", *(f"{row[name]:,}" for name in counts)) for row in rows]
    return PageTable("Sources", ("Source", "Devices", "Not believed", "Reports", "Rejected", "Contested"), cells)
