"""The built-in corridor: an invented 20 miles whose morning peak overloads three bottlenecks."""

import numpy as np

from roadfuse.experiments.scenario.road import Road

_LINKS = 128
_NECKS = {34: 1710.0, 74: 1770.0, 114: 1820.0}  # capacity in veh/h a lane, just past a busy on-ramp
_BUSY_RAMP_VEH_H, _RAMP_VEH_H, _UPSTREAM_VEH_H = 1250, 520, 6500


def builtin_road() -> Road:
    link = np.arange(_LINKS)
    on_ramps = sorted({*range(10, _LINKS, 8)} | {*_NECKS})
    capacity = np.round(2150 + 50 * np.sin(link / 5))
    for neck, low in _NECKS.items():
        capacity[neck : neck + 2] = low
    links = {
        "length_m": np.round(251 + 40 * np.sin(link * 0.9)),
        "lanes": np.where((link >= 80) & (link < 92), 5.0, 4.0),
        "free_speed_m_s": np.round(30 + 1.5 * np.cos(link / 14), 1),
        "wave_speed_m_s": np.round(6.5 + np.sin(link / 9), 1),
        "capacity_veh_h_lane": capacity,
        "on_ramp_lanes": np.isin(link, on_ramps).astype(float),
    }
    time_s = np.arange(0, 86400, 300.0)

    def profile(peak_h: float) -> np.ndarray:
        hour = time_s / 3600
        daytime = 0.14 + 0.52 / (1 + np.exp(-(hour - 5.3) * 1.8)) / (1 + np.exp(hour - 20.5))
        return daytime + 0.36 * np.exp(-(((hour - peak_h) / 1.5) ** 2)) + 0.15 * np.exp(-(((hour - 17) / 1.5) ** 2))

    demand = {"time_s": time_s, "link_0": np.round(_UPSTREAM_VEH_H * profile(7.4))}
    for ramp in on_ramps:
        demand[f"link_{ramp}"] = np.round(
            (_BUSY_RAMP_VEH_H if ramp in _NECKS else _RAMP_VEH_H) * profile(7.4 + ramp / 250)
        )
    splits = {"time_s": time_s[:1]}
    for ramp in range(6, _LINKS, 8):
        splits[f"link_{ramp}"] = np.array([0.11 if ramp - 4 in _NECKS else 0.075])
    return Road(links, demand, splits)
