"""Past days of a road with a morning queue behind km 4, in closed form."""

import numpy as np
import pyarrow as pa

DAY_S, MONDAY_S = 86400, 1709510400  # 4 March 2024
PLACES_M = np.arange(8) * 800.0
HOLIDAY, STUCK, STUCK_FROM = 2, "S6", 7
RAMP_M, RAMP_VEH_H = 1900.0, 500


def speed_at(position_m, hour, size):
    length_m = size * 3500 * np.sin(np.pi * np.clip((hour - 6.5) / 3, 0, 1))
    inside = (position_m < 4400) / (1 + np.exp((4400 - length_m - position_m) / 150))
    return 30 - 21 * inside * np.minimum(length_m / 500, 1)


def day(number, size=None, hours=(0, 24), stuck=True):
    random = np.random.default_rng(number)
    quiet = number % 7 > 4 or number == HOLIDAY
    start_s, station = map(np.ravel, np.meshgrid(np.arange(hours[0] * 3600, hours[1] * 3600, 300), range(8)))
    hour, position_m = (start_s + 150) / 3600, PLACES_M[station]
    size = (0 if quiet else random.uniform(0.8, 1.2)) if size is None else size
    speed = speed_at(position_m, hour, size) + random.normal(0, 0.5, len(hour))
    flow = 600 + (2000 if quiet else 4200) * np.sin(np.pi * hour / 24) ** 0.7 + RAMP_VEH_H * (position_m > RAMP_M)
    names = np.char.add("S", station.astype(str))
    speed[(names == STUCK) & (number >= STUCK_FROM) & stuck] = 11.0
    start_s = start_s + MONDAY_S + number * DAY_S
    columns = {"station": names, "start_s": start_s, "end_s": start_s + 300, "position_m": position_m}
    return pa.table(columns | {"flow_veh_h": (flow * random.normal(1, 0.03, len(flow))).round(), "speed_m_s": speed})


def ramps(*numbers):
    start_s = np.concatenate([MONDAY_S + number * DAY_S + np.arange(0, DAY_S, 300) for number in numbers])
    flow = np.random.default_rng(0).poisson(RAMP_VEH_H / 12, len(start_s)) * 12
    same = {"station": ["R1"] * len(flow), "kind": ["OR"] * len(flow), "position_m": [RAMP_M] * len(flow)}
    return pa.table(same | {"start_s": start_s, "end_s": start_s + 300, "flow_veh_h": flow})
