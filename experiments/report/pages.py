"""`report.html`: one file that needs no network, drawn from a folder's stored results alone."""

import shlex
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from roadfuse.experiments.pipeline import write_csv_copies
from roadfuse.experiments.report import run_charts, run_maps, study_charts, tables
from roadfuse.experiments.report.drawing import STYLE, Clock, Drawn, save
from roadfuse.experiments.report.tables import Summary, Table
from roadfuse.experiments.storage import contents
from roadfuse.experiments.storage.folder import Folder, claimed
from roadfuse.experiments.storage.parquet import StoredTable, worst_sensors
from roadfuse.experiments.storage.versions import dotted
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.traffic.model import DENSITY, SPEED

_MOST_ROWS = 2000  # of one table on the page


@dataclass
class Section:
    title: str
    figures: list[Drawn] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def draw_report(path: Path, csv: bool = False) -> Path:
    """With `csv`, also write each table as CSV."""
    summary = contents.read_summary(path)
    with claimed(path) as folder:
        folder.check(contents.report_files(summary["kind"]), overwrite=True)
        if csv:
            write_csv_copies(folder)
        try:
            folder.write(contents.REPORT, _page(folder, summary))
        except (KeyError, TypeError) as error:
            raise InputError(f"{path}: its results are not whole ({error} is missing or wrong). Run again.") from None
    return path / contents.REPORT


def _page(folder: Folder, summary: Summary) -> str:
    with matplotlib.rc_context(STYLE):
        sections = (_study if summary["kind"] in ("sweep", "reproduce") else _run)(folder, summary)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    return page.render(
        name=summary["settings"]["name"],
        kind=summary["kind"],
        notes=[*summary.get("notes", []), *summary.get("events", [])],
        sections=sections,
        command=_command(summary),
        settings=[
            (key, value) for key, value in dotted(summary["settings"]).items() if value is not None and value != []
        ],
        most_rows=_MOST_ROWS,
    )


def _drawn(folder: Folder, name: str, figure: Figure | None, caption: str) -> list[Drawn]:
    return [save(figure, folder, name, caption)] if figure else []


def _run(folder: Folder, summary: Summary) -> list[Section]:
    simulated, clock = summary["kind"] == "simulation", Clock(summary.get("dated", False), summary.get("timezone"))
    hindsight = not simulated and summary["format_version"] > 1
    run = run_maps.read_run(folder.path, clock, simulated, summary.get("forecast_from_s"), hindsight)
    both_ways = " It has hindsight: each moment draws on the reports before and after it." * hindsight
    thinned = f" A random {100 * run.share:.2g}% of the reports is drawn." * (run.share < 1)
    ahead = " Right of the dashed line is the forecast." * bool(run.forecast_s)
    first = _drawn(
        folder,
        "overview",
        run_maps.overview(run),
        "The estimate, and the gate's verdicts." + both_ways + thinned + ahead,
    )
    folder.write(contents.PICTURE, (folder.path / "figures" / "overview.png").read_bytes())
    maps = _drawn(folder, "density", run_maps.quantity_maps(run, DENSITY), "Density over time and road." + ahead)
    maps += _drawn(folder, "speed", run_maps.quantity_maps(run, SPEED), "Speed over time and road." + ahead)
    reports = Section("Reports", _drawn(folder, "reports", run_maps.report_maps(run), "What was reported." + thinned))
    health = Section("The filter", _drawn(folder, "history", run_charts.history(run, folder.path), "At each update."))
    if simulated:
        reports.tables.append(tables.confusion(summary))
        figure = run_charts.calibration(run, summary["gates"]["probes"])
        health.figures += _drawn(folder, "calibration", figure, "Calibration of the intervals and of the probes' gate.")
    else:
        caption = (
            "The time to drive the whole corridor through the estimated speeds" + ", with hindsight" * hindsight + "."
        )
        maps += _drawn(folder, "travel_time", run_charts.travel_time(run, folder.path), caption)
    health.tables.append(tables.phases(summary))
    sensors = Section(
        "Sensors", _drawn(folder, "sensors", run_charts.sensor_trust(run, folder.path), "Trust at the end.")
    )
    for kind, title in (("loop", "Loops"), ("probe", "Devices")):
        if (worst := worst_sensors(folder.path / "sensors.parquet", kind, 200))[1]:
            sensors.tables.append(tables.sensors(title, *worst))
    return [Section("Result", first, tables.headline(summary)), Section("Traffic", maps), reports, health, sensors]


def _study(folder: Folder, summary: Summary) -> list[Section]:
    rows = StoredTable(folder.path / "results.parquet").read().to_pylist()
    good, figures = [row for row in rows if row["error"] is None], []
    if summary["kind"] == "reproduce":
        figures = _drawn(
            folder, "paper", run_maps.paper_figure(folder.path), "The simulated morning, as the paper draws it."
        )
    elif summary["swept"] and good:
        caption = "Each score against each swept setting. Bars are 95% confidence intervals over seeds."
        figures = _drawn(folder, "scores", study_charts.scores_against(good, summary["swept"]), caption)
    caption = "Probe reports rejected as the threshold moves. Each marker is the threshold that the runs used."
    figures += _drawn(folder, "roc", study_charts.roc_curves(good), caption)
    shown = tables.headline(summary)
    if failed := [(row["run"], row["group"], row["error"]) for row in rows if row["error"]]:
        shown.append(Table("Failed runs", ("Run", "Settings", "Error"), failed))
    return [Section("Figures", figures), Section("Tables", tables=shown)]


def _command(summary: Summary) -> str:
    """A simulation repeats from its stored scenario alone. The others need their command line."""
    if summary["kind"] == "simulation":
        return f"roadfuse run {next(iter(summary['scenario_files']))} --out again"
    return shlex.join(["roadfuse", *summary["command"]])
