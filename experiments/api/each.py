"""An estimate for each day or road, side by side. Each comes back as files, so the nodes need share no disk."""

import contextlib
import functools
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments import pipeline
from roadfuse.experiments.jobs.recorded.recorded_job import recorded_job
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.jobs.recorded.splitting import Part, folder_names, split
from roadfuse.experiments.results.publishing import Destination, Work, complete
from roadfuse.experiments.results.run_folders import files_in, keep_files, require_room_for_run
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Placement, hosting
from roadfuse.experiments.storage import contents, files, old_formats
from roadfuse.experiments.storage.parquet import write_tables
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.units import system_of
from roadfuse.fusion.errors import InputError, own_line
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.parallel.engine import BUSY_FACTOR
from roadfuse.fusion.parallel.pool import Pool
from roadfuse.sensors.files.text.log import ReadLog

Row = dict[str, Any]
_RUN_BYTES = 2**30  # what a day on a long road needs
_NUMBERS = (
    "veh_km", "veh_h", "delay_veh_h", "travel_time_index", "planning_time_index", "travel_time_s_max",
    "worst_position_m", "left_out_error_m_s",
)  # fmt: skip
_SCHEMA = pa.schema(
    dict.fromkeys(("folder", "road", "day"), pa.string())
    | dict.fromkeys(_NUMBERS, pa.float64())
    | dict.fromkeys(("bottlenecks", "suspect_loops", "reports"), pa.int64())
    | {"counted": pa.bool_(), "error": pa.string()}
)


def parts_of(each: Iterable[str] | str | None) -> list[str]:
    given = [] if each is None else each if isinstance(each, list | tuple) else [each]
    parts = {part.strip() for text in given for part in str(text).split(",")}
    if unknown := parts - {"day", "freeway"}:
        raise InputError(f"--each {min(unknown)}: choose day, freeway or both.")
    return sorted(parts)


def estimate_each(
    request: Request,
    by: list[str],
    log: ReadLog,
    placement: Placement,
    to: Destination,
    watcher: Watcher,
) -> dict[str, Any]:
    """Each part is read with a copy of the empty `log`. Returns the summary."""
    if placement.shards not in (None, 1) or to.checkpoint_to or to.checkpoint_every:
        raise InputError(
            "With --each, a run has one core and is saved when it ends. Leave out --shards and --checkpoint-*."
        )
    watcher.stage("Reading")
    parts = [replace(part, error=part.error and log.reworded(part.error)) for part in split(request, by, log)]
    names = folder_names(parts)

    def do(progress: Progress) -> dict[str, Any]:
        runs = _Runs(parts, names, progress.path, to, watcher)
        if waiting := runs.begin():
            with (
                hosting(placement, usable_cores(), watcher.tell) as host,
                contextlib.closing(host.pool(len(waiting))) as pool,
            ):
                runs.work(waiting, pool, BUSY_FACTOR * placement.timeout_s)
        rows = [runs.rows[number] for number in range(len(parts))]
        write_tables(progress.staging, [{"runs": pa.Table.from_pylist(rows, _SCHEMA)}])
        units = request.units or system_of(file for part in parts if part.log for file in part.log.files)
        return {
            "each": by,
            "runs": len(rows),
            "failed": sum("error" in row for row in rows),
            "units": units,
            "rows": rows,
        }

    identity = request.identity() | {"command": "estimate --each", "each": by}
    if to.resume:
        readings = {id(each): each for part in parts for each in (part.roads or {}).values()}.values()
        asked = request.changes, request.held_out, request.forecast_s
        labels = [(part.road, part.day) for part in parts]
        identity |= old_formats.identity_of_parts(Progress(to.folder).stored(), labels, readings, *asked)
    return complete(Work("each", None, identity, ("runs",), request.inputs.files(), do), to)


