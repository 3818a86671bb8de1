"""Which way the traffic runs along the axis of the positions: 1 where they rise, and -1 where they fall."""

import itertools
from collections.abc import Sequence

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series, Station, by_position

_PLAINLY = 0.8  # the share of the stretch that lies along the compass point: a northbound road may run west for miles
_CLEAR_SCORE = 4.0


def from_tracks(headings: Array) -> int | None:
    """The way that most devices drive: 0 if none moves, and None if many drive each way."""
    up, down = np.count_nonzero(headings > 0), np.count_nonzero(headings < 0)
    return None if min(up, down) > 0.35 * (up + down) else int(np.sign(up - down))


def from_loops(loops: Sequence[Series]) -> int:
    """Changes pass from station to station with the traffic in free flow, and against it in a queue. 0 if unclear."""
    evidence = [np.empty(0)]
    for low, high in itertools.pairwise(by_position(loops)):
        _, at_low, at_high = np.intersect1d(low.end_s, high.end_s, return_indices=True)
        name = next((name for name in ("density", "flow") if name in low.readings.keys() & high.readings.keys()), None)
        if name and len(at_low) > 20:
            a, b = (np.tanh(_standard(np.diff(s.readings[name][at]))) for s, at in ((low, at_low), (high, at_high)))
            regime = (_regime(low)[at_low] + _regime(high)[at_high])[1:-1] / 2
            evidence.append(np.nan_to_num(regime * (a[:-1] * b[1:] - a[1:] * b[:-1])))
    terms = np.concatenate(evidence)
    return int(np.sign(terms.sum())) if abs(terms.sum()) > _CLEAR_SCORE * np.sqrt((terms**2).sum()) else 0


def _standard(values: Array) -> Array:
    return np.nan_to_num(values) / max(float(np.nan_to_num(values).std()), 1e-9)


def _regime(series: Series) -> Array:
    """1 in free flow, -1 in a queue, and 0 between them or where speed is not known."""
    speed = series.speed_m_s()
    return np.where(speed > 22, 1, np.where(speed < 15, -1, 0))


def from_compass(heading: str, stations: Sequence[Station], postmiles: bool) -> int:
    """Which way positions run for traffic that heads N, S, E or W. Postmiles rise to the north and the east, unless
    the stations' coordinates plainly say otherwise. 0 if that is not known.
    """
    usual = {"N": 1, "E": 1, "S": -1, "W": -1}.get(heading, 0)
    placed = [s for s in stations if np.isfinite([s.x, s.y, s.position_m]).all()]
    if len(placed) < 2:
        return usual
    low, high = (pick(placed, key=lambda station: station.position_m) for pick in (min, max))
    east, north = high.x - low.x, high.y - low.y
    along = north if heading in "NS" else east
    return usual * int(np.sign(along)) if abs(along) > (_PLAINLY if postmiles else 0) * np.hypot(east, north) else usual
