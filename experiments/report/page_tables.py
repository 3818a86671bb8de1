"""The tables that the page and the terminal both show, as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from roadfuse.experiments.studies import paper
from roadfuse.experiments.units import Clock, duration, units_of
from roadfuse.sensors.files.text.times import DAY_S

Summary = dict[str, Any]
_SCORES = {
    "rmse": ("RMSE", "{:.4g}"),
    "mape_pct": ("Density MAPE", "{:.2f}%"),
    "clean_mape_pct": ("  floor: fed only the healthy reports", "{:.2f}%"),
    "label_error_pct": ("Reports labelled wrongly", "{:.2f}%"),
    "oracle_label_error_pct": ("  floor: an oracle that judges each alone", "{:.2f}%"),
    "coverage_90": ("90% intervals that hold the truth", "{:.1%}"),
    "reports": ("Reports", "{:,}"),
    "rejected_pct": ("  rejected", "{:.1f}%"),
    "filter_seconds": ("Time in the filter", "{:.2f} s"),
}
_COLUMNS = {"tp": "TP", "fp": "FP", "tn": "TN", "fn": "FN", "label_error_pct": "Label error %", "mape_pct": "MAPE %"}


@dataclass(frozen=True)
class PageTable:
    """`folders` are those whose reports the rows lead to. With `sensors`, each row begins with a sensor's name."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    folders: Sequence[str | None] = ()
    sensors: str = ""  # their kind

    @property
    def long_columns(self) -> list[bool]:
        """Those that a page wraps."""
        return [any(len(str(cell)) > 60 for cell in cells) for cells in zip(self.header, *self.rows, strict=False)]


def time_of(summary: Summary, seconds: float) -> str:
    return Clock.of(summary).text(seconds, with_day=summary["updates"] * summary["interval_s"] > DAY_S)


def place_of(summary: Summary, row: dict[str, Any], key: str = "position_m") -> str:
    """With the road, on a network."""
    return units_of(summary).place(row[key]) + f" of {str(row.get('road'))[:60]}" * ("road" in row)


def headline(summary: Summary) -> list[PageTable]:
    if summary["kind"] == "reproduce":
        return _paper(summary)
    if summary["kind"] == "each":
        return [_each(summary)]
    return _sweep(summary) if summary["kind"] == "sweep" else _run(summary)


def _run(summary: Summary) -> list[PageTable]:
    rows = [
        (label, form.format(summary[key])) for key, (label, form) in _SCORES.items() if summary.get(key) is not None
    ]
    trips = {"Median travel time": "travel_time_s_median", "Longest travel time": "travel_time_s_max"}
    rows[-1:-1] = [(label, duration(summary[key])) for label, key in trips.items() if summary.get(key) is not None]
    tables, units = [PageTable("Scores", ("Score", "Value"), rows)], units_of(summary)
    if held := summary.get("holdout"):
        errors = [
            (
                f"{each['kind']} {each['quantity'].partition('_')[0]}",
                each["sensors"],
                each["reports"],
                units.of(each["quantity"]).text(each["mean_absolute_error"]),
            )
            for each in held
        ]
        tables.append(
            PageTable("Held out from the filter", ("Reading", "Sensors", "Reports", "Mean absolute error"), errors)
        )
    return tables


def _each(summary: Summary) -> PageTable:
    units, rows = units_of(summary), list[Sequence[object]]()
    for row in summary["rows"]:
        name = f"{row['road']} {row['day']}".strip() or "a file"
        if "error" in row:
            rows.append((name, "failed", *[""] * 5))
            continue
        worst, longest_s = row["worst_position_m"], row["travel_time_s_max"]
        rows.append(
            (
                name,
                f"{row['delay_veh_h']:,.0f}" + "*" * (not row["counted"]),
                row["bottlenecks"],
                "" if worst is None else units.place(worst),
                "closed" if longest_s is None else duration(longest_s),
                row["suspect_loops"],
                "" if row["left_out_error_m_s"] is None else units.speed.text(row["left_out_error_m_s"]),
            )
        )
    header = "Run", "Delay, veh-h", "Bottlenecks", "The worst at", "Slowest trip", "Suspect loops", "Error at a sensor"
    note = "* With no counts, this is only a guide." * any(not row.get("counted", True) for row in summary["rows"])
    return PageTable("Runs", header, rows, note, [row.get("folder") for row in summary["rows"]])


def confusion(summary: Summary) -> PageTable:
    rows = [
        ("Faulty", f"{summary['tp']:,} (TP)", f"{summary['fn']:,} (FN)"),
        ("Healthy", f"{summary['fp']:,} (FP)", f"{summary['tn']:,} (TN)"),
    ]
    return PageTable("Probe reports", ("", "Rejected", "Accepted"), rows)


