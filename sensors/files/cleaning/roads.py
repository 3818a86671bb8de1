"""Keeping to one direction of one road, where the files hold more."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from roadfuse.sensors.files.cleaning.series import Station
from roadfuse.sensors.files.formats.columns import MILE_M
from roadfuse.sensors.files.formats.unread import COMPASS
from roadfuse.sensors.files.text.log import QuestionError

_MOST_LISTED = 40


@dataclass(frozen=True)
class Selection:
    """With `found`, the roads are only noted there, and none need be chosen."""

    freeway: str | None = None
    heading: str | None = None  # N, S, E or W
    postmiles: tuple[float, float] | None = None
    found: set[tuple[str, str]] | None = None

    def takes(self, freeway: str, heading: str) -> bool:
        """A file that does not say passes."""
        return (not self.freeway or not freeway or _same_road(self.freeway, freeway)) and self.heading in (
            None,
            heading or self.heading,
        )

    def holds(self, station: Station) -> bool:
        low, high = sorted(self.postmiles or (-np.inf, np.inf))
        return self.takes(station.freeway, station.heading) and not (
            station.position_m < low * MILE_M or station.position_m > high * MILE_M
        )

    def require_one(self, path: Path, roads: Collection[tuple[str, str]]) -> None:
        """`roads` are the freeways and headings that are left."""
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
