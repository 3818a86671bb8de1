"""A loop file and a probe file to try `estimate` on: 90 simulated minutes of the built-in corridor's first jam."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.scenario.scenario import load_scenario
from roadfuse.experiments.storage.contents import SAMPLES
from roadfuse.experiments.storage.folder import TEMPLATES, claimed
from roadfuse.fusion.traffic.model import FLOW, QUANTITIES, SPEED
from roadfuse.sensors.source import PROBE

_WARM_UP, _UPDATES = 15, 105  # minutes
_LOOP_LINKS = np.arange(2, 44, 5)
_KEYS = {"probes.mode": "trips", "probes.fault_rate": 0.15, "probes.noise": 0.1, "time.start_s": 6.25 * 3600}


def write_sample(path: Path, overwrite: bool) -> list[Path]:
    with claimed(path, TEMPLATES) as folder:
        texts = dict(zip(SAMPLES, _texts(), strict=True))
        folder.adopt(
            name for name, text in texts.items() if (path / name).is_file() and (path / name).read_bytes() == text
        )
        folder.check(texts, overwrite)
        folder.write(texts)
    return [path / name for name in texts]


def _texts() -> Iterator[bytes]:
    job = simulation_job(load_scenario(None, _KEYS))
    road, world, random = job.scenario.corridor, job.setup, np.random.default_rng(0)
    loops, probes = [], []
    for update in range(_WARM_UP, _UPDATES):
        emission, end_s = job.feed.emit(update), world.start_s + (update + 1) * 60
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
    for parts in (loops, probes):
        csv.write_csv(pa.concat_tables(map(pa.table, parts)), text := io.BytesIO())
        yield text.getvalue()
