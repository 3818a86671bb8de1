"""What is drawn of one run: its maps, thinned, and a sample of its reports."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.storage.parquet import Maps, StoredTable, read_maps, sample_rows
from roadfuse.experiments.units import Clock, Units, units_of
from roadfuse.fusion.numerics.arrays import Array

_MOST_CELLS, _MOST_NETWORK_CELLS = 300_000, 3_000_000


@dataclass(frozen=True)
class RunData:
    """Each part is read when it is first needed."""

    folder: Path
    summary: Mapping[str, Any]

    @property
    def clock(self) -> Clock:
        return Clock.of(self.summary)

    @property
    def units(self) -> Units:
        return units_of(self.summary)

    @property
    def simulated(self) -> bool:
        return bool(self.summary["kind"] == "simulation")

    @property
    def hindsight(self) -> bool:
        return not self.simulated and self.summary["format_version"] > 1

    @property
    def forecast_s(self) -> float | None:
        return self.summary.get("forecast_from_s")

    def rows(self, name: str) -> list[dict[str, Any]]:
        table = StoredTable(self.folder / f"{name}.parquet").read()
        return list(table.drop_columns([each for each in ("start", "end") if each in table.column_names]).to_pylist())

    @cached_property
    def contests(self) -> list[dict[str, Any]]:
        return self.rows("contests") if self.summary.get("contests") else []

    @cached_property
    def links(self) -> pa.Table:
        """Of a network."""
        return StoredTable(self.folder / "network.parquet").read()

    def maps(self, name: str, only: Collection[str] = (), most_cells: int = _MOST_CELLS) -> Maps:
        """With the forecast, if there is one, after `forecast_s`."""
        paths = [self.folder / f"{each}.parquet" for each in (name, *["forecast"] * bool(self.forecast_s))]
        return read_maps(paths, only, most_cells)

    def network_maps(self, only: Collection[str], truth: bool = False) -> Maps:
        """Of the best estimate. A network has room for more cells, in fewer columns."""
        name = "truth" if truth else "hindsight" if self.hindsight else "estimate"
        return self.maps(name, only, _MOST_NETWORK_CELLS)

    @cached_property
    def estimate(self) -> Maps:
        """The best there is."""
        return self.maps("hindsight" if self.hindsight else "estimate")

    @cached_property
    def truth(self) -> Maps | None:
        return self.maps("truth") if self.simulated else None

    @cached_property
    def reports(self) -> pa.Table:
        return sample_rows(self.folder / "decisions.parquet")[0]

    def probes(self) -> Array:
        return np.asarray(pc.equal(self.reports["kind"], "probe"), bool)

    def speed_reports(self) -> Array:
        """The probes' or, if there are none, the loops' reports."""
        return self.probes() if self.probes().any() else np.ones(len(self.reports), bool)
