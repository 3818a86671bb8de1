"""The settings that a filter needs on a road that is not its own model: a real one, or another simulator's."""

from typing import Any

import numpy as np

from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import Settings, StationKeys
from roadfuse.experiments.storage.versions import dotted
from roadfuse.fusion.smoothing.correction import station_scales
from roadfuse.fusion.smoothing.widths import USUAL_WIDTH

REAL_ROAD: dict[str, Any] = {
    "drift.density_sd": 0.12,
    "drift.capacity_sd": 0.075,
    "drift.drops_at_end_h": 1.5,
    "drift.free_speed_sd": 0.09,
    "drift.free_speed_memory_s": 2400.0,
    "probes.noise": 0.06,
    "probes.noise_floor": 2.7,
    "probes.surprise": 0.05,
    "loops.noise": 0.2,
    "loops.noise_floor": 5.0,
    "loops.flow_noise": 0.1,
    "loops.surprise": 0.1,
    "filter.block_links": 1,
}
_UNKNOWN_RAMPS_A_KM, _DROPS_A_KM_H = 0.08, 0.1
_TAPER_M = 700.0
_UPSTREAM_SD = 0.2  # where the demand has a profile


def real_road_keys(road: Road) -> dict[str, Any]:
    length_m = float(np.median(road.links["length_m"]))
    return REAL_ROAD | {
        "drift.drops_per_link_h": round(_DROPS_A_KM_H * length_m / 1000, 4),
        "filter.taper_links": round(min(_TAPER_M / length_m, road.corridor.links / 6), 1),
    }


def unknown_ramps_sd(road: Road) -> float:
    return round(_UNKNOWN_RAMPS_A_KM * float(np.sqrt(np.median(road.links["length_m"]) / 1000)), 4)


def as_real_road(scenario: Scenario, stations: list[StationKeys], interval_s: float) -> Scenario:
    """A simulation's scenario as its filter takes it in another world. A key that is not at its default stands."""
    keys = real_road_keys(scenario.road) | {
        "time.interval_s": interval_s,
        "drift.upstream_sd": _UPSTREAM_SD,
        "drift.unknown_ramps_sd": unknown_ramps_sd(scenario.road),
        "correction.first_width": USUAL_WIDTH,
    }
    if stations:
        scales = station_scales(scenario.station_distances_m(stations), np.array([interval_s]))
        keys |= dict(zip(("correction.scale_m", "correction.scale_s"), scales, strict=True))
    given, usual = (dotted(settings.model_dump()) for settings in (scenario.settings, Settings()))
    return scenario.changed({name: value for name, value in keys.items() if given[name] == usual[name]})
