"""Which of the scenario's stations the rows of a live feed are from."""

import math
from collections.abc import Mapping

from roadfuse.sensors.files.known_stations import KnownStation, KnownStations
from roadfuse.sensors.files.text.log import ReadLog

_DROPPED = "Their readings are dropped. To use them, make the scenario again from data that have them."
_MISSED_READINGS = 2


class StationsHeard:
    """A feed shows a few stations at a time. So a new name at a known place is that station only while the station
    does not report under another: otherwise it is a second sensor there, such as one on a ramp.
    """

    def __init__(self, known: KnownStations) -> None:
        self.known, self._told = known, set[tuple[str, str]]()
        self._heard: dict[str, tuple[str, float]] = {}  # by station: the feed's name for it, and its latest time

    def match(
        self, places_m: Mapping[str, float], times_s: Mapping[str, float], road: str, log: ReadLog
    ) -> dict[str, KnownStation]:
        """By the feed's names, each of which has a position or NaN, and its latest time. Each doubt is noted once."""
        matches = self.known.match(places_m, road)
        for name, station in list(matches.found.items()):
            other, last_s = self._heard.get(station.name, (name, -math.inf))
            silent = times_s[name] - last_s > _MISSED_READINGS * station.interval_s
            if name in matches.renamed and other != name and not silent:
                del matches.found[name]
                matches.renamed.remove(name)
                matches.unknown.append(name)
            else:
                self._heard[station.name] = name, times_s[name]
        matches.renamed = self._untold(matches.renamed, road, "renamed")
        matches.unknown = self._untold(matches.unknown, road, "unknown")
        matches.moved = {name: matches.moved[name] for name in self._untold(list(matches.moved), road, "moved")}
        for note in matches.notes(_DROPPED):
            log.note(note)
        return matches.found

    def _untold(self, names: list[str], road: str, doubt: str) -> list[str]:
        new = [name for name in names if (f"{doubt} on {road}", name) not in self._told]
        self._told.update((f"{doubt} on {road}", name) for name in new)
        return new
