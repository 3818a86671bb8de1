"""A scenario: checked settings and their road, read from and written to TOML with CSV tables."""

import hashlib
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import BaseModel

from roadfuse.experiments import files
from roadfuse.experiments.builtin import builtin_road
from roadfuse.experiments.road import Road, read_road
from roadfuse.experiments.settings import Settings, merge, validate
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.sensors.recorded.text import read_text

_TABLES = ("links", "demand", "splits")


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    road: Road
    path: Path | None = None

    def __post_init__(self) -> None:
        settings, corridor = self.settings, self.corridor
        link, step_s = int(np.argmin(corridor.crossing_s)), settings.time.step_s
        if step_s > corridor.crossing_s[link] * (1 + 1e-9):
            raise self.error(
                f"time.step_s is {step_s:g}, but traffic crosses link {link} ({corridor.length_m[link]:g} m) in "
                f"{corridor.crossing_s[link]:.2f} s. Set a step no longer than that, or join the link to a neighbour."
            )
        for name in ("incidents", "attacks"):
            for i, event in enumerate(getattr(settings, name)):
                if event.end_s <= event.start_s:
                    raise self.error(f"{name}.{i}.end_s is {event.end_s:g}. It must be later than start_s.")
        for i, incident in enumerate(settings.incidents):
            if incident.link >= corridor.links:
                raise self.error(f"incidents.{i}.link is {incident.link}. The links are 0 to {corridor.links - 1}.")
        for i, attack in enumerate(settings.attacks):
            if not attack.from_m < attack.to_m <= corridor.edges_m[-1]:
                raise self.error(f"attacks.{i}.to_m must be above from_m and at most {corridor.edges_m[-1]:.0f}.")

    @cached_property
    def corridor(self) -> Corridor:
        return self.road.corridor()

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path or 'scenario'}: {problem}")

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with these dotted keys set, as in `{"filter.gate": "trust"}`."""
        settings = validate(merge(self.settings.model_dump(), changes), str(self.path or "scenario"))
        same = all(getattr(settings.corridor, name) == getattr(self.settings.corridor, name) for name in _TABLES)
        return Scenario(settings, self.road if same else _road(settings, self.path), self.path)

    def identity(self) -> dict[str, Any]:
        """All that results depend on: the settings, with a digest of each table in place of its path."""
        digests = {
            f"corridor.{name}": "sha256:" + hashlib.sha256(text.encode()).hexdigest()
            for name, text in self.road.texts().items()
        }
        return merge(self.settings.model_dump(mode="json"), digests)

    def position_m(self, distance_m: Any) -> Any:
        """Distances from the upstream end, on the axis of the user's files."""
        keys = self.settings.corridor
        return keys.origin_m + (distance_m if keys.direction == "increasing" else -distance_m)

    def distance_m(self, position_m: Any) -> Any:
        keys = self.settings.corridor
        return position_m - keys.origin_m if keys.direction == "increasing" else keys.origin_m - position_m

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write `scenario.toml` and its tables, with every key explained."""
        with files.claimed(Path(folder)):
            files.refuse_existing(Path(folder), () if overwrite else scenario_files())
            return write_scenario(self, Path(folder))


def write_scenario(scenario: Scenario, folder: Path, suffix: str = "") -> Path:
    toml, *tables = scenario_files(suffix)
    for name, text in zip(tables, scenario.road.texts().values(), strict=True):
        files.write_text(folder / name, text)
    paths = {f"corridor.{name}": file for name, file in zip(_TABLES, tables, strict=True)}
    settings = Settings.model_validate(merge(scenario.settings.model_dump(), paths))
    files.write_text(folder / toml, "\n".join(_commented(settings)) + "\n")
    return folder / toml


def scenario_files(suffix: str = "") -> list[str]:
    return [f"scenario{suffix}.toml", *(f"{name}{suffix}.csv" for name in _TABLES)]


def read_toml(path: Path) -> dict[str, Any]:
    if not (text := read_text(path)).strip():
        raise InputError(f"{path}: the file is empty. Write some keys in it; `roadfuse init` shows them.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}. Mend that line; text needs straight quotes.") from None


def load_scenario(path: str | Path | None = None, changes: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario in a TOML file (or the folder that holds it), or else the built-in one, with dotted keys set."""
    file = None if path is None else Path(path) / "scenario.toml" if Path(path).is_dir() else Path(path)
    raw = {} if file is None else {"name": file.resolve().parent.name} | read_toml(file)
    settings = validate(merge(Settings().model_dump() if file is None else raw, changes or {}), str(file or "scenario"))
    return Scenario(settings, _road(settings, file), file)


def _road(settings: Settings, file: Path | None) -> Road:
    folder = file.parent if file else Path()
    names = (getattr(settings.corridor, name) for name in _TABLES)
    links, demand, splits = (folder / name.replace("\\", "/") if name else None for name in names)
    if links and demand:
        return read_road(links, demand, splits)
    if links or demand or splits:
        raise InputError(f"{file or 'scenario'}: give both corridor.links and corridor.demand, or no table at all.")
    return builtin_road()


def _commented(section: BaseModel) -> list[str]:
    lines, later = [], []
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, BaseModel):
            later += ["", f"[{name}]", *_commented(value)]
        elif isinstance(section, Settings) and isinstance(value, list):
            later += ["", f"# [[{name}]]: {field.description}."]
            later += [line for item in value for line in (f"[[{name}]]", *_commented(item))]
        else:
            lines += [f"# {field.description}.", f"# {name} =" if value is None else f"{name} = {_inline(value)}"]
    return lines + later


def _inline(value: Any) -> str:
    if isinstance(value, BaseModel):
        value = value.model_dump()
    if isinstance(value, dict):
        return "{ " + ", ".join(tomli_w.dumps({name: item}).strip() for name, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()
