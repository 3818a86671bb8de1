"""A road whose speeds are known in closed form, and what stations and devices on it would report."""

import numpy as np

from benchmarks.roads import Case, split


def speed_at(position_m, time_s):
    """A queue behind a bottleneck at 6 km grows for 40 minutes and clears, with stop-and-go waves inside it."""
    length_m = 5000 * np.sin(np.pi * np.clip((time_s - 600) / 4800, 0, 1))
    inside = 1 / (1 + np.exp((6000 - length_m - position_m) / 100)) / (1 + np.exp((position_m - 6000) / 100))
    queue = 8 + 4 * np.sin(2 * np.pi * (time_s + position_m / 5) / 500)
    return 29 + (queue - 29) * inside * np.minimum(length_m / 300, 1)


def stations(seed=0, window_s=60, count=37):
    random, (end_s, number) = (
        np.random.default_rng(seed),
        map(np.ravel, np.meshgrid(np.arange(window_s, 6001, window_s), range(count))),
    )
    position_m = number * 7200 / (count - 1)
    speed = np.mean([speed_at(position_m, end_s - part * window_s) for part in np.arange(0.05, 1, 0.1)], axis=0)
    flow = np.where(speed > 20, 4500, 3600 * speed * 0.36 * 5 / (speed + 5)) * random.normal(1, 0.05, len(speed))
    columns = {"station": np.char.add("S", number.astype(str)), "start_s": end_s - window_s, "end_s": end_s}
    return columns | {
        "position_m": position_m,
        "flow_veh_h": flow,
        "speed_m_s": speed + random.normal(0, 0.7, len(speed)),
    }


def loop_case(seed=0, window_s=60):
    """Every other station is fed, and the rest are the truth."""
    return split("made up", stations(seed, window_s), lambda count: np.arange(count) % 2 == 0)


def probe_case(seed=0):
    random, entry_s = np.random.default_rng(seed), np.arange(0, 5400, 45.0)
    position_m, rows = np.zeros(len(entry_s)), []
    for second in range(1200):
        speed = speed_at(position_m, entry_s + second)
        if second % 10 == 0:
            rows.append(
                [np.arange(len(speed)), entry_s + second, position_m, np.abs(speed + random.normal(0, 1, len(speed)))]
            )
        position_m = position_m + speed
    columns = np.hstack(rows)
    probes = dict(zip(("device", "time_s", "position_m", "speed_m_s"), columns[:, columns[2] < 7200], strict=True))
    return Case("made up", loop_case(seed).truth, probes=probes)
