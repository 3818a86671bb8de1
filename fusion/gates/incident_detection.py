"""Finding the places where independent sensors agree with each other against the ensemble."""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array

NEAR = 2  # sites this close count as one place
_WINDOW_S = 150.0
_UNPROVEN_VOTE = 0.4
_WITNESS_SITES, _WITNESS_S = 5, 600.0  # how far and how long a proven sensor's agreement silences unproven ones
_FLANK_SITES = 3
_MOST_REPORTS = 20_000


def nearby(sites: Array, amounts: Array) -> Array:
    """For each report, the sum of `amounts` over the reports near its site."""
    by_site = np.bincount(sites, amounts)
    return np.convolve(by_site, np.ones(2 * NEAR + 1))[NEAR:][sites]


def shared_error(sites: Array, values: Array, expected: Array) -> Array:
    """Whether two sites next to each report's are off from the ensemble in the same way, and at least half as far."""
    error = np.log(np.maximum(values, 1e-9) / np.maximum(expected, 1e-9))
    place = np.unique(sites, return_inverse=True)[1]
    around = np.pad(np.bincount(place, error) / np.bincount(place), 2, constant_values=np.nan)
    alike = [around[place + 2 + step] * error > error**2 / 2 for step in (-2, -1, 1, 2)]
    return (values > 0) & ((alike[0] & alike[1]) | (alike[1] & alike[2]) | (alike[2] & alike[3]))


def flanked(sites: Array, anchors: Array) -> Array:
    """Whether each site has an anchor close by on both sides, or on itself."""
    gap = anchors[:, None] - sites
    near = np.abs(gap) <= _FLANK_SITES
    return np.asarray((near & (gap <= 0)).any(axis=0) & (near & (gap >= 0)).any(axis=0))


class IncidentDetector:
    """The recent reports that the ensemble could not explain. Each sensor has one vote at a place."""

    def __init__(self, quorum: float) -> None:
        self.quorum = quorum
        self.held = {name: np.empty(0) for name in ("time_s", "site", "value", "high", "vote")}
        self.held["key"] = np.empty(0, np.uint64)
        self.agreed_s = np.empty(0)  # by site: when a proven sensor there last agreed with the ensemble

    def note(self, now_s: float, unexplained: Array, proven: Array, **reports: Array) -> None:
        """Take in an update's reports."""
        more = max(reports["site"].max() + 1 - len(self.agreed_s), 0)
        self.agreed_s = np.pad(self.agreed_s, (0, more), constant_values=-np.inf)
        self.agreed_s[reports["site"][proven & ~unexplained]] = now_s
        reports["vote"] = np.where(proven, 1.0, _UNPROVEN_VOTE)
        merged = {name: np.concatenate([held, reports[name][unexplained]]) for name, held in self.held.items()}
        fresh = np.flatnonzero(merged["time_s"] > now_s - _WINDOW_S)[-_MOST_REPORTS:]
        self.held = {name: column[fresh] for name, column in merged.items()}

    def witnessed(self, sites: Array, now_s: float) -> Array:
        """Whether a proven sensor has lately agreed with the ensemble near each site."""
        lately = np.flatnonzero(self.agreed_s > now_s - _WITNESS_S)
        return lately.searchsorted(sites - _WITNESS_SITES) < lately.searchsorted(sites + _WITNESS_SITES, "right")

    def challenges(self, since_s: float) -> tuple[Array, Array]:
        """The sites with unexplained reports since `since_s` that reach the quorum, and the median value claimed there.

        Identities are cheap, so unproven sensors have a vote only where no proven one has lately been, and a
        proven one that agrees with the ensemble on the very site outweighs any number that do not.
        """
        held, found = self.held, {}
        if not (fresh := held["time_s"] > since_s).any():
            return np.empty(0, np.int64), np.empty(0)
        for site, high in sorted(set(zip(held["site"][fresh].astype(int).tolist(), held["high"][fresh], strict=True))):
            near = np.flatnonzero((np.abs(held["site"] - site) <= NEAR) & (held["high"] == high))
            near = near[np.argsort(-held["vote"][near], kind="stable")]
            votes = held["vote"][near[np.unique(held["key"][near], return_index=True)[1]]]
            witnessed = self.witnessed(np.array([site]), since_s)[0]
            if votes[votes >= witnessed].sum() >= self.quorum and self.agreed_s[site] <= since_s:
                found[site] = np.median(held["value"][near][held["site"][near] == site])
        return np.array(list(found), np.int64), np.array(list(found.values()), np.float64)