def _with_margin(mean: float | None, margin: float | None, form: str = ".2f") -> str:
    return "" if mean is None else f"{mean:{form}}" + ("" if margin is None else f" ± {margin:{form.lstrip('+')}}")


def _sweep(summary: Summary) -> list[PageTable]:
    error, name, form = ("mape_pct", "MAPE %", ".2f") if "probes" in summary["settings"] else ("rmse", "RMSE", ".3g")
    groups, scores = summary["groups"], {error: form, "label_error_pct": ".2f", "coverage_90": ".3f"}
    header = (name, "Label error %", "Coverage 90")
    rows = [
        (g["group"], g["runs"], *(_with_margin(g[s], g[f"{s}_ci95"], form) for s, form in scores.items()))
        for g in groups
    ]
    tables = [
        PageTable("Scores", ("Settings", "Runs", *header), rows, "Means, with 95% confidence intervals over seeds.")
    ]
    changes = [
        (
            g["group"],
            g["baseline"],
            *(_with_margin(g[f"{s}_change"], g[f"{s}_change_ci95"], f"+{f}") for s, f in scores.items()),
        )
        for g in groups
        if g["baseline"]
    ]
    note = "Differences between runs on the same day with the same seed, with 95% confidence intervals."
    tables += [PageTable("Paired differences", ("Settings", "Minus", *header), changes, note)] * bool(changes)
    floors = [
        (each["group"], f"{each['particles']:,}", f"{each['mape_pct']:.2f}", f"{each['floor_mape_pct']:.2f}")
        for each in summary.get("floors", ())
    ]
    note = (
        "The floor is extrapolated from the three largest ensembles. Where the two agree, more particles will not pay."
    )
    return tables + [PageTable("More particles", ("Settings", "Particles", "MAPE %", "Floor"), floors, note)] * bool(
        floors
    )


def _paper(summary: Summary) -> list[PageTable]:
    groups, tables = {group["group"]: group for group in summary["groups"]}, []

    def form(name: str) -> str:
        return ".2f" if name.endswith("pct") else ".1f"

    def ours(group: str, name: str) -> str:
        return _with_margin(groups.get(group, {}).get(name), groups.get(group, {}).get(f"{name}_sd"), form(name))

    for test, published in paper.PUBLISHED.items():
        rows = []
        for alpha, theirs in zip(paper.ALPHAS, published, strict=True):
            rows.append((f"{alpha:g}", *(ours(paper.group_name(test, alpha), name) for name in paper.COLUMNS)))
            cells = zip(paper.COLUMNS, theirs, strict=True)
            rows.append(("  the paper's", *(_with_margin(mean, sd, form(name)) for name, (mean, sd) in cells)))
        tables.append(PageTable(test, ("Alpha", *_COLUMNS.values()), rows))
    rows = [(name, *(ours(name, column) for column in paper.COLUMNS)) for name in paper.FLOORS]
    rows.insert(1, ("  the paper's", "", "", "", "", "", f"{paper.PUBLISHED_CLEAN_MAPE_PCT}"))
    rows.append(
        ("oracle", "", "", "", "", _with_margin(groups.get("none", {}).get("oracle_label_error_pct"), None), "")
    )
    note = (
        "Mean ± standard deviation over five filter seeds on the same data. A positive is a rejected report. The "
        "paper's figures (Wright and Horowitz) come from another day and from settings that it does not give."
    )
    return [*tables, PageTable("Floors and baselines", ("Run", *_COLUMNS.values()), rows, note)]


def sensors(title: str, kind: str, rows: Sequence[dict[str, Any]], total: int, suspects: int) -> PageTable:
    cells = [
        (
            r["sensor"][:200],
            r["quantity"].partition("_")[0],
            f"{r['reports']:,}",
            f"{r['rejected']:,}",
            _with_margin(r["trust"], None),
            r["likeliest_fault"],
        )
        for r in rows
    ]
    note = f"{suspects:,} of {total:,} are suspect." + " These are the most rejected; sensors.parquet has all." * (
        total > len(rows)
    )
    return PageTable(
        title, ("Sensor", "Quantity", "Reports", "Rejected", "Trust", "Likeliest fault"), cells, note, sensors=kind
    )


def phases(summary: Summary) -> PageTable:
    rows = [(name, f"{seconds:.2f}") for name, seconds in summary["phase_seconds"].items()]
    rows.append(("checkpoints", f"{summary['checkpoint_seconds']:.2f}"))
    note = (
        f"Engine {summary['engine']}, {summary['shards']} shard(s), {summary['bytes_moved'] / 1e6:,.1f} MB moved "
        f"between shards, {summary['recoveries']} recoveries."
    )
    return PageTable("Time by phase", ("Phase", "Seconds"), rows, note)