class _Runs:
    """Each run's row is saved as it ends, so that resumed work does only the rest."""

    def __init__(self, parts: list[Part], names: list[str], saved: Path, to: Destination, watcher: Watcher) -> None:
        self.parts, self.names, self.saved, self.to, self.watcher = parts, names, saved, to, watcher
        self.rows: dict[int, Row] = {}

    def begin(self) -> list[int]:
        """The runs that are left to do, none of which would replace a user's file."""
        waiting = []
        for number, (part, name) in enumerate(zip(self.parts, self.names, strict=True)):
            files.require_real_folder(self.to.folder / name)
            with contextlib.suppress(InputError):  # not yet done, or damaged
                row = files.read_json(self.saved / f"run-{number:06}.json", "row")["row"]
                self.rows |= (
                    {number: row} if "error" not in row and contents.read_summary(self.to.folder / name) else {}
                )
            if part.error:
                self._failed(number, part.error)
            elif number not in self.rows:
                inputs = part.request.inputs.files() if part.request else ()
                require_room_for_run(self.to.folder / name, "recorded", self.to, inputs)
                waiting.append(number)
        if done := sum("error" not in row for row in self.rows.values()):
            self.watcher.tell(f"Going on with {len(waiting)} of {done + len(waiting)} runs.")
        self.watcher.advance(len(self.rows), len(self.parts))
        return waiting

    def work(self, waiting: list[int], pool: Pool, idle_s: float) -> None:
        under_way: dict[Future[Any], int] = {}
        while waiting or under_way:
            if waiting and len(under_way) < pool.slots:
                work = functools.partial(_files_of, self.parts[waiting[0]].cut(), self.to.command, self.to.csv)
                under_way[pool.submit(work, [], _RUN_BYTES)] = waiting.pop(0)
                continue
            for future in pool.first_ended(under_way, idle_s):
                number = under_way.pop(future)
                try:
                    made = pool.result(future)
                except Exception as error:  # whatever went wrong, the other runs go on
                    self._failed(
                        number, str(error) if isinstance(error, InputError) else f"{error!r} {own_line(error)}".strip()
                    )
                else:
                    self._keep(number, made)

    def _keep(self, number: int, made: dict[str, bytes]) -> None:
        keep_files(folder := self.to.folder / self.names[number], made)
        summary = contents.read_summary(folder)
        row = {"folder": self.names[number], **summary["measures"], "suspect_loops": len(summary["suspect_loops"])}
        row |= {
            name: summary[name] for name in summary.keys() & {"bottlenecks", "reports", "counted", "travel_time_s_max"}
        }
        row["worst_position_m"] = next((each["position_m"] for each in summary["worst_bottlenecks"]), None)
        self._enter(number, row | {"left_out_error_m_s": (summary.get("left_out_check") or {}).get("error_m_s")})

    def _failed(self, number: int, error: str) -> None:
        self._enter(number, {"error": error})
        name = f"{self.parts[number].road} {self.parts[number].day}".strip()
        self.watcher.tell(f"{name or 'A file'} failed: {error}")

    def _enter(self, number: int, row: Row) -> None:
        self.rows[number] = {"road": self.parts[number].road, "day": self.parts[number].day} | row
        files.write_json(self.saved / f"run-{number:06}.json", {"row": self.rows[number]})
        self.watcher.advance(len(self.rows), len(self.parts))


def _files_of(part: Part, command: Sequence[str], csv: bool) -> dict[str, bytes]:
    assert part.request and part.roads and part.log
    named = {} if part.request.scenario else {"name": f"{part.road} {part.day}".strip()}
    job = recorded_job(replace(part.request, changes=named | part.request.changes), part.roads, part.log)
    with tempfile.TemporaryDirectory(prefix="roadfuse-") as scratch:
        to = Destination(Path(scratch), checkpoint_every=job.feed.updates, command=command, csv=csv)
        pipeline.run_job(replace(job, files=()), Placement("inline", cores=1), to, Watcher())
        pipeline.draw(to.folder)
        return files_in(to.folder)
