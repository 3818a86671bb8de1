"""What a run on recorded data adds to its tables: hindsight, travel times and the scores of held-out sensors."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.field import holdout
from roadfuse.experiments.field.hindsight import hindsight
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.scoring.travel_times import travel_times
from roadfuse.experiments.storage.parquet import column, read_maps, write_tables
from roadfuse.fusion.traffic.model import SPEED
from roadfuse.sensors.recorded.source import Recorded


def add_results(
    job: Job, held: dict[tuple[str, str], Recorded], clock: Callable[[float], str], folder: Path
) -> dict[str, Any]:
    """Writes them in the folder, and returns their keys for the summary."""
    write_tables(folder, hindsight(job, folder), job.stamp)
    ahead = [folder / "forecast.parquet"] * bool(job.forecast_updates)
    maps = read_maps([folder / "hindsight.parquet", *ahead], (SPEED, f"{SPEED}_p05", f"{SPEED}_p95"))
    trips = travel_times(maps, job.scenario.corridor.length_m)[: job.updates - job.forecast_updates]
    tables, seconds = {"travel_time": trips}, column(trips, "travel_time_s")
    keys: dict[str, Any] = {
        "travel_time_s_median": float(np.median(seconds)),
        "travel_time_s_max": float(seconds.max()),
    }
    if (closed := column(trips, "closed")).any():
        keys["closed_from_s"] = float(column(trips, "time_s")[closed.argmax()])
        keys["closure"] = (
            "The road is closed: traffic stands still when the data end, so a vehicle that enters from "
            f"{clock(keys['closed_from_s'])} on does not get through."
        )
        keys["notes"] = [*job.about["notes"], keys["closure"]]
    if held:
        maps = read_maps([folder / "estimate.parquet"], {quantity for _, quantity in held})
        tables["holdout"], keys["holdout"] = holdout.score(
            held, maps, job.scenario, job.setup.start_s, job.setup.interval_s
        )
    write_tables(folder, [tables], job.stamp)
    return keys
