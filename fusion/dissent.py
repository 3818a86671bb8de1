"""Finding the places where independent sensors agree with each other against the ensemble."""

import numpy as np

from roadfuse.fusion.arrays import Array

NEAR = 2  # sites this close count as one place
_WINDOW_S = 150.0
_UNPROVEN_VOTE = 0.4
_MOST_REPORTS = 20_000


def nearby(sites: Array, amounts: Array) -> Array:
    """For each report, the sum of `amounts` over the reports near its site."""
    by_site = np.bincount(sites, amounts)
    return np.convolve(by_site, np.ones(2 * NEAR + 1))[NEAR:][sites]


class Dissent:
    """The recent reports that the ensemble could not explain. Each sensor has one vote at a place."""

    FIELDS = ("key", "time_s", "site", "value", "high", "vote", "opposed")

    def __init__(self, quorum: float) -> None:
        self.quorum = quorum
        self.held = {name: np.empty(0, np.uint64 if name == "key" else np.float64) for name in self.FIELDS}

    def note(self, now_s: float, dissenting: Array, proven: Array, **reports: Array) -> None:
        """Take in an update's reports. `opposed` says that a proven sensor nearby agrees with the ensemble."""
        reports["vote"] = np.where(proven, 1.0, _UNPROVEN_VOTE)
        reports["opposed"] = nearby(reports["site"], proven & ~dissenting) > 0
        merged = {name: np.concatenate([self.held[name], reports[name][dissenting]]) for name in self.FIELDS}
        fresh = np.flatnonzero(merged["time_s"] > now_s - _WINDOW_S)[-_MOST_REPORTS:]
        self.held = {name: column[fresh] for name, column in merged.items()}

    def challenges(self, since_s: float) -> tuple[Array, Array]:
        """The sites with dissent since `since_s` that reach the quorum, and the median value claimed there.

        Identities are cheap, so any number of unproven sensors falls short where a proven one contradicts them.
        """
        held, found = self.held, {}
        fresh = held["time_s"] > since_s
        for site, high in sorted(set(zip(held["site"][fresh].tolist(), held["high"][fresh].tolist(), strict=True))):
            near = np.flatnonzero((np.abs(held["site"] - site) <= NEAR) & (held["high"] == high))
            near = near[np.argsort(-held["vote"][near], kind="stable")]
            votes = held["vote"][near[np.unique(held["key"][near], return_index=True)[1]]]
            crowd = votes[votes < 1].sum()
            if (votes == 1).sum() + (
                min(crowd, self.quorum / 2) if held["opposed"][near].any() else crowd
            ) >= self.quorum:
                found[int(site)] = np.median(held["value"][near][held["site"][near] == site])
        return np.array(list(found), np.int64), np.array(list(found.values()), np.float64)
