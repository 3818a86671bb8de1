"""The tables that the page and the terminal both show, as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from roadfuse.experiments.studies import paper
from roadfuse.experiments.units import Clock, duration, units_of
from roadfuse.sensors.files.text.times import DAY_S

Summary = Mapping[str, Any]
_MOST_NAMED, MOST_LETTERS = 5, 60  # in a sentence: the names listed, and the letters of each
_SCORES = {
    "rmse": ("RMSE", "{:.4g}"),
    "mape_pct": ("Density MAPE", "{:.2f}%"),
    "clean_mape_pct": ("  floor: fed only the healthy reports", "{:.2f}%"),
    "label_error_pct": ("Reports labelled wrongly", "{:.2f}%"),
    "oracle_label_error_pct": ("  floor: an oracle that judges each alone", "{:.2f}%"),
    "roc_area": ("Area under the gate's ROC curve", "{:.3f}"),
    "coverage_90": ("90% intervals that hold the truth", "{:.1%}"),
    "attack_error_m_s": ("Error of speed where attacked", "{:.2f} m/s"),
    "attack_marked_share": ("  large lies marked", "{:.0%}"),
    "attack_marked_after_s": ("  time to mark", "{:.0f} s"),
    "false_contest_share": ("Contested with no attack near", "{:.2%}"),
    "reports": ("Reports", "{:,}"),
    "rejected_pct": ("  rejected", "{:.1f}%"),
    "contested_pct": ("  set aside as contested", "{:.1f}%"),
    "filter_seconds": ("Time in the filter", "{:.2f} s"),
}
_COLUMNS = {"tp": "TP", "fp": "FP", "tn": "TN", "fn": "FN", "label_error_pct": "Label error %", "mape_pct": "MAPE %"}
_PAIRED = "Differences between runs on the same day with the same seed, with 95% confidence intervals."
_FLOOR = "The floor is extrapolated from the three largest ensembles. Where the two agree, more particles will not pay."


@dataclass(frozen=True)
class PageTable:
    """A table of text. One with no rows is not shown."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    folders: Sequence[str | None] = ()  # for each row, the folder of the report that it links to
    sensors: str = ""  # the kind of sensor, if each row begins with a sensor's name

    @staticmethod
    def of(title: str, rows: Sequence[Mapping[str, object]], note: str = "", **links: Any) -> "PageTable":
        """From rows that give their cells by heading. A cell that a row lacks is left empty."""
        header = list(dict.fromkeys(heading for row in rows for heading in row))
        return PageTable(title, header, [[row.get(heading, "") for heading in header] for row in rows], note, **links)

    @property
    def long_columns(self) -> list[bool]:
        """For each column, whether its text is so long that the page wraps it."""
        return [any(len(str(cell)) > 60 for cell in cells) for cells in zip(self.header, *self.rows, strict=False)]


def time_of(summary: Summary, seconds: float) -> str:
    return Clock.of(summary).text(seconds, with_day=summary["updates"] * summary["interval_s"] > DAY_S)


def place_of(summary: Summary, row: dict[str, Any], key: str = "position_m") -> str:
    """The row's position, and its road if it names one."""
    place = units_of(summary).place(row[key])
    return f"{place} of {row['road'][:MOST_LETTERS]}" if "road" in row else place


def span_of(summary: Summary, row: dict[str, Any]) -> dict[str, str]:
    return {"From": time_of(summary, row["start_s"]), "To": time_of(summary, row["end_s"])}


def head_of(summary: Summary, bottleneck: dict[str, Any]) -> str:
    return place_of(summary, bottleneck) + (" or past it" if bottleneck["beyond_end"] else "")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_MOST_NAMED])
    return f"{shown} and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else shown


def headline(summary: Summary) -> list[PageTable]:
    """The tables of scores for this kind of work."""
    return {"reproduce": _paper, "each": _each, "sweep": _sweep}.get(summary["kind"], _run)(summary)


def _run(summary: Summary) -> list[PageTable]:
    rows = [
        (label, form.format(summary[key])) for key, (label, form) in _SCORES.items() if summary.get(key) is not None
    ]
    trips = {"Median travel time": "travel_time_s_median", "Longest travel time": "travel_time_s_max"}
    rows[-1:-1] = [(label, duration(summary[key])) for label, key in trips.items() if summary.get(key) is not None]
    held_out = [
        {
            "Reading": f"{each['kind']} {each['quantity'].partition('_')[0]}",
            "Sensors": each["sensors"],
            "Reports": each["reports"],
            "Mean absolute error": units_of(summary).of(each["quantity"]).text(each["mean_absolute_error"]),
        }
        for each in summary.get("holdout") or ()
    ]
    return [PageTable("Scores", ("Score", "Value"), rows), PageTable.of("Held out from the filter", held_out)]


def _each(summary: Summary) -> list[PageTable]:
    runs = summary["rows"]
    note = "" if all(run.get("counted", True) for run in runs) else "* With no counts, this is only a guide."
    rows = [{"Run": f"{run['road']} {run['day']}".strip() or "a file"} | _findings(summary, run) for run in runs]
    return [PageTable.of("Runs", rows, note, folders=[run.get("folder") for run in runs])]


