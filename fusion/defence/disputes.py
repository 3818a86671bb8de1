"""The rules that say where devices disagree, and whose claims count there. Results are by link unless they say not.

No rule is won by numbers: counts only have to reach a small quorum, so that one broken device raises no alarm.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from roadfuse.fusion.defence import tracks
from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.defence.tracks import (
    BEFORE,
    CAUGHT,
    DEVICE,
    FROM_M,
    FROM_S,
    LEAD,
    PAIR_FROM_M,
    PAIR_TO_M,
    SOURCE,
    SPEED,
    TO_M,
    TO_S,
    VALUE,
    Claims,
)
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array

MEMORY_S = 420.0  # how long a place stays contested after the last sign
RECENT_S = 120.0
_PLACE_M = 400.0  # what is this near counts as one place
_ALONE_M_S = 3.0  # beyond the spread, for one overtaking to dispute a place by itself
_CLEAR_GAP = 0.5  # of the bracket
_QUORUM, _TRACKLESS_QUORUM = 2, 3  # devices
_TRACK_DUE_S = 65.0  # a device that has made no hop by then has no track
_LATE_S = 60.0  # a hop may end this long after what it shows
_LEAST_SOURCES, _MOST_SOURCES = 3, 16


@dataclass(frozen=True)
class Evidence:
    """The hops at one moment. Honest drivers at one place and time differ by at most `spread_m_s`."""

    hops: Array
    edges_m: Array
    now_s: float
    spread_m_s: float

    def within(self, seconds: float) -> Array:
        """By hop."""
        return self.hops[:, TO_S] > self.now_s - seconds

    def claims(self, chosen: Array, margin_m: float = 0.0) -> Claims:
        """Each of the chosen hops claims its speed for the road that it covers."""
        return self.around(chosen & (self.hops[:, SPEED] >= 0), FROM_M, TO_M, SPEED, margin_m)

    def around(self, chosen: Array, from_m: int, to_m: int, speed: int, margin_m: float) -> Claims:
        """Each claims the speed in one of its columns, between the places in two others."""
        hops = self.hops[chosen].T
        return tracks.claims(self.edges_m, hops[DEVICE], hops[from_m] - margin_m, hops[to_m] + margin_m, hops[speed])

    def steady(self) -> Array:
        """By hop: the recent ones whose speed is like that of the hop before."""
        return self.within(RECENT_S) & (np.abs(self.hops[:, SPEED] - self.hops[:, BEFORE]) <= self.spread_m_s)


def observed(evidence: Evidence, fixes: Reports | None, interval_s: float) -> Evidence:
    """With an update's fixes. Hops are compared for some time, since the other device's next fix may be needed."""
    hops = tracks.extended(evidence.hops, fixes, evidence.now_s - max(MEMORY_S, 2 * interval_s))
    tracks.note_overtakings(hops, evidence.now_s - interval_s - _LATE_S, evidence.spread_m_s)
    return replace(evidence, hops=hops)


def bracket_of(evidence: Evidence, noise: Callable[[Array], Array]) -> tuple[Bracket, Array]:
    """All the rules together, and the source that is outvoted. `noise` is how far one report may be from a speed."""
    counted, nobody = evidence.hops[:, CAUGHT] == 0, np.full(len(evidence.edges_m) - 1, np.nan)
    least, most = witnessed(evidence, counted)
    strays, (lately, lasting) = trackless(evidence, least, most, noise), overtakings(evidence)
    contested = lasting | (strays.devices > 0)
    if not (disputed := lately | contested).any():
        return Bracket(least, nobody, nobody, most, nobody, nobody, disputed, contested), nobody
    everyone, credible = evidence.claims(np.ones_like(counted)), evidence.claims(counted)
    odd_source = np.where(disputed, outvoted(evidence, counted & evidence.within(MEMORY_S)), np.nan)
    disputed &= np.isnan(odd_source)
    for source in np.unique(odd_source[np.isfinite(odd_source)]):
        others = witnessed(evidence, counted & (evidence.hops[:, SOURCE] != source))
        least, most = np.where(odd_source == source, others, (least, most))
    low, high = np.fmin(credible.low, strays.low), np.fmax(credible.high, strays.high)
    steady = evidence.claims(counted & evidence.steady())
    apart = (steady.fast_bottom - steady.slow_top > _CLEAR_GAP * (high - low)) & (strays.devices == 0)
    camps = np.where(apart, (steady.slow_top, steady.fast_bottom), np.nan)
    stories = np.fmin(everyone.low, low), np.fmax(everyone.high, high)
    low, high = np.where(disputed, (low, high), (least, most))
    return Bracket(low, camps[0], camps[1], high, *stories, disputed, contested), odd_source


def overtakings(evidence: Evidence) -> tuple[Array, Array]:
    """Where devices have just passed each other too fast; and where two or more have been on each side of that."""
    lead = evidence.hops[:, LEAD]
    slow, fast, lately = (
        evidence.around(chosen, PAIR_FROM_M, PAIR_TO_M, SPEED, _PLACE_M / 2).devices
        for chosen in (
            lead < 0,
            lead > 0,
            (np.abs(lead) > evidence.spread_m_s + _ALONE_M_S) & evidence.within(RECENT_S),
        )
    )
    return lately > 0, np.minimum(slow, fast) >= _QUORUM


def witnessed(evidence: Evidence, counted: Array) -> tuple[Array, Array]:
    """The range of the recent claims nearby, widened by the spread. NaN unless a device has passed at a steady speed.

    Where speeds are changing, a hop's mean says little about any one place on it.
    """
    recent, steady = counted & evidence.within(RECENT_S), evidence.claims(counted & evidence.steady()).devices
    near, room = evidence.claims(recent, _PLACE_M), np.where(steady > 0, evidence.spread_m_s / 2, np.nan)
    return near.low - room, near.high + room


def trackless(evidence: Evidence, least: Array, most: Array, noise: Callable[[Array], Array]) -> Claims:
    """The claims of devices that left no track, where most of them lie beyond what the tracks allow."""
    hops = evidence.hops
    alone = np.append(np.diff(hops[:, DEVICE]) != 0, True)[: len(hops)] & (hops[:, FROM_S] == hops[:, TO_S])
    alone &= ~evidence.within(_TRACK_DUE_S)
    link, value = evidence.edges_m[1:-1].searchsorted(hops[:, TO_M], "right"), hops[:, VALUE]
    beyond = (value < (least - noise(least))[link]) | (value > (most + noise(most))[link])
    against, everyone = (
        evidence.around(chosen, TO_M, TO_M, VALUE, _PLACE_M) for chosen in (alone & beyond & (value > 0), alone)
    )
    stands = against.devices >= np.maximum(_TRACKLESS_QUORUM, everyone.devices / 2)
    return Claims(against.devices * stands, *(np.where(stands, each, np.nan) for each in against[1:]))


def catch(evidence: Evidence, place_m: Array, start_s: Array, least: Array, most: Array) -> None:
    """Mark, in place, the whole trip of each device that has overtaken or been overtaken, and passed a loop at a speed
    outside its range. The arguments are by loop, with the start of its reading.
    """
    hops, spread = evidence.hops, evidence.spread_m_s
    suspects = hops[np.isin(hops[:, DEVICE], hops[hops[:, LEAD] != 0, DEVICE])].T[..., None]
    passing = (suspects[FROM_M] <= place_m) & (place_m <= suspects[TO_M]) & (suspects[FROM_S] >= start_s - _LATE_S)
    own = suspects[[BEFORE, SPEED, VALUE]]
    off = (own.max(axis=0) < least - spread) | (own.min(axis=0) > most + spread)
    hops[np.isin(hops[:, DEVICE], suspects[DEVICE, (passing & off).any(axis=1)]), CAUGHT] = 1


def were_caught(evidence: Evidence, fixes: Reports) -> Array:
    """By fix."""
    caught = evidence.hops[evidence.hops[:, CAUGHT] > 0, DEVICE]
    return np.isin(tracks.numbers(fixes.keys()), caught) if len(caught) else np.zeros(len(fixes), bool)


def outvoted(evidence: Evidence, voting: Array) -> Array:
    """The source without which two or more others agree, and NaN where there is none. Each has one vote.

    `voting` is by hop. Sources agree where their claims span less than half of what they do with the odd one.
    """
    hops, links = evidence.hops, len(evidence.edges_m) - 1
    if not _LEAST_SOURCES <= len(sources := np.unique(hops[voting, SOURCE])) <= _MOST_SOURCES:
        return np.full(links, np.nan)
    each = [evidence.claims(voting & (hops[:, SOURCE] == source)) for source in sources]
    low, high, present = (np.array([getattr(own, name) for own in each]) for name in ("low", "high", "devices"))
    span = np.fmax.reduce(high) - np.fmin.reduce(low)
    rest = [np.fmax.reduce(np.delete(high, at, 0)) - np.fmin.reduce(np.delete(low, at, 0)) for at in range(len(each))]
    spans = np.nan_to_num(rest, nan=np.inf)
    settled = ((present > 0).sum(axis=0) >= _LEAST_SOURCES) & (spans.min(axis=0) < span / 2)
    return np.where(settled, sources[spans.argmin(axis=0)], np.nan)
