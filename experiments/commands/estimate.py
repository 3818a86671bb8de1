"""The commands for recorded data."""

import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import Changes, Output, Where, flag, pairs
from roadfuse.fusion.errors import InputError

if TYPE_CHECKING:
    from roadfuse.experiments.field.reading.inputs import Inputs


def _files(meaning: str) -> Any:
    return flag(f"{meaning} Repeatable; a folder or a quoted pattern gives many.", metavar="FILE", panel="Files")


def _reading(meaning: str, metavar: str, *names: str) -> Any:
    return flag(meaning, *names, metavar=metavar, panel="Reading them")


def _mapping(example: str) -> Any:
    return _reading(f"As in {example}. Repeatable, or between commas.", "ROLE=COLUMN[:UNIT]")


Strict = Annotated[bool, _reading("Refuse broken lines instead of skipping them.", "", "--strict")]


@dataclass
class Files:
    loops: Annotated[list[Path] | None, _files("Loop readings.")] = None
    probes: Annotated[list[Path] | None, _files("GNSS fixes.")] = None
    stations: Annotated[list[Path] | None, _files("Where the loops stand.")] = None
    centre_line: Annotated[Path | None, flag("GeoJSON, to match coordinates to.", metavar="FILE", panel="Files")] = None
    direction: Annotated[
        str | None, _reading("How positions run along the travel; or N, S, E or W.", "increasing|decreasing")
    ] = None
    probe_columns: Annotated[list[str] | None, _mapping("speed=v:km/h")] = None
    loop_columns: Annotated[list[str] | None, _mapping("flow=n:count")] = None
    station_columns: Annotated[list[str] | None, _mapping("position=pm:mi")] = None
    timezone: Annotated[str | None, _reading("Of dates that carry none, and of the report.", "ZONE")] = None
    date_order: Annotated[str | None, _reading("For dates like 02/08/2008.", "dmy|mdy")] = None
    decimal: Annotated[str | None, _reading("The decimal mark, where it is in doubt.", ".|,")] = None
    encoding: Annotated[str | None, _reading("Of text files, where it is guessed wrongly.", "NAME")] = None
    freeway: Annotated[str | None, _reading("Only this road, as the files name it.", "NAME")] = None
    postmiles: Annotated[str | None, _reading("Only this stretch, in miles.", "FROM:TO")] = None
    since: Annotated[str | None, _reading("Only data from this time.", "TIME")] = None
    until: Annotated[str | None, _reading("Only data up to this time.", "TIME")] = None
    reach: Annotated[float | None, _reading("How far from the centre line a fix may be.", "METRES")] = None

    def inputs(self) -> "Inputs":
        from roadfuse.experiments.field.reading.inputs import Inputs
        from roadfuse.sensors.recorded.cleaning.roads import Selection
        from roadfuse.sensors.recorded.formats.opening import files_in
        from roadfuse.sensors.recorded.formats.rows import Hints
        from roadfuse.sensors.recorded.text.times import time_zone

        time_zone(self.timezone or "UTC")
        stretch = re.fullmatch(r"(-?\d*\.?\d+)(?::|\.\.|-|,)(-?\d*\.?\d+)", self.postmiles or "")
        if self.postmiles and not stretch:
            raise InputError(f"--postmiles {self.postmiles}: write it as FROM:TO, such as 25.5:40.")
        inputs = Inputs(
            files_in(self.loops or ()),
            files_in(self.probes or ()),
            files_in(self.stations or ()),
            files_in([self.centre_line])[0] if self.centre_line else None,
            hints=Hints(self.encoding, timezone=self.timezone),
            select=Selection(postmiles=(float(stretch[1]), float(stretch[2])) if stretch else None),
            reach_m=self.reach,
            since=self.since,
            until=self.until,
        )
        answers = [
            (f"--{name.replace('_', '-')}", getattr(self, name))
            for name in ("direction", "date_order", "decimal", "freeway")
        ]
        for kind in ("probe", "loop", "station"):
            items = [
                item for text in getattr(self, f"{kind}_columns") or () for item in re.split(r",\s*(?=\w+=)", text)
            ]
            answers += [(f"--{kind}-columns", "=".join(pair)) for pair in pairs(items, f"--{kind}-columns")]
        for name, value in answers:
            inputs = inputs.answered(name, value) if value else inputs
        return inputs


def estimate(
    output: Output,
    given: Files,
    changes: Changes,
    where: Where,
    scenario: options.ScenarioPath = None,
    gate: options.Gate = None,
    alpha: options.Alpha = None,
    strict: Strict = False,
    holdout: Annotated[
        list[str] | None, flag("Score on unseen data: 0.2, devices=0.2 or stations=A,B.", metavar="WHAT")
    ] = None,
    forecast: Annotated[float, flag("Run on past the data.", metavar="MINUTES", min=0, max=1440)] = 0,
    csv: options.Csv = False,
    checkpoint_every: options.CheckpointEvery = None,
) -> None:
    """Estimate traffic from recorded loop and GNSS files. With no scenario, derive one from them."""
    from roadfuse.experiments.field.recorded import recorded_job
    from roadfuse.experiments.pipeline import run_job
    from roadfuse.experiments.storage.progress import Progress
    from roadfuse.sensors.recorded.text.log import ReadLog

    placement, to, log = where.placement(), output.destination(checkpoint_every, csv), ReadLog(strict)
    inputs, earlier = given.inputs(), Progress(to.folder).format_1_estimate() if to.resume else None
    job = recorded_job(
        inputs, scenario, changes.keys(gate=gate, alpha=alpha), holdout or (), 60 * forecast, log, earlier
    )
    for message in log.messages():
        terminal.tell(message)
    terminal.work_in(to.folder, "Updates", lambda watcher: run_job(job, placement, to, watcher))


def inspect(given: Files, strict: Strict = False) -> None:
    """Show what is understood of loop and GNSS files, without filtering them."""
    from roadfuse.experiments.report.inspection import inspection
    from roadfuse.sensors.recorded.text.log import ReadLog

    terminal.show(inspection(given.inputs(), log := ReadLog(strict)))
    for message in log.messages():
        terminal.out.print(terminal.printable(message))
    command = shlex.join(["roadfuse", "estimate", *sys.argv[sys.argv.index("inspect") + 1 :], "--out", "results"])
    terminal.out.print(terminal.printable(f"To estimate from them:\n{command}"))