def _findings(summary: Summary, run: dict[str, Any]) -> dict[str, str]:
    if "error" in run:
        return {"Delay, veh-h": "failed"}
    units, worst, slowest = units_of(summary), run["worst_position_m"], ""
    if "travel_time_s_max" in run:  # a network has no single trip
        slowest = "closed" if run["travel_time_s_max"] is None else duration(run["travel_time_s_max"])
    return {
        "Delay, veh-h": f"{run['delay_veh_h']:,.0f}" + ("" if run["counted"] else "*"),
        "Bottlenecks": run["bottlenecks"],
        "The worst at": "" if worst is None else units.place(worst),
        "Slowest trip": slowest,
        "Suspect loops": run["suspect_loops"],
        "Error at a sensor": "" if run["left_out_error_m_s"] is None else units.speed.text(run["left_out_error_m_s"]),
    }


def confusion(summary: Summary) -> PageTable:
    rows = [
        ("Faulty", f"{summary['tp']:,} (TP)", f"{summary['fn']:,} (FN)"),
        ("Healthy", f"{summary['fp']:,} (FP)", f"{summary['tn']:,} (TN)"),
    ]
    return PageTable("Probe reports", ("", "Rejected", "Accepted"), rows)


def _with_margin(mean: float | None, margin: float | None = None, form: str = ".2f") -> str:
    return "" if mean is None else f"{mean:{form}}" + ("" if margin is None else f" ± {margin:{form.lstrip('+')}}")


def _sweep(summary: Summary) -> list[PageTable]:
    error = ("mape_pct", "MAPE %", ".2f") if "probes" in summary["settings"] else ("rmse", "RMSE", ".3g")
    scores = [error, ("label_error_pct", "Label error %", ".2f"), ("coverage_90", "Coverage 90", ".3f")]
    for name, heading, form in (("roc_area", "ROC area", ".3f"), ("log_evidence", "Log evidence", ",.1f")):
        if any(group.get(name) is not None for group in summary["groups"]):
            scores.append((name, heading, form))
    if any("attack_error_m_s" in group for group in summary["groups"]):
        scores += [("attack_error_m_s", "Attack error, m/s", ".2f"), ("attack_marked_share", "Marked", ".2f")]
    scores += [(name, name, ".4g") for name in summary.get("own_scores", ())]

    def cells(group: dict[str, Any], suffix: str = "", sign: str = "") -> dict[str, str]:
        return {
            heading: _with_margin(group[score + suffix], group[f"{score}{suffix}_ci95"], sign + form)
            for score, heading, form in scores
        }

    groups, paired = summary["groups"], [group for group in summary["groups"] if group["baseline"]]
    means = [{"Settings": each["group"], "Runs": each["runs"]} | cells(each) for each in groups]
    changes = [{"Settings": each["group"], "Minus": each["baseline"]} | cells(each, "_change", "+") for each in paired]
    floors = [
        (each["group"], f"{each['particles']:,}", f"{each['mape_pct']:.2f}", f"{each['floor_mape_pct']:.2f}")
        for each in summary.get("floors", ())
    ]
    return [
        PageTable.of("Scores", means, "Means, with 95% confidence intervals over seeds."),
        PageTable.of("Paired differences", changes, _PAIRED),
        PageTable("More particles", ("Settings", "Particles", "MAPE %", "Floor"), floors, _FLOOR),
    ]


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
    rows.append(("oracle", "", "", "", "", _with_margin(groups.get("none", {}).get("oracle_label_error_pct")), ""))
    note = (
        "Mean ± standard deviation over five filter seeds on the same data. A positive is a rejected report. The "
        "paper's figures (Wright and Horowitz) come from another day and from settings that it does not give."
    )
    return [*tables, PageTable("Floors and baselines", ("Run", *_COLUMNS.values()), rows, note)]


def sensors(title: str, kind: str, rows: Sequence[dict[str, Any]], total: int, suspects: int) -> PageTable:
    cells = [
        {
            "Sensor": row["sensor"][:200],
            "Quantity": row["quantity"].partition("_")[0],
            "Reports": f"{row['reports']:,}",
            "Rejected": f"{row['rejected']:,}",
            "Trust": _with_margin(row["trust"]),
            "Likeliest fault": row["likeliest_fault"],
        }
        for row in rows
    ]
    note = f"{suspects:,} of {total:,} are suspect."
    if total > len(rows):
        note += " These are the most rejected; sensors.parquet has all."
    return PageTable.of(title, cells, note, sensors=kind)


def phases(summary: Summary) -> PageTable:
    rows = [(name, f"{seconds:.2f}") for name, seconds in summary["phase_seconds"].items()]
    rows.append(("checkpoints", f"{summary['checkpoint_seconds']:.2f}"))
    note = (
        f"Engine {summary['engine']}, {summary['shards']} shard(s), {summary['bytes_moved'] / 1e6:,.1f} MB moved "
        f"between shards, {summary['recoveries']} recoveries."
    )
    return PageTable("Time by phase", ("Phase", "Seconds"), rows, note)
