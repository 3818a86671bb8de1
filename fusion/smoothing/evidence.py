"""Accepted reports as points to krige: in an update, one for each station and each link that devices report on."""

from collections.abc import Mapping

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import QUANTITIES

# Rows of `points[rows, n]`. TIME is the middle of the WINDOW, which is 0 for devices; KNOWN is the update's end.
# PASSING is the flow past a jam wave, q + w rho, in veh/s: all queues of a road have the same.
DISTANCE, TIME, KNOWN, WINDOW, SENSOR, SPEED_M_S, PASSING = range(7)
NO_POINTS = np.empty((7, 0))
_SENSOR_BITS = 23  # what a float32 holds exactly
_LEAST_WINDOW_S = 1.0
_QUEUED_DENSITY = 1.5  # of the critical one, above which density alone tells the speed
_FASTEST = 1.6  # of the free speed


def sensor_numbers(keys: Array) -> Array:
    """The names' hashes, mixed so that like names do not meet, and cut to fit."""
    return np.floor(fractions(0, 0, keys.view(np.int64)) * 2**_SENSOR_BITS)


def distances(road: Corridor, reports: Reports) -> Array:
    return np.where(np.isnan(reports.position_m), road.centres_m[reports.site], reports.position_m)


def device_points(road: Corridor, reports: Reports, known_s: Array | float) -> Array:
    """The mean of each link's fixes in each update, so that a larger fleet makes better points but no more of them.

    Each source has the same weight in it.
    """
    known_s = np.broadcast_to(known_s, len(reports))
    _, first, point = np.unique(known_s + 1j * reports.site, return_index=True, return_inverse=True)
    points, counts = np.zeros((len(NO_POINTS), len(first))), np.bincount(point)
    weight = np.ones(len(reports))
    if reports.source is not None:
        pair = np.unique(point + 1j * sensor_numbers(reports.source_keys()), return_inverse=True)[1]
        weight /= np.bincount(pair)[pair]
    speed = np.clip(reports.value, 0, _FASTEST * road.free_speed_m_s.max())
    for row, values in ((DISTANCE, distances(road, reports)), (TIME, reports.time_s), (SPEED_M_S, speed)):
        points[row] = np.bincount(point, weight * values) / np.bincount(point, weight)
    numbers = sensor_numbers(reports.keys())
    alone = np.bincount(point, numbers == numbers[first][point]) == counts
    crowd = sensor_numbers(points[TIME].view(np.uint64) + reports.site[first].astype(np.uint64))  # like no other
    points[KNOWN], points[SENSOR], points[PASSING] = known_s[first], np.where(alone, numbers[first], crowd), np.nan
    return points


def station_points(road: Corridor, by_quantity: Mapping[str, Reports], known_s: Array | float, offsets: Array) -> Array:
    """Any two of a reading's flow, density and speed give the third. `offsets` are the stations' own, by link."""
    reports = Reports.join(list(by_quantity.values()))
    numbers, known_s = sensor_numbers(reports.keys()), np.broadcast_to(known_s, len(reports))
    _, first, point = np.unique(reports.time_s + 1j * numbers, return_index=True, return_inverse=True)
    values = np.full((len(QUANTITIES), len(first)), np.nan)
    quantity = np.repeat([QUANTITIES.index(name) for name in by_quantity], [len(each) for each in by_quantity.values()])
    values[quantity, point] = np.maximum(reports.value, 0)
    link, end_s = reports.site[first], reports.time_s[first]
    speed, passing = _completed(road, link, values[0] / 1000, values[1] / 3600, values[2])
    speed = np.minimum(speed / (1 + offsets[link] / road.free_speed_m_s[link]), _FASTEST * road.free_speed_m_s.max())
    window = np.fmax(end_s - reports.start_s[first], _LEAST_WINDOW_S)
    rows = distances(road, reports)[first], end_s - window / 2, known_s[first], window, numbers[first], speed, passing
    return np.array(rows)[:, np.isfinite(speed)]


def _completed(road: Corridor, link: Array, density: Array, flow: Array, speed: Array) -> tuple[Array, Array]:
    """Speed and the passing flow, NaN where the reading does not tell. All in SI units."""
    wave, jam = road.wave_speed_m_s[link], road.jam_density_veh_m[link]
    with np.errstate(divide="ignore", invalid="ignore"):
        queued = density > _QUEUED_DENSITY * road.capacity_veh_s[link] / road.free_speed_m_s[link]
        on_diagram = np.where(queued, np.maximum(wave * (jam / density - 1), 0), np.nan)
        implied = np.where(np.isfinite(flow) & (density > 0), flow / density, on_diagram)
        speed = np.where(np.isnan(speed), implied, speed)
        density = np.where(np.isnan(density) & (speed > 0), flow / speed, density)
    return speed, np.where(speed > 0, density, np.minimum(density, jam)) * (speed + wave)
