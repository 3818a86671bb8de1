"""Feeding a job's reports to an engine, and getting tables back."""

import time
from collections import deque
from collections.abc import Iterator

from roadfuse.experiments.job import Job
from roadfuse.experiments.records import Tables, tables_of
from roadfuse.fusion.engine import Engine, sample_of
from roadfuse.fusion.reports import Batch
from roadfuse.sensors.source import Emission, Sensors, merged

_BATCH_S = 0.4  # updates go to the engine in batches of about this long, which spares round trips
_MOST_ROWS = 500_000


def first_sample(job: Job) -> Batch:
    return sample_of(job.fed(merged(source.emit(0) for source in job.sources)).reports)


class Drive:
    """`done` counts updates, and `seconds` the time from the first of them to the last."""

    def __init__(self, job: Job, engine: Engine, sensors: Sensors, done: int = 0, seconds: float = 0.0) -> None:
        self.job, self.done, self.seconds, self._engine, self._sensors = job, done, seconds, engine, sensors
        self._ready: list[deque[Emission]] = [deque() for _ in job.sources]

    def batches(self, stop_every: int | None = None) -> Iterator[Tables]:
        """Run to the end. No batch runs across a multiple of `stop_every`."""
        job, size, began = self.job, 1, None
        while self.done < job.updates:
            for source, ready in enumerate(self._ready):
                if not ready:
                    ready.extend(self._sensors.read(source, self.done, job.updates))
            count = min(size, *map(len, self._ready), stop_every - self.done % stop_every if stop_every else size)
            emissions = [job.fed(merged(ready.popleft() for ready in self._ready)) for _ in range(count)]
            now = time.perf_counter()
            began = began or now - self.seconds
            updates = self._engine.run([emission.reports for emission in emissions])
            self.done, self.seconds = self.done + count, time.perf_counter() - began
            fits = _BATCH_S * count / (time.perf_counter() - now)
            size = max(1, int(min(fits, _MOST_ROWS / job.scenario.corridor.links)))
            yield tables_of(job, updates, emissions)
