"""What the page and the terminal say of contests and sources."""

from collections.abc import Iterator, Sequence
from typing import Any

from roadfuse.experiments.report.page_tables import PageTable, Summary, place_of, time_of
from roadfuse.experiments.results.contest_tables import SIDES
from roadfuse.experiments.units import units_of

_MOST_LETTERS = 200


def sentences(summary: Summary) -> Iterator[str]:
    if not (count := summary.get("contests")):
        return
    units, row = units_of(summary), summary["worst_contests"][0]
    slow, fast = (f"{_devices(row, side)} gave about {units.speed.text(row[f'{side}_m_s'])}" for side in SIDES)
    yield (
        "Devices contradicted each other "
        + ("on one stretch, " if count == 1 else f"{count} times. The largest contest was ")
        + f"from {units.place(row['from_m'])} to {place_of(summary, row, 'to_m')}, "
        f"from {time_of(summary, row['start_s'])} to {time_of(summary, row['end_s'])}: {slow}, and {fast}. "
        "The estimate there follows the agency's own sensors."
    )


def _devices(row: dict[str, Any], side: str) -> str:
    count, sources = row[f"{side}_devices"], row[f"{side}_sources"][:_MOST_LETTERS]
    return f"{count:,} device{'s' * (count != 1)}" + f" of {sources}" * bool(sources)


def table(summary: Summary, rows: Sequence[dict[str, Any]], named: bool = False) -> PageTable:
    """With `named`, it lists some devices of each side."""
    units = units_of(summary)

    def side_of(row: dict[str, Any], side: str) -> str:
        examples = f" (such as {row[f'{side}_examples'][:_MOST_LETTERS]})" * (named and row[f"{side}_devices"] > 0)
        return f"{units.speed.text(row[f'{side}_m_s'])}, {_devices(row, side)}{examples}"

    cells = [
        (
            f"C{row['contest']}",
            f"{units.place(row['from_m'])} to {place_of(summary, row, 'to_m')}",
            *(time_of(summary, row[name]) for name in ("start_s", "end_s")),
            *(side_of(row, side) for side in SIDES),
            units.speed.text(row["reference_m_s"]),
        )
        for row in rows
    ]
    note = (
        "Here one side drove through the other. That is an attack, or lanes that really move at two speeds, such as a "
        "carpool lane beside a queue. contest_devices.parquet lists every device."
    )
    return PageTable("Contests", ("", "Stretch", "From", "To", "Slow side", "Fast side", "Reference"), cells, note)


def sources(rows: Sequence[dict[str, Any]]) -> PageTable:
    counts = "devices", "suspect_devices", "reports", "rejected", "contested"
    cells = [(row["source"][:_MOST_LETTERS] or "(none)", *(f"{row[name]:,}" for name in counts)) for row in rows]
    return PageTable("Sources", ("Source", "Devices", "Not believed", "Reports", "Rejected", "Contested"), cells)
