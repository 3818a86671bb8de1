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
    if units:
        summary["units"] = chosen(units)
    with claimed(path) as folder:
        folder.check(contents.report_files(summary["kind"]), overwrite=True)
        if csv:
            write_csv_copies(folder)
        try:
            folder.write(_files(RunData(path, summary)))
        except (KeyError, TypeError) as error:
            raise InputError(f"{path}: its results are not whole ({error} is missing or wrong). Run again.") from None


def _files(run: RunData) -> dict[str, bytes]:
    summary, own, captions = run.summary, resources.files(__package__), _CAPTIONS
    data, scripts, roads = None, [], []
    with parallel_drawing.drawing(run) as finish:
        if summary["kind"] in ("simulation", "recorded"):
            sections, data = _run(run)
            scripts = [_plotly(), "\n".join((own / name).read_text("utf-8") for name in _SCRIPTS)]
        else:
            sections = _study(run)
        if run.is_network:
            roads, captions = network_page.road_pages(run) if data else [], captions | {"overview": "The network."}
            sections.append(PageSection("The network", [network_page.junction_table(run, network_page.junctions(run))]))
        page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string((own / "page.html").read_text("utf-8"))
        drawn = {name: images for name, images in finish().items() if images}
    files = {
        f"figures/{name}.{ending}": image
        for name, both in drawn.items()
        for ending, image in zip(("png", "pdf"), both, strict=True)
    }
    if "overview" in drawn:
        files[contents.PICTURE] = drawn["overview"][0]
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
    """Plotly's JavaScript, read from its Python package without importing that, which is slow."""
    found = importlib.util.find_spec("plotly")
    assert found and found.origin
    return (Path(found.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _run(run: RunData) -> tuple[list[PageSection], dict[str, str]]:
    """The sections of one run's page, and the data behind its map."""
    summary, found = run.summary, []
    cost = [contest_section.table(summary, run.contests, named=True)]
    if "measures" in summary:
        found = run.rows("bottlenecks")
        cost += [answers.bottlenecks(summary, found), answers.measures(summary, run.rows("measures"))]
    loops, devices = (worst_sensors(run.folder / "sensors.parquet", kind, 200) for kind in ("loop", "probe"))
    sensors = [contest_section.sources(run.rows("sources"))] if summary.get("sourced") else []
    sensors += [page_tables.sensors("Loops", "loop", *loops), page_tables.sensors("Devices", "probe", *devices)]
    scores = page_tables.headline(summary)
    if run.simulated:
        scores.append(page_tables.confusion(summary))
    sections = [
        PageSection("Congestion", cost, ("travel_time", "overview", "unusual", "speed", "density")),
        PageSection("Sensors", sensors, ("reports", "sensors")),
        PageSection("The filter", [*scores, page_tables.phases(summary)], ("history", "calibration")),
    ]
    return sections, explorer.packed(run, [str(row["sensor"]) for row in devices[0]], found[:_MOST_ROWS])


def _study(run: RunData) -> list[PageSection]:
    summary, figures = run.summary, contents.FIGURES[run.summary["kind"]]
    if summary["kind"] == "learned":
        sources = [learned.stations(summary, run.rows("station_health")), learned.days(run.rows("days"))]
        return [PageSection("The usual day", [learned.recurring(summary)], figures), PageSection("Data", sources)]
    shown = page_tables.headline(summary)
    if summary["kind"] == "system":
        return [PageSection("The filter", shown, figures)]
    if summary["kind"] == "each":
        failed = [(f"{row['road']} {row['day']}", row["error"]) for row in summary["rows"] if "error" in row]
        return [PageSection("Estimates", [*shown, PageTable("Failed", ("Run", "Why"), failed)])]
    errors = [(row["run"], row["group"], row["error"]) for row in run.rows("results") if row["error"]]
    shown.append(PageTable("Failed runs", ("Run", "Settings", "Error"), errors))
    return [PageSection("Figures", figures=figures), PageSection("Tables", shown)]


def _command(summary: Summary) -> str | None:
    """A simulation repeats from its stored scenario alone. The others need their command line, if they had one."""
    if summary["kind"] == "simulation" and not summary["identity"].get("own parts"):
        return f"roadfuse run {next(iter(summary['scenario_files']))} --out again"
    return shlex.join(["roadfuse", *summary["command"]]) if summary["command"] else None
