"""On a learned road: what each station would read, now and ahead, and the forecast on every link."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results import unusual
from roadfuse.experiments.results.run_tables import estimate_columns, estimate_in
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import StoredTable, Tables, column, whole_updates
from roadfuse.fusion.errors import InputError, number
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.forecast import usual
from roadfuse.fusion.forecast.links import interpolation, link_forecast
from roadfuse.fusion.forecast.predicting import ENDS, MOST_AHEAD_S, NEEDED_PERIODS, History
from roadfuse.fusion.forecast.usual import Grid, cell_means, period_of, usual_at
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED

READING_COLUMNS = ("time_s", "sensor", "quantity", "value", "trust")
_CELLS_AT_A_TIME = 2**15


def leads_s(minutes: Iterable[float] | float | str | None) -> list[float]:
    """From `15,30`, one number or several."""
    given = (
        []
        if minutes is None
        else minutes
        if isinstance(minutes, Iterable) and not isinstance(minutes, str)
        else [minutes]
    )
    parts = [part.strip() for each in given for part in str(each).split(",")]
    values = [float(part) if part.replace(".", "", 1).isdecimal() else part for part in parts]
    return sorted({60 * number("--ahead", each, 0, MOST_AHEAD_S // 60, above=True) for each in values})


def steps_of(ahead_s: Sequence[float], history: History | None) -> list[int]:
    """In periods."""
    if not history:
        if ahead_s:
            raise InputError(
                "--ahead needs past days. Run `roadfuse learn` on them, and give its scenario. With none, `estimate "
                "--forecast MINUTES` runs on past the data."
            )
        return []
    if any(each % history.period_s for each in ahead_s):
        raise InputError(
            f"--ahead: this road's readings cover {history.period_s // 60} minutes. Give multiples of that."
        )
    return [int(each // history.period_s) for each in ahead_s]


@dataclass(frozen=True)
class Forecaster:
    scenario: Scenario
    history: History
    ahead_s: Sequence[float]

    @staticmethod
    def of(scenario: Scenario, ahead_s: Sequence[float]) -> "Forecaster | None":
        steps_of(ahead_s, scenario.history)
        return Forecaster(scenario, scenario.history, ahead_s) if scenario.history else None

    def moments_s(self, after_s: float, until_s: float) -> Array:
        """The ends of the periods between these times."""
        period_s = self.history.period_s
        first_s = after_s + period_s - self.scenario.local_s(np.array([after_s]))[0] % period_s
        return np.arange(first_s, until_s + 1e-6, period_s)

    def oldest_s(self, moments_s: Array) -> float:
        """The forecasts at these moments use only readings that end after this time."""
        return float(moments_s[0] - (NEEDED_PERIODS + 1) * self.history.period_s)

    def predicted(self, readings: pa.Table, moments_s: Array) -> tuple[Array, Array]:
        """Speeds and flows as `[ENDS, moments, now and each lead, stations]`, from the loops' `readings` by then."""
        return self.history.predicted(self._grid(readings, moments_s), steps_of(self.ahead_s, self.history))

    def _grid(self, readings: pa.Table, moments_s: Array) -> Grid:
        """A station counts as silent if its fault began on the past days, or while it is distrusted and stuck.
        Distrust alone is not enough: a sound station can earn it in a queue that the filter did not expect.
        """
        names, period_s, periods = self.history.names, self.history.period_s, len(moments_s) + NEEDED_PERIODS
        first_s = self.oldest_s(moments_s)
        station = pc.index_in(readings["sensor"], pa.array(names, pa.string())).fill_null(-1).to_numpy()
        cell = np.where(
            station >= 0, period_of(column(readings, "time_s") - first_s, period_s) * len(names) + station, -1
        )

        def means(quantity: str, name: str = "value") -> Array:
            own = np.where(column(readings, "quantity") == quantity, cell, -1)
            return cell_means(own, column(readings, name), periods * len(names)).reshape(periods, -1)

        speed, flow, density = map(means, (SPEED, FLOW, DENSITY))
        speed = np.where(np.isnan(speed), flow / np.where(density > 0, density, np.nan) / 3.6, speed)
        stuck = (np.diff(speed, axis=0, prepend=np.nan) == 0) & (means(SPEED, "trust") < 0.5)
        faulty = np.isin(names, [each.name for each in self.scenario.settings.stations if each.faulty])
        silent = stuck | (faulty & self.scenario.learned_stations().sound)
        start_s = self.scenario.local_s(first_s + period_s * np.arange(periods))
        return Grid(start_s, np.where(silent, np.nan, speed), np.where(silent, np.nan, flow))

    def station_columns(self, moments_s: Array, speed: Array, flow: Array) -> dict[str, Array]:
        """Each as `[moments, now and each lead, stations]`."""
        leads = np.array([0, *self.ahead_s], float)
        start_s = self.scenario.local_s((moments_s[:, None] + leads).ravel() - self.history.period_s)
        then = usual_at(self.history.usual, start_s).reshape(-1, *speed.shape[1:])
        columns: dict[str, Any] = {"time_s": moments_s[:, None, None], "ahead_s": leads[:, None]}
        columns |= {
            "station": np.array(self.history.names, object),
            "position_m": self.scenario.learned_stations().position_m,
        }
        columns |= {"road": np.array(self.history.roads, object)} if self.scenario.road_names else {}
        columns |= {
            name + end: values[at] for name, values in ((FLOW, flow), (SPEED, speed)) for at, end in enumerate(ENDS)
        }
        columns |= {f"usual_{FLOW}": then[usual.FLOW], f"usual_{SPEED}": then[usual.MEDIAN]}
        return {name: np.broadcast_to(each, speed.shape[1:]) for name, each in columns.items()}

    def link_columns(self, now: Estimate, speed: Array, flow: Array) -> dict[str, Array]:
        """Each as `[moments, leads, links]`, from the estimate at those moments."""
        speed, flow = self._on_links(speed), self._on_links(flow)
        speed = np.where(np.isnan(speed), now.quantiles[SPEED][[2, 0, -1], None], speed)  # a road with no station holds
        leads = [
            estimate_columns(link_forecast(now, speed[:, [0, at]], flow[:, [0, at]], ahead_s))
            for at, ahead_s in enumerate(self.ahead_s, 1)
        ]
        links = self.scenario.corridor.links
        return {name: np.stack([each[name].reshape(-1, links) for each in leads], axis=1) for name in leads[0]}

    def _on_links(self, values: Array) -> Array:
        """As `[ENDS, now and each lead, moments x links]`, and NaN on a road where no station is sound."""
        road, (_, at_m, sound) = self.scenario.corridor, self.scenario.learned_stations()
        spread, sound = (
            np.full((*values.shape[:3], road.links), np.nan),
            sound & np.isfinite(values).all(axis=(0, 1, 2)),
        )
        for name, own in self.history.by_road:
            if len(stations := own.start + np.flatnonzero(sound[own])):
                links = road.roads[self.scenario.road_number(name)]
                spread[..., links] = values[..., stations] @ interpolation(at_m[stations], road.centres_m[links])
        return np.asarray(spread.swapaxes(1, 2).reshape(len(values), values.shape[2], -1))


