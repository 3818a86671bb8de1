"""A scenario: checked settings and their road, read from and written to TOML with CSV tables."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomlkit
from pydantic import BaseModel

from roadfuse.experiments.scenario.builtin import builtin_road
from roadfuse.experiments.scenario.history_files import StoredHistory, read_history
from roadfuse.experiments.scenario.keys import merge, validate
from roadfuse.experiments.scenario.parts import described, separated
from roadfuse.experiments.scenario.road import LINK_COLUMNS, Road, read_road
from roadfuse.experiments.scenario.settings import Settings, StationKeys
from roadfuse.experiments.storage import old_formats
from roadfuse.experiments.storage.contents import ROAD_TABLES, scenario_files
from roadfuse.experiments.storage.folder import MANIFEST, TEMPLATES, claimed
from roadfuse.experiments.storage.versions import FORMAT_VERSION
from roadfuse.experiments.units import Clock
from roadfuse.fusion.errors import InputError, user_path
from roadfuse.fusion.forecast.predicting import History
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing.shape import Shape
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.network import ROAD_SPACING_M
from roadfuse.sensors.files.networks.sumo_configuration import read_configuration
from roadfuse.sensors.files.text.decoding import read_text
from roadfuse.sensors.files.text.nesting import parse_toml

_SIGNS = {"increasing": 1, "decreasing": -1}
DATED_FROM_S = 1e8  # 1973
_FILES = {name: f"corridor.{name}" for name in (*ROAD_TABLES, "capacity")}  # and the keys that name them
_FILES |= {name: f"history.{name}" for name in ("usual", "predictors")}


class LearnedStations(NamedTuple):
    position_m: Array
    distance_m: Array
    sound: Array  # whether its usual readings are


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    road: Road
    path: Path | None = None
    parts: Mapping[str, Any] = field(default_factory=dict)  # the user's own, by the names that the settings give
    learned: StoredHistory | None = field(default=None, repr=False)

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
        if unknown := settings.correction.shape.keys() - set(Shape._fields):
            raise self.error(f"correction.shape names {min(unknown)!r}. Choose from: {', '.join(Shape._fields)}.")
        for i, incident in enumerate(settings.incidents):
            if incident.link >= corridor.links:
                raise self.error(f"incidents.{i}.link is {incident.link}. The links are 0 to {corridor.links - 1}.")
        for i, ramp in enumerate(settings.ramps):
            if ramp.link not in (*corridor.entries, *corridor.exits):
                raise self.error(f"ramps.{i}.link is {ramp.link}, which has no demand or split. Take the ramp out.")
        for i, road in enumerate(settings.roads):
            if road.name not in self.road_names:
                raise self.error(f"roads.{i}.name is {road.name!r}, which is no road of the links. Take it out.")
        for lacking in set(self.history.roads if self.history else ()) - set(self.roads):
            raise self.error(
                f"its history is of the road {lacking or 'with no name'}, which the links lack. Learn again."
            )
        for i, route in enumerate(settings.routes):
            try:
                self.route_links(route.roads)
            except ValueError as error:
                raise self.error(
                    f"routes.{i} cannot reach {error}. Name a network's roads that lead to each other."
                ) from None
        for i, attack in enumerate(settings.attacks):
            if attack.road not in self.roads:
                raise self.error(f"attacks.{i}.road is {attack.road!r}. Give one of a network's roads, and only there.")
            length_m = corridor.length_m[corridor.roads[self.road_number(attack.road)]].cumsum()[-1]
            if not attack.from_m < attack.to_m <= length_m:
                raise self.error(f"attacks.{i}.to_m must be above from_m and at most {length_m:.0f}.")

    @property
    def corridor(self) -> Corridor:
        return self.road.corridor

    @property
    def history(self) -> History | None:
        return self.learned.history if self.learned else None

    @property
    def files(self) -> list[Path]:
        """Those that it was read from."""
        return [path for path in (self.path, *_table_paths(self.settings, self.path).values()) if path]

    @property
    def sumo_config(self) -> Path | None:
        """The file that `world.config` names. Like the tables, it is found from the scenario's own folder."""
        name = self.settings.world.config
        return ((self.path.parent if self.path else Path()) / user_path(name)).resolve() if name else None

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path or 'scenario'}: {problem}")

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with these dotted keys set, as in `{"filter.gate": "trust"}`."""
        plain, parts = separated(changes)
        settings = validate(merge(self.settings.model_dump(), plain), str(self.path or "scenario"))
        same = _table_paths(settings, self.path) == _table_paths(self.settings, self.path)
        road, learned = (self.road, self.learned) if same else _tables(settings, self.path)
        return Scenario(settings, road, self.path, {**self.parts, **parts}, learned)

    def identity(self) -> dict[str, Any]:
        """All that results depend on: the settings, with a digest of each table in place of its path."""
        found = self.road.digests | (self.learned.digests if self.learned else {})
        digests = {_FILES[name]: digest for name, digest in found.items()}
        if self.sumo_config and self.settings.world.model == "sumo":
            digests["world.config"] = read_configuration(self.sumo_config).digest()
        own = {name: described(part) for name, part in self.parts.items()}
        return merge(self.settings.model_dump(mode="json"), digests) | {"own parts": own}

    @cached_property
    def _axes(self) -> Array:
        """`[2, roads]`: the position of each road's start, and the sign of its positions."""
        axes: dict[str | None, Any] = {None: self.settings.corridor} | {each.name: each for each in self.settings.roads}
        found = [(axes[name].origin_m, _SIGNS[axes[name].direction]) if name in axes else (0, 1) for name in self.roads]
        return np.array(found, float).T

    @property
    def road_names(self) -> tuple[str, ...]:
        """Empty unless it is a network."""
        return self.corridor.network.names if self.corridor.network else ()

    @property
    def roads(self) -> tuple[str | None, ...]:
        """Each road's name. A single road is a network of one, whose name is None."""
        return self.road_names or (None,)

    def position_m(self, distance_m: Any) -> Any:
        """Distances from the upstream end, on the axis of the user's files. Each road has its own."""
        road = np.clip(np.round(np.nan_to_num(distance_m) / ROAD_SPACING_M), 0, len(self.roads) - 1).astype(int)
        return self._axes[0, road] + self._axes[1, road] * (distance_m - road * ROAD_SPACING_M)

    def distance_m(self, position_m: Any, road: str | None = None) -> Any:
        """The reverse of `position_m`. A position far off its road stays off every road."""
        if road not in self.roads:
            raise self.error(f"a position is on the road {road!r}. Give one of its roads, such as {self.roads[0]!r}.")
        origin_m, sign = self._axes[:, number := self.road_number(road)]
        before_m = -1 if number else -np.inf
        after_m = ROAD_SPACING_M / 2 if number + 1 < len(self.roads) else np.inf
        return number * ROAD_SPACING_M + np.clip(sign * (position_m - origin_m), before_m, after_m)

    def ends_m(self, road: str | None = None) -> list[float]:
        """The least and the greatest position of a road."""
        corridor, links = self.corridor, self.corridor.roads[self.road_number(road)]
        ends_m = corridor.edges_m[links.start], corridor.edges_m[links.stop - 1] + corridor.length_m[links.stop - 1]
        return sorted(self.position_m(np.array(ends_m)))

    def road_like(self, name: str) -> str | None:
        """The road that a file means by this name, whatever its case and spacing."""
        alike = (each for each in self.road_names if _bare(each) == _bare(name))
        return name if name in self.road_names else next(alike, None)

    def road_number(self, name: str | None) -> int:
        return self.road_names.index(name) if name else 0

    def route_links(self, roads: Sequence[str]) -> Array:
        if not self.corridor.network:
            raise ValueError(roads[0])
        return self.corridor.network.route(roads)

    def station_distances_m(self, stations: Sequence[StationKeys]) -> Array:
        return np.array([self.distance_m(each.position_m, each.road) for each in stations], float)

    def alone(self, road: int) -> "Scenario":
        """One road of a network, with no traffic: enough to score it by."""
        links = {name: self.road.links[name][self.corridor.roads[road]] for name in LINK_COLUMNS}
        axis = {"origin_m": self._axes[0, road], "direction": "increasing" if self._axes[1, road] > 0 else "decreasing"}
        settings = Settings.model_validate({"corridor": axis, "time": self.settings.time})
        return Scenario(settings, Road(links, {"time_s": np.zeros(1), "link_0": np.zeros(1)}, {"time_s": np.zeros(1)}))

    def local_s(self, time_s: Array) -> Array:
        """Times of a real road's data, on the clock that its days were learned by."""
        return Clock(bool(np.min(time_s, initial=np.inf) > DATED_FROM_S), self.settings.reading.timezone).local_s(
            time_s
        )

    def learned_stations(self) -> LearnedStations:
        """Those of the `history`."""
        assert self.history
        always = {each.name for each in self.settings.stations if each.faulty and each.faulty_since_s is None}
        position_m, distance_m = np.empty((2, len(self.history.names)))
        for road, own in self.history.by_road:
            sign = self._axes[1, self.road_number(road)]
            position_m[own] = sign * self.history.position_m[own]
            distance_m[own] = self.distance_m(position_m[own], road)
        return LearnedStations(position_m, distance_m, np.array([name not in always for name in self.history.names]))

    def link_at(self, position_m: Any, road: str | None = None) -> Any:
        """The link under each position, or -1 off the corridor."""
        return self.corridor.link_at(np.asarray(self.distance_m(position_m, road)))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write `scenario.toml` and its tables, with every key explained."""
        texts = self.texts()
        with claimed(user_path(folder), TEMPLATES) as to:
            if not (to.path / MANIFEST).exists():
                to.adopt(old_formats.saved_scenario(to.path, lambda: self._replaceable_texts(to.path)))
            to.check(texts, overwrite)
            to.write({name: text.encode(errors="replace") for name, text in texts.items()})
        return to.path / scenario_files()[0]

    def _replaceable_texts(self, folder: Path) -> dict[str, str]:
        """Those of the folder's scenario, if no value is lost with it: it is the built-in one, this, or its source."""
        there = load_scenario(folder)
        is_source = self.path and there.path and self.path.resolve() == there.path.resolve()
        return there.texts() if is_source or there.texts() in (self.texts(), load_scenario().texts()) else {}

    def texts(self, suffix: str = "") -> dict[str, str]:
        """The content of its files, by name."""
        texts = self.road.texts() | (self.learned.texts if self.learned else {})
        toml, *tables = scenario_files(suffix, texts)
        paths = {_FILES[name]: file for name, file in zip(texts, tables, strict=True)}
        if self.sumo_config:
            paths["world.config"] = str(self.sumo_config)
        keys = merge(self.settings.model_dump(), paths | {"format_version": FORMAT_VERSION})
        document = tomlkit.document()
        _fill(document, Settings.model_validate(keys))
        return {toml: document.as_string()} | dict(zip(tables, texts.values(), strict=True))


