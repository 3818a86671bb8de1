"""The flags that commands share, in groups."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from roadfuse.fusion.errors import InputError

if TYPE_CHECKING:
    from roadfuse.experiments.pipeline import Destination
    from roadfuse.experiments.running.hosts import Placement

# The scenario key behind each flag.
KEYS = {
    "gate": "filter.gate",
    "alpha": "filter.alpha",
    "filter": "filter.kind",
    "particles": "filter.particles",
    "interval": "time.interval_s",
    "seed": "filter.seed",
    "world_seed": "world.seed",
}


def flag(meaning: str, *names: str, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, help=meaning, rich_help_panel=panel, show_default=False, **more)


ScenarioPath = Annotated[
    Path | None, typer.Argument(help="A scenario file, or the folder that holds one.", show_default=False)
]
Overwrite = Annotated[bool, flag("Replace what the folder holds.", "--overwrite")]
Csv = Annotated[bool, flag("Also write the tables as CSV.", "--csv")]
WorldSeed = Annotated[int | None, flag("Seed of the simulated day.", panel="Filter")]
Gate = Annotated[str | None, flag("none, fisher, np, predictive, soft or trust.", panel="Filter")]
Alpha = Annotated[float | None, flag("The test's level. Default 0.01.", panel="Filter")]


@dataclass
class Output:
    out: Annotated[Path, flag("The folder for the results.", metavar="DIR")]
    resume: Annotated[bool, flag("Go on with unfinished work in that folder.", "--resume")] = False
    overwrite: Overwrite = False

    def destination(self, checkpoint_every: int | None = None, csv: bool = False) -> "Destination":
        from roadfuse.experiments.pipeline import Destination
        from roadfuse.experiments.storage.files import user_path

        if self.resume and self.overwrite:
            raise InputError("--resume keeps the folder's work and --overwrite replaces it. Give one of them.")
        return Destination(user_path(self.out), self.resume, self.overwrite, checkpoint_every, sys.argv[1:], csv)


CheckpointEvery = Annotated[
    int | None, flag("Updates between checkpoints. Default: as often as is cheap.", panel="Engine", min=1)
]


@dataclass
class Where:
    engine: Annotated[str, flag("ray (default), or inline for this process alone.", panel="Engine")] = "ray"
    shards: Annotated[
        int | None, flag("Default: one for each core, if there are particles enough.", panel="Engine")
    ] = None
    address: Annotated[str | None, flag("A Ray cluster to join. Default: RAY_ADDRESS.", panel="Engine")] = None
    timeout: Annotated[float, flag("Seconds of silence after which an actor is lost. Default 30.", panel="Engine")] = 30

    def placement(self) -> "Placement":
        from roadfuse.experiments.running.hosts import Placement

        return Placement(self.engine, self.shards, self.address, self.timeout)


@dataclass
class Changes:
    filter: Annotated[str | None, flag("local or bootstrap.", panel="Filter")] = None
    particles: Annotated[
        int | None, flag("Size of the ensemble. Default 1024, or 512 for a long derived road.", panel="Filter")
    ] = None
    interval: Annotated[float | None, flag("Between updates.", metavar="SECONDS", panel="Filter")] = None
    seed: Annotated[int | None, flag("Seed of the filter.", panel="Filter")] = None
    set: Annotated[list[str] | None, flag("Any scenario key. Repeatable.", metavar="KEY=VALUE", panel="Filter")] = None

    def keys(self, **more: Any) -> dict[str, Any]:
        from roadfuse.experiments.scenario.settings import parse_value

        given = {KEYS[name]: value for name, value in (vars(self) | more).items() if name in KEYS and value is not None}
        for key, text in pairs(self.set, "--set"):
            if key in given:
                raise InputError(f"{key} is given twice. Give it once.")
            given[key] = text if key == "name" else parse_value(text)
        return given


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
