"""The flags that commands share, in groups."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from roadfuse.experiments.api.flag_keys import changes
from roadfuse.fusion.errors import InputError

if TYPE_CHECKING:
    from roadfuse.experiments.runner.hosts import Placement


def flag(meaning: str, *names: str, metavar: str = "", panel: str | None = None, **more: Any) -> Any:
    """A command-line option. With no `metavar` it is a switch, which takes no value."""
    return typer.Option(*names, help=meaning, metavar=metavar, rich_help_panel=panel, show_default=False, **more)


ScenarioPath = Annotated[
    Path | None,
    typer.Argument(metavar="SCENARIO", help="A scenario file, or the folder that holds one.", show_default=False),
]
Overwrite = Annotated[bool, flag("Replace what the folder holds.", "--overwrite")]
Csv = Annotated[bool, flag("Also write the tables as CSV.", "--csv")]
Units = Annotated[str | None, flag("km/h and km, or mph and miles. Default: as the input.", metavar="metric|us")]
World = Annotated[str | None, flag("ctm, sumo or FILE.py:NAME.", metavar="WORLD", panel="Filter")]
WorldSeed = Annotated[int | None, flag("Seed of the simulated day.", metavar="N", panel="Filter")]
Gate = Annotated[
    str | None, flag("none, fisher, np, predictive, soft, trust or FILE.py:NAME.", metavar="GATE", panel="Filter")
]
Ahead = Annotated[str | None, flag("On a learned road: forecast this far ahead, as in 15,30,60.", metavar="MINUTES")]
Keys = Annotated[list[str] | None, flag("Any scenario key. Repeatable.", metavar="KEY=VALUE", panel="Filter")]
Alpha = Annotated[float | None, flag("The test's level. Default 0.01.", metavar="LEVEL", panel="Filter")]


def _engine(meaning: str, metavar: str) -> Any:
    return flag(meaning, metavar=metavar, panel="Engine")


@dataclass
class Out:
    out: Annotated[Path, flag("The folder for the results.", metavar="DIR")]
    resume: Annotated[bool, flag("Go on with unfinished work in that folder.", "--resume")] = False
    overwrite: Overwrite = False


@dataclass
class Checkpoints:
    checkpoint_every: Annotated[
        int | None, _engine("Updates between checkpoints. Default: as often as is cheap.", "N")
    ] = None
    checkpoint_to: Annotated[
        str | None, _engine("Where shards write their own: a shared folder, or s3://...", "URI")
    ] = None


@dataclass
class ClusterFlags:
    engine: Annotated[str, _engine("Default ray; inline is this process alone.", "ray|inline")] = "ray"
    address: Annotated[str | None, _engine("A Ray cluster to join. Default: RAY_ADDRESS.", "HOST:PORT")] = None
    timeout: Annotated[float, _engine("Of silence, after which an actor is lost. Default 30.", "SECONDS")] = 30


@dataclass
class Where(ClusterFlags):
    shards: Annotated[int | None, _engine("Actors. Default: one for each node that pays.", "N")] = None

    def placement(self) -> "Placement":
        from roadfuse.experiments.runner.hosts import Placement

        return Placement(self.engine, self.shards, self.address, self.timeout)


@dataclass
class Changes:
    filter: Annotated[str | None, flag("Default local.", metavar="local|bootstrap", panel="Filter")] = None
    particles: Annotated[
        int | None, flag("Default 1024, or 512 for a long derived road.", metavar="N", panel="Filter")
    ] = None
    interval: Annotated[float | None, flag("Between updates.", metavar="SECONDS", panel="Filter")] = None
    seed: Annotated[int | None, flag("Seed of the filter.", metavar="N", panel="Filter")] = None
    set: Keys = None

    def keywords(self) -> dict[str, Any]:
        from roadfuse.experiments.scenario.keys import parse_value

        others = {}
        for key, text in pairs(self.set, "--set"):
            if key in others:
                raise InputError(f"{key} is given twice. Give it once.")
            others[key] = text if key == "name" else parse_value(text)
        return vars(self) | {"set": others}

    def keys(self, **more: Any) -> dict[str, Any]:
        given = self.keywords()
        return changes(given.pop("set"), **given, **more)


def _files(meaning: str) -> Any:
    return flag(f"{meaning} Repeatable; a folder or a quoted pattern gives many.", metavar="FILE", panel="Files")


def _reading(meaning: str, metavar: str, *names: str) -> Any:
    return flag(meaning, *names, metavar=metavar, panel="Reading them")


def mapping(example: str) -> Any:
    return _reading(f"As in {example}, with a unit if need be. Repeatable.", "ROLE=COLUMN")


Strict = Annotated[bool, _reading("Refuse broken lines instead of skipping them.", "", "--strict")]


@dataclass
class LoopFiles:
    loops: Annotated[list[Path] | None, _files("Loop readings.")] = None
    stations: Annotated[list[Path] | None, _files("Where the loops stand.")] = None
    centre_line: Annotated[
        Path | None, flag("GeoJSON, KML or a shapefile, to match coordinates to.", metavar="FILE", panel="Files")
    ] = None
    direction: Annotated[
        str | None, _reading("increasing or decreasing, as positions run along the travel; or N, S, E or W.", "WAY")
    ] = None
    loop_columns: Annotated[list[str] | None, mapping("flow=n:count")] = None
    station_columns: Annotated[list[str] | None, mapping("position=pm:mi")] = None
    timezone: Annotated[str | None, _reading("Of dates that carry none, and of the report.", "ZONE")] = None
    date_order: Annotated[str | None, _reading("For dates like 02/08/2008.", "dmy|mdy|ymd")] = None
    decimal: Annotated[str | None, _reading("The decimal mark, where it is in doubt.", ".|,")] = None
    encoding: Annotated[str | None, _reading("Of text files, where it is guessed wrongly.", "NAME")] = None
    freeway: Annotated[str | None, _reading("Only this road, as the files name it.", "NAME")] = None
    postmiles: Annotated[str | None, _reading("Only this stretch, in miles.", "FROM:TO")] = None
    since: Annotated[str | None, _reading("Only data from this time.", "TIME")] = None
    until: Annotated[str | None, _reading("Only data up to this time.", "TIME")] = None
    reach: Annotated[float | None, _reading("How far from the centre line a fix may be.", "METRES")] = None


@dataclass
class Files(LoopFiles):
    probes: Annotated[list[Path] | None, _files("GNSS fixes.")] = None
    probe_columns: Annotated[list[str] | None, mapping("speed=v:km/h")] = None


Ramps = Annotated[list[Path] | None, _files("Counts at on-ramps and off-ramps.")]


def pairs(items: Sequence[str] | None, name: str) -> list[tuple[str, str]]:
    for item in items or ():
        if "=" not in item:
            raise InputError(f"{name} {item}: there is no '='. Write it as NAME=VALUE.")
    return [(key.strip(), value.strip()) for key, _, value in (item.partition("=") for item in items or ())]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as flags, and hand the command the dataclass."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}
    flat = [
        q for p in own for q in (inspect.signature(groups[p.name]).parameters.values() if p.name in groups else [p])
    ]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        made = {
            name: kind(**{f.name: given.pop(f.name) for f in dataclasses.fields(kind)}) for name, kind in groups.items()
        }
        command(**made, **given)

    wrapper.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in flat}
    return wrapper
