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


def shared_error(sites: Array, values: Array, expected: Array) -> Array:
    """Whether two sites next to each report's are off from the ensemble in the same way, and at least half as far."""
    error = np.log(np.maximum(values, 1e-9) / np.maximum(expected, 1e-9))
    places, place = np.unique(sites, return_inverse=True)
    if len(places) < 3:
        return np.zeros(len(sites), bool)
    around = np.pad(np.bincount(place, error) / np.bincount(place), 2, constant_values=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        alike = [around[place + 2 + step] / error > 0.5 for step in (-2, -1, 1, 2)]
    return (values > 0) & ((alike[0] & alike[1]) | (alike[1] & alike[2]) | (alike[2] & alike[3]))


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

        Identities are cheap, so unproven sensors have no vote where a proven one contradicts them.
        """
        held, found = self.held, {}
        fresh = held["time_s"] > since_s
        for site, high in sorted(set(zip(held["site"][fresh].tolist(), held["high"][fresh].tolist(), strict=True))):
            near = np.flatnonzero((np.abs(held["site"] - site) <= NEAR) & (held["high"] == high))
            near = near[np.argsort(-held["vote"][near], kind="stable")]
            votes = held["vote"][near[np.unique(held["key"][near], return_index=True)[1]]]
            crowd = votes[votes < 1].sum()
            if (votes == 1).sum() + (0 if held["opposed"][near].any() else crowd) >= self.quorum:
                found[int(site)] = np.median(held["value"][near][held["site"][near] == site])
        return np.array(list(found), np.int64), np.array(list(found.values()), np.float64)