def _bare(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).upper()


def read_toml(path: Path) -> dict[str, Any]:
    if not (text := read_text(path)).strip():
        raise InputError(f"{path}: the file is empty. Write some keys in it; `roadfuse init` shows them.")
    try:
        return parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}. Mend that line; text needs straight quotes.") from None


def load_scenario(path: str | Path | None = None, changes: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario in a TOML file (or the folder that holds it), or else the built-in one, with dotted keys set."""
    file, raw = None, Settings().model_dump()
    if path is not None:
        file = user_path(path) / "scenario.toml" if os.path.isdir(user_path(path)) else user_path(path)
        keys = read_toml(file)
        raw = {"name": file.resolve().parent.name.encode(errors="replace").decode()} | keys
    plain, parts = separated({} if changes is None else changes)
    settings = validate(merge(raw, plain), str(file or "scenario"))
    road, learned = _tables(settings, file)
    return Scenario(settings, road, file, parts, learned)


def in_zone(scenario: Scenario, zone: str | None) -> Scenario:
    """For data of that time zone. Days that were learned with no zone were on the local clock, whatever that is."""
    if scenario.history and not scenario.settings.reading.timezone:
        return scenario.changed({"reading.timezone": zone})
    return scenario


def scenario_from(given: Scenario | str | Path | None, changes: Mapping[str, Any]) -> Scenario:
    return given.changed(changes) if isinstance(given, Scenario) else load_scenario(given, changes)


def _table_paths(settings: Settings, file: Path | None) -> dict[str, Path | None]:
    folder, given = file.parent if file else Path(), {name: attrgetter(key)(settings) for name, key in _FILES.items()}
    return {name: folder / user_path(path.replace("\\", "/")) if path else None for name, path in given.items()}


def _tables(settings: Settings, file: Path | None) -> tuple[Road, StoredHistory | None]:
    links, demand, splits, capacity, usual, predictors = _table_paths(settings, file).values()
    if bool(usual) != bool(predictors):
        raise InputError(f"{file or 'scenario'}: give both history.usual and history.predictors, or neither.")
    learned = read_history(usual, predictors) if usual and predictors else None
    if links and demand:
        return read_road(links, demand, splits, capacity), learned
    if links or demand or splits or capacity:
        raise InputError(f"{file or 'scenario'}: give both corridor.links and corridor.demand, or no table at all.")
    return builtin_road(), learned


def _fill(table: Any, section: BaseModel) -> None:
    """Each key under its meaning. One that is not set is there as a comment."""
    for name, about in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, BaseModel):
            table[name] = _table(value)
        elif isinstance(section, Settings) and isinstance(value, list):
            table.add(tomlkit.nl()).add(tomlkit.comment(f"[[{name}]]: {about.description}."))
            if value:
                table[name] = [_table(item) for item in value]
        else:
            table.add(tomlkit.comment(f"{about.description}."))
            if value is None:
                table.add(tomlkit.comment(f"{name} ="))
            else:
                table[name] = _inline(value)


def _table(section: BaseModel) -> Any:
    _fill(table := tomlkit.table(), section)
    return table


def _inline(value: Any) -> Any:
    if isinstance(value, BaseModel | dict):
        (inline := tomlkit.inline_table()).update({name: _inline(each) for name, each in dict(value).items()})
        return inline
    if isinstance(value, list):
        (array := tomlkit.array()).extend(map(_inline, value))
        return array
    return value


def require_scenario(given: object) -> None:
    if not isinstance(given, Scenario):
        raise InputError(f"{given!r:.80} is not a scenario. Make one with load_scenario(path).")
