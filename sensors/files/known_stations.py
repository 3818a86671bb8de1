"""Finding a file's stations among those that a scenario lists: by name, and by place."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from roadfuse.sensors.files.cleaning.screening import spelt_alike
from roadfuse.sensors.files.sensor_names import with_road
from roadfuse.sensors.files.stations import MOVED_M

_MOST_NAMED = 8


class KnownStation(Protocol):
    """A station as a scenario lists it."""

    name: str
    road: str | None
    position_m: float
    interval_s: float
    occupied_veh_km: float
    lanes: float
    lane_names: list[str]
    dead_lanes: list[str]


@dataclass
class Matches:
    """By the file's names. Those that are `found` under another name are also `renamed`. One that has `moved`, by so
    many metres, is found only if it is still nearer to its old place than to any other station's.
    """

    found: dict[str, KnownStation] = field(default_factory=dict)
    renamed: list[str] = field(default_factory=list)
    moved: dict[str, float] = field(default_factory=dict)
    unknown: list[str] = field(default_factory=list)

    def notes(self, otherwise: str) -> list[str]:
        """`otherwise` says what becomes of the stations that are not found."""
        renamed = [f"{name} as {self.found[name].name}" for name in self.renamed]
        near = [f"{name} by {by_m:,.0f} m" for name, by_m in self.moved.items() if name in self.found]
        far = [f"{name} by {by_m:,.0f} m" for name, by_m in self.moved.items() if name not in self.found]
        sentences = (
            (renamed, "Took stations with new names as the scenario's, by their places or spellings ({})."),
            (near, "Some stations have moved a little, and still count as the scenario's ({})."),
            (far, "Some stations have moved far from their places in the scenario ({}). " + otherwise),
            (self.unknown, "Some stations are unknown to the scenario, by name and by place ({}). " + otherwise),
        )
        return [sentence.format(_listed(names)) for names, sentence in sentences if names]


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


@dataclass(frozen=True)
class KnownStations:
    """A scenario's stations. `road_like` gives the scenario's name of a road that a file names, if it has that road."""

    stations: Sequence[KnownStation]
    road_like: Callable[[str], str | None]
    _by_road: dict[str, dict[str, KnownStation]] = field(default_factory=dict)

    def match(self, places_m: Mapping[str, float], road: str = "") -> Matches:
        """`places_m` are the positions of a file's stations, or NaN, on the `road` that it gives, if it gives one.

        A name decides where the place agrees, and otherwise the place does. No two are found as the same station.
        """
        listed, matches = self._on(road), Matches()
        named = {name: station for name in places_m if (station := self._named(name, road))}
        alike = spelt_alike([name for name in places_m if name not in named], listed)
        named |= {name: listed[other] for name, other in alike.items()}
        apart_m = {name: abs(station.position_m - places_m[name]) for name, station in named.items()}
        taken: set[str] = set()

        def take(name: str, station: KnownStation) -> None:
            if name not in matches.found and station.name not in taken:
                matches.found[name] = station
                taken.add(station.name)

        for name in (name for name in named if not apart_m[name] > MOVED_M):
            take(name, named[name])
        rest = {name: at_m for name, at_m in places_m.items() if name not in matches.found}
        for name, other in _at_one_place(rest, listed.values()):
            take(name, listed[other])
        for name in (name for name in rest if name not in matches.found):
            if name not in named or not apart_m[name] > MOVED_M:
                matches.unknown.append(name)
                continue
            matches.moved[name] = apart_m[name]
            if all(abs(each.position_m - rest[name]) >= apart_m[name] for each in listed.values()):
                take(name, named[name])
        matches.renamed = [name for name, each in matches.found.items() if name in alike or each is not named.get(name)]
        return matches

    def has_road(self, road: str) -> bool:
        return bool(self._on(road))

    def _named(self, name: str, road: str) -> KnownStation | None:
        names = with_road(name, road), with_road(name, self.road_like(road) or road), name
        return next(filter(None, map(self._on(road).get, names)), None)

    def _on(self, road: str) -> dict[str, KnownStation]:
        """By name. A file may give only the freeway or only the direction, and leave the rest to a station table."""
        if road not in self._by_road:
            own = self.road_like(road)
            self._by_road[road] = {
                each.name: each
                for each in self.stations
                if not road or not each.road or each.road == own or road in each.road.rsplit(" ", 1)
            }
        return self._by_road[road]


def _at_one_place(places_m: Mapping[str, float], stations: Collection[KnownStation]) -> list[tuple[str, str]]:
    """Pairs of a file's name and a station's, the nearest first. A position alone does not choose between roads."""
    if len({each.road for each in stations}) > 1:
        return []
    pairs = ((abs(each.position_m - at_m), name, each.name) for name, at_m in places_m.items() for each in stations)
    return [(name, other) for _, name, other in sorted(pair for pair in pairs if pair[0] <= MOVED_M)]