def ahead_output(forecaster: Forecaster, heard: bool) -> Output[Scenario]:
    """The day is compared with the usual one only if some learned station was `heard`."""

    def finish(job: Job[Scenario], staged: Staged) -> Keys:
        staged.write(_tables(forecaster, job, staged.folder))
        return {"against_usual": unusual.departure(staged.folder, forecaster.history.period_s) if heard else None}

    return Output(("station_estimates", "ahead") if forecaster.ahead_s else ("station_estimates",), finish=finish)


def _tables(forecaster: Forecaster, job: Job[Scenario], folder: Path) -> Iterator[Tables]:
    """A part at a time, from a run's stored decisions and real-time estimate."""
    start_s, interval_s, links = job.setup.start_s, job.setup.interval_s, job.scenario.corridor.links
    stored = StoredTable(folder / "decisions.parquet")
    parts = [batch.filter(pc.equal(batch["kind"], "loop")) for batch in stored.batches(["kind", *READING_COLUMNS])]
    readings = pa.Table.from_batches(parts) if parts else stored.schema.empty_table()
    every_s = forecaster.moments_s(start_s, start_s + max(job.updates * interval_s, forecaster.history.period_s))
    size = max(_CELLS_AT_A_TIME // links, 1)
    updates = np.clip((every_s - start_s) / interval_s + 1e-6, 1, job.updates).astype(int) - 1
    estimates = _updates_of(StoredTable(folder / "estimate.parquet"), links, updates)
    for first in range(0, len(every_s), size):
        moments_s, time_s = every_s[first : first + size], pc.field("time_s")
        near = readings.filter((time_s > forecaster.oldest_s(moments_s)) & (time_s <= moments_s[-1]))
        speed, flow = forecaster.predicted(near, moments_s)
        tables = {"station_estimates": forecaster.station_columns(moments_s, speed, flow)}
        if forecaster.ahead_s:
            now = pa.concat_tables(itertools.islice(estimates, len(moments_s)))
            columns = forecaster.link_columns(estimate_in(now), speed, flow)
            grid = {"time_s": moments_s[:, None, None], "ahead_s": np.array(forecaster.ahead_s, float)[:, None]}
            grid |= {
                name: column(now, name)[:links] for name in ("link", "position_m", "road") if name in now.column_names
            }
            flags = {name: column(now, name).reshape(-1, 1, links) for name in ("contested", "unconfirmed")}
            columns = grid | columns | flags
            tables["ahead"] = {name: np.broadcast_to(each, columns[SPEED].shape) for name, each in columns.items()}
        yield {name: pa.table({key: each.ravel() for key, each in table.items()}) for name, table in tables.items()}


def _updates_of(stored: StoredTable, links: int, updates: Array) -> Iterator[pa.Table]:
    """The rows of each of these updates, which do not fall."""
    steps = np.diff(updates, prepend=-1)
    parts = whole_updates(stored, links, iter(steps[steps > 0]))
    for step in steps:
        if step:
            rows = next(parts)[-links:]
        yield rows
