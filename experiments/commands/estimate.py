"""The commands for recorded data."""

import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import roadfuse
from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import Changes, Checkpoints, Out, Where, flag
from roadfuse.experiments.operations.caller import REAL_ROAD


def _files(meaning: str) -> Any:
    return flag(f"{meaning} Repeatable; a folder or a quoted pattern gives many.", metavar="FILE", panel="Files")


def _reading(meaning: str, metavar: str, *names: str) -> Any:
    return flag(meaning, *names, metavar=metavar, panel="Reading them")


def mapping(example: str) -> Any:
    return _reading(f"As in {example}, with a unit if need be. Repeatable.", "ROLE=COLUMN")


Strict = Annotated[bool, _reading("Refuse broken lines instead of skipping them.", "", "--strict")]


@dataclass
class Files:
    loops: Annotated[list[Path] | None, _files("Loop readings.")] = None
    probes: Annotated[list[Path] | None, _files("GNSS fixes.")] = None
    stations: Annotated[list[Path] | None, _files("Where the loops stand.")] = None
    centre_line: Annotated[Path | None, flag("GeoJSON, to match coordinates to.", metavar="FILE", panel="Files")] = None
    direction: Annotated[
        str | None, _reading("increasing or decreasing, as positions run along the travel; or N, S, E or W.", "WAY")
    ] = None
    probe_columns: Annotated[list[str] | None, mapping("speed=v:km/h")] = None
    loop_columns: Annotated[list[str] | None, mapping("flow=n:count")] = None
    station_columns: Annotated[list[str] | None, mapping("position=pm:mi")] = None
    timezone: Annotated[str | None, _reading("Of dates that carry none, and of the report.", "ZONE")] = None
    date_order: Annotated[str | None, _reading("For dates like 02/08/2008.", "dmy|mdy")] = None
    decimal: Annotated[str | None, _reading("The decimal mark, where it is in doubt.", ".|,")] = None
    encoding: Annotated[str | None, _reading("Of text files, where it is guessed wrongly.", "NAME")] = None
    freeway: Annotated[str | None, _reading("Only this road, as the files name it.", "NAME")] = None
    postmiles: Annotated[str | None, _reading("Only this stretch, in miles.", "FROM:TO")] = None
    since: Annotated[str | None, _reading("Only data from this time.", "TIME")] = None
    until: Annotated[str | None, _reading("Only data up to this time.", "TIME")] = None
    reach: Annotated[float | None, _reading("How far from the centre line a fix may be.", "METRES")] = None


def estimate(
    out: Out,
    given: Files,
    changes: Changes,
    where: Where,
    checkpoints: Checkpoints,
    scenario: options.ScenarioPath = None,
    gate: options.Gate = None,
    alpha: options.Alpha = None,
    strict: Strict = False,
    each: Annotated[
        list[str] | None, flag("A run for each, side by side. Give both for both.", metavar="day|freeway")
    ] = None,
    holdout: Annotated[
        list[str] | None, flag("Score on unseen data: 0.2, devices=0.2 or stations=A,B.", metavar="WHAT")
    ] = None,
    forecast: Annotated[float, flag("Run on past the data.", metavar="MINUTES")] = 0,
    units: options.Units = None,
    csv: options.Csv = False,
) -> None:
    """Estimate traffic from recorded loop and GNSS files. With no scenario, derive one from them."""
    with terminal.working("Runs" if each else "Updates", REAL_ROAD) as show:
        keywords = vars(out) | vars(given) | changes.keywords() | vars(where) | vars(checkpoints)
        keywords |= {"gate": gate, "alpha": alpha, "strict": strict, "each": each, "holdout": holdout}
        show(roadfuse.estimate(scenario, **keywords, forecast=forecast, units=units, csv=csv))


def inspect(given: Files, strict: Strict = False) -> None:
    """Show what is understood of loop and GNSS files, without filtering them."""
    from roadfuse.experiments.field.reading.arguments import inputs_of
    from roadfuse.experiments.report.inspection import inspection
    from roadfuse.sensors.recorded.text.log import ReadLog

    terminal.show(inspection(inputs_of(vars(given), vars(given)), log := ReadLog(strict)))
    for message in log.messages():
        terminal.out.print(terminal.printable(message))
    command = shlex.join(["roadfuse", "estimate", *sys.argv[sys.argv.index("inspect") + 1 :], "--out", "results"])
    terminal.out.print(terminal.printable(f"To estimate from them:\n{command}"))
