"""`report.html`: one file that needs no network, drawn from a folder's stored results alone."""

import base64
import hashlib
import importlib.util
import shlex
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2

from roadfuse.experiments.report import (
    answers,
    contest_section,
    explorer,
    learned,
    network_page,
    page_tables,
    parallel_drawing,
)
from roadfuse.experiments.report.page_tables import PageTable, Summary
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.results.publishing import write_csv_copies
from roadfuse.experiments.storage import contents
from roadfuse.experiments.storage.folder import claimed
from roadfuse.experiments.storage.parquet import worst_sensors
from roadfuse.experiments.storage.versions import dotted
from roadfuse.experiments.units import chosen
from roadfuse.fusion.errors import InputError

_MOST_ROWS = 2000  # of one table on the page
_SCRIPTS = ("data.js", "charts.js", "controls.js", "network.js", "start.js")
_CAPTIONS = {
    "overview": "The estimate, and the gate's verdicts on a sample of the reports. Any contest is boxed.",
    "density": "Density over time and road.",
    "speed": "Speed over time and road.",
    "reports": "A sample of what was reported.",
    "history": "At each update.",
    "sensors": "Trust at the end.",
    "calibration": "Calibration of the intervals and of the probes' gate.",
    "travel_time": "The time to drive the whole road through the estimated speeds.",
    "unusual": "At the stations, against the usual day. A silent station's speed is filled in.",
    "usual_day": "The usual day at the sound stations, and the median of 64 simulated days with no data fed.",
    "usual_trips": "The same two days, by the time to drive from the first station to the last, and by flow.",
    "paper": "The simulated morning, as the paper draws it.",
    "states": "The first quantity over the last updates, and its error over the whole run.",
    "scores": "Each score against each swept setting. Bars are 95% confidence intervals over seeds.",
    "roc": "Probe reports rejected as the threshold moves. Each marker is the threshold that the runs used.",
}


@dataclass
class PageSection:
    title: str
    tables: list[PageTable] = field(default_factory=list)
    figures: tuple[str, ...] = ()


def draw_report(path: Path, csv: bool = False, units: str | None = None) -> None:
    """With `csv`, also write each table as CSV. `units` take the place of the run's own."""
    summary = contents.read_summary(path)
    summary.update({"units": chosen(units)} if units else {})
    with claimed(path) as folder:
        folder.check(contents.report_files(summary["kind"]), overwrite=True)
        if csv:
            write_csv_copies(folder)
        try:
            folder.write(_files(RunData(path, summary)))
        except (KeyError, TypeError) as error:
            raise InputError(f"{path}: its results are not whole ({error} is missing or wrong). Run again.") from None


def _files(run: RunData) -> dict[str, bytes]:
    summary, own = dict(run.summary), resources.files(__package__)
    with parallel_drawing.drawing(run) as finish:
        sections, data = (
            _run(run, summary) if summary["kind"] in ("simulation", "recorded") else (_study(run, summary), None)
        )
        scripts = [_plotly(), "\n".join((own / name).read_text("utf-8") for name in _SCRIPTS)] if data else []
        roads = network_page.road_pages(run, run.rows("bottlenecks")) if data and summary.get("roads") else []
        sections += [PageSection("The network", [network_page.junction_table(run)])] if summary.get("roads") else []
        page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string((own / "page.html").read_text("utf-8"))
        drawn = {name: images for name, images in finish().items() if images}
    files = {
        f"figures/{name}.{ending}": image
        for name, both in drawn.items()
        for ending, image in zip(("png", "pdf"), both, strict=True)
    }
    files |= {contents.PICTURE: drawn["overview"][0]} if "overview" in drawn else {}
    captions = _CAPTIONS | ({"overview": "The network."} if roads else {})
    settings = dotted(summary["settings"]) | {"reading.centre_line": None}
    text = page.render(
        name=summary["settings"].get("name", "Estimates from recorded data"),
        kind=summary["kind"],
        sentences=answers.sentences(summary),
        notes=[*summary.get("notes", []), *summary.get("events", [])],
        sections=sections,
        figures={name: (captions[name], base64.b64encode(png).decode()) for name, (png, _) in drawn.items()},
        data=data,
        roads=roads,
        scripts=scripts,
        hashes=[base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts],
        style=(own / "page.css").read_text("utf-8"),
        command=_command(summary),
        settings=[(key, value) for key, value in settings.items() if value not in (None, [], {})],
        most_rows=_MOST_ROWS,
    )
    return files | {contents.page_name(summary["kind"]): text.encode(errors="replace")}


def _plotly() -> str:
    """The library as its Python package holds it, which is not imported: that would take longer than all the rest."""
    found = importlib.util.find_spec("plotly")
    assert found and found.origin
    return (Path(found.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _run(run: RunData, summary: Summary) -> tuple[list[PageSection], dict[str, str] | None]:
    found, cost = [], []
    if "measures" in summary:
        found = run.rows("bottlenecks")
        cost = [answers.bottlenecks(summary, found)] * bool(found) + [answers.measures(summary, run.rows("measures"))]
    cost = [contest_section.table(summary, run.contests, named=True)] * bool(run.contests) + cost
    sensors = [contest_section.sources(run.rows("sources"))] if summary.get("sourced") else []
    listed: list[str] = []
    for kind, title in (("loop", "Loops"), ("probe", "Devices")):
        if (worst := worst_sensors(run.folder / "sensors.parquet", kind, 200))[1]:
            sensors.append(page_tables.sensors(title, kind, *worst))
            listed += [str(row["sensor"]) for row in worst[0] if kind == "probe"]
    scores = [
        *page_tables.headline(summary),
        *([page_tables.confusion(summary)] if run.simulated else []),
        page_tables.phases(summary),
    ]
    sections = [
        PageSection("Congestion", cost, ("travel_time", "overview", "unusual", "speed", "density")),
        PageSection("Sensors", sensors, ("reports", "sensors")),
        PageSection("The filter", scores, ("history", "calibration")),
    ]
    return sections, explorer.packed(run, listed, found[:_MOST_ROWS])


def _study(run: RunData, summary: Summary) -> list[PageSection]:
    if summary["kind"] == "learned":
        sources = [learned.stations(summary, run.rows("station_health")), learned.days(run.rows("days"))]
        return [
            PageSection("The usual day", learned.recurring(summary), contents.FIGURES["learned"]),
            PageSection("Data", sources),
        ]
    shown = page_tables.headline(summary)
    if summary["kind"] == "system":
        return [PageSection("The filter", shown, contents.FIGURES["system"])]
    if summary["kind"] == "each":
        failed = [(f"{row['road']} {row['day']}", row["error"]) for row in summary["rows"] if "error" in row]
        return [PageSection("Estimates", shown + [PageTable("Failed", ("Run", "Why"), failed)] * bool(failed))]
    errors = [(row["run"], row["group"], row["error"]) for row in run.rows("results") if row["error"]]
    shown += [PageTable("Failed runs", ("Run", "Settings", "Error"), errors)] * bool(errors)
    return [PageSection("Figures", figures=contents.FIGURES[summary["kind"]]), PageSection("Tables", shown)]


def _command(summary: Summary) -> str | None:
    """A simulation repeats from its stored scenario alone. The others need their command line, if they had one."""
    if summary["kind"] == "simulation" and not summary["identity"].get("own parts"):
        return f"roadfuse run {next(iter(summary['scenario_files']))} --out again"
    return shlex.join(["roadfuse", *summary["command"]]) if summary["command"] else None
