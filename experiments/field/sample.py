"""A loop file and a probe file to try `estimate` on: 90 simulated minutes of the built-in corridor's first jam."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from roadfuse.experiments import files
from roadfuse.experiments.job import simulation_job
from roadfuse.experiments.scenario import load_scenario
from roadfuse.fusion.traffic.model import FLOW, QUANTITIES, SPEED
from roadfuse.sensors.source import PROBE, merged

_NAMES = ("loops.csv", "probes.csv")
_WARM_UP, _UPDATES = 15, 105  # minutes
_LOOP_LINKS = np.arange(2, 44, 5)
_KEYS = {"probes.mode": "trips", "probes.fault_rate": 0.15, "probes.noise": 0.1, "time.start_s": 6.25 * 3600}


def write_sample(folder: Path, overwrite: bool) -> list[Path]:
    files.refuse_existing(folder, () if overwrite else _NAMES)
    job = simulation_job(load_scenario(None, _KEYS))
    road, world, random = job.scenario.corridor, job.setup, np.random.default_rng(0)
    loops, probes = [], []
    for update in range(_WARM_UP, _UPDATES):
        emission, end_s = merged(source.emit(update) for source in job.sources), world.start_s + (update + 1) * 60
        assert emission.truth is not None
        flow, speed = (emission.truth[QUANTITIES.index(name), _LOOP_LINKS] for name in (FLOW, SPEED))
        loops.append(
            {
                "station": [f"S{number + 1}" for number in range(len(flow))],
                "start_s": np.full(len(flow), end_s - 60),
                "end_s": np.full(len(flow), end_s),
                "position_m": road.centres_m[_LOOP_LINKS],
                "flow_veh_h": 60 * random.poisson(flow / 60),
                "speed_m_s": (speed * random.normal(1, 0.05, len(flow))).round(1),
            }
        )
        fixes = emission.reports[PROBE].take(np.flatnonzero(emission.reports[PROBE].site <= _LOOP_LINKS[-1]))
        places = {"position_m": fixes.position_m.round(), "speed_m_s": fixes.value.round(1)}
        probes.append({"device": fixes.sensor, "time_s": fixes.time_s, **places})
    for name, parts in zip(_NAMES, (loops, probes), strict=True):
        with files.atomic(folder / name) as partial:
            csv.write_csv(pa.concat_tables(map(pa.table, parts)), partial)
    return [folder / name for name in _NAMES]
