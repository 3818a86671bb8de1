"""Keeping to one direction of one road, where the files hold more."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.sensors.files.cleaning.series import Station
from roadfuse.sensors.files.formats.columns import MILE_M
from roadfuse.sensors.files.formats.unread import COMPASS
from roadfuse.sensors.files.text.log import QuestionError

_MOST_LISTED = 40


@dataclass(frozen=True)
class Selection:
    """The road and stretch that the user chose. If `found` is given, it collects the roads and several may remain."""

    freeway: str | None = None
    heading: str | None = None  # N, S, E or W
    postmiles: tuple[float, float] | None = None
    found: set[tuple[str, str]] | None = None

    def takes(self, freeway: str, heading: str) -> bool:
        """Whether this is the chosen road. An empty freeway or heading matches any."""
        same_freeway = not self.freeway or not freeway or _same_road(self.freeway, freeway)
        return same_freeway and (not heading or self.heading in (None, heading))

    def excludes(self, position_m: Any) -> Any:
        """Whether each position is outside the chosen stretch. One that is not known is not."""
        low, high = sorted(self.postmiles or (-np.inf, np.inf))
        return (position_m < low * MILE_M) | (position_m > high * MILE_M)

    def holds(self, station: Station) -> bool:
        return self.takes(station.freeway, station.heading) and not self.excludes(station.position_m)

    def require_one(self, path: Path, roads: Collection[tuple[str, str]]) -> None:
        """Ask the user to choose if several `roads`, each a freeway and a heading, are left."""
        if self.found is not None:
            self.found.update(roads)
            return
        freeways, headings = (sorted({road[part] for road in roads} - {""}) for part in (0, 1))
        if len(freeways) > 1:
            shown = ", ".join(freeways[:_MOST_LISTED])
            raise QuestionError(
                f"{path}: it covers {len(freeways)} roads ({shown}). Choose one with --freeway, and a stretch with "
                "--postmiles FROM:TO; or take them all with --each freeway.",
                [("--freeway", name) for name in freeways],
            )
        if len(headings) > 1:
            raise QuestionError(
                f"{path}: it covers the directions {' and '.join(headings)}. Choose one with --direction.",
                [("--direction", name) for name in headings],
            )


def road_of(freeway: str, direction: str) -> tuple[str, str]:
    """A direction that is no point of the compass, such as 1 or A, becomes part of the road's name."""
    if not direction or (compass := re.fullmatch(COMPASS, direction)):
        return freeway, compass[1].upper() if direction and compass else ""
    return f"{freeway}/{direction}".lstrip("/"), ""


def _same_road(asked: str, name: str) -> bool:
    """`210`, `I-210` and `i210` are one road; `I-5` and `SR-5` are not."""
    one, other = (re.sub(r"[\s_-]", "", each).upper() for each in (asked, name))
    return one == other or (
        (one.isdigit() or other.isdigit()) and re.sub(r"^\D+", "", one) == re.sub(r"^\D+", "", other)
    )
