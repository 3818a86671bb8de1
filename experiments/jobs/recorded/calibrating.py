"""A derived scenario's keys for the correction and the sensors' noise, from its own readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.scenario.filters import recorded_interval_s, waves_of
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.gates.reports import Reports, name_keys
from roadfuse.fusion.smoothing import calibration
from roadfuse.fusion.smoothing.calibration import FITTED
from roadfuse.fusion.smoothing.evidence import WINDOW, sensor_numbers
from roadfuse.sensors.files.recorded import Recorded, update_of


def calibrate(
    scenario: Scenario, groups: Mapping[str, Recorded], first_s: float
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Keys for the scenario, and the check of the result, if there are sensors enough for one. `first_s` is when the
    data begin.
    """
    waves, interval_s = waves_of(scenario), recorded_interval_s(scenario)
    start_s = float(np.floor(first_s / interval_s) * interval_s)
    points = waves.points(
        {name: _believable(each.reports(scenario.corridor)) for name, each in groups.items()},
        lambda time_s: start_s + (update_of(time_s, start_s, interval_s) + 1) * interval_s,
    )
    if not points.shape[1]:
        return {}, None
    scale_m, scale_s = calibration.scales(points, scenario.corridor)
    keys: dict[str, Any] = {"correction.scale_m": round(scale_m), "correction.scale_s": round(scale_s)}
    waves = waves_of(scenario.changed(keys))
    if not (trials := calibration.sound_trials(waves, points)):
        return keys, None
    shape = calibration.fitted_shape(trials)
    keys["correction.shape"] = {name: float(f"{getattr(shape, name):.3g}") for name in FITTED if shape != waves.shape}
    keys["correction.first_width"] = round(calibration.first_width(trials, shape), 2)
    errors, fixed = trials.errors(shape), trials.points[WINDOW] > 0
    for key, own in (("loops.speed_noise", errors[fixed]), ("probes.noise_floor", errors[~fixed])):
        if noise_m_s := calibration.noise_m_s(own):
            keys[key] = round(noise_m_s, 1)
    names = pa.array([station.name for station in scenario.settings.stations], pa.string())
    for at, offset_m_s in calibration.offsets(trials, shape, sensor_numbers(name_keys(names))).items():
        keys[f"stations.{at}.offset_m_s"] = round(offset_m_s, 1) + 0.0
    check = {"error_m_s": float(errors.mean()), "smoothing_error_m_s": float(trials.plain_errors().mean())}
    return keys, check | {"sensors": trials.sensors, "readings": len(errors)}


def _believable(reports: Reports) -> Reports:
    """An exact zero may be a fault, and calibration can do without the true ones."""
    return reports.take(np.flatnonzero(reports.value > 0))
