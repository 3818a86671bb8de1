"""What is drawn of one run: its maps, thinned, and a sample of its reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.storage import old_formats
from roadfuse.experiments.storage.parquet import Maps, StoredTable, read_maps, sample_rows
from roadfuse.experiments.units import Clock, Units, units_of
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, QUANTITIES, SPEED

Images = tuple[bytes, bytes] | None  # a figure's PNG and PDF, if it has anything to show
_MOST_CELLS, _MOST_NETWORK_CELLS = 300_000, 3_000_000  # links times updates, in a map
_PERCENTILES = (f"{SPEED}_p05", f"{SPEED}_p95", *(f"{DENSITY}_p{level:02}" for level in (5, 25, 75, 95)))


@dataclass(frozen=True)
class RunData:
    """The stored results of a run. Each part is read when it is first needed."""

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
    def is_network(self) -> bool:
        return bool(self.summary.get("roads"))

    @property
    def hindsight(self) -> bool:
        return not self.simulated and old_formats.has_hindsight(self.summary)

    @property
    def forecast_s(self) -> float | None:
        return self.summary.get("forecast_from_s")

    def table(self, name: str) -> pa.Table:
        return StoredTable(self.folder / f"{name}.parquet").read()

    def sample(self, name: str) -> pa.Table:
        """A table, or a random part of it if it is too long to draw."""
        return sample_rows(self.folder / f"{name}.parquet")[0]

    def rows(self, name: str) -> list[dict[str, Any]]:
        table = self.table(name)
        return list(table.drop_columns([each for each in ("start", "end") if each in table.column_names]).to_pylist())

    @cached_property
    def contests(self) -> list[dict[str, Any]]:
        return self.rows("contests") if self.summary.get("contests") else []

    @cached_property
    def links(self) -> pa.Table:
        return self.table("network")

    def maps(self, name: str) -> Maps:
        """The table of that name as time-space maps, followed by the forecast if there is one.

        Every column is read, so that damage to any is found. A network has more cells, and reads only what is drawn.
        """
        names = (name, "forecast") if self.forecast_s else (name,)
        paths = [self.folder / f"{each}.parquet" for each in names]
        if not self.is_network:
            return read_maps(paths, most_cells=_MOST_CELLS)
        return read_maps(paths, QUANTITIES if name == "truth" else (*QUANTITIES, *_PERCENTILES), _MOST_NETWORK_CELLS)

    @cached_property
    def estimate(self) -> Maps:
        """The estimate with hindsight if there is one, or else that in real time."""
        return self.maps("hindsight" if self.hindsight else "estimate")

    @cached_property
    def truth(self) -> Maps | None:
        return self.maps("truth") if self.simulated else None

    @cached_property
    def reports(self) -> pa.Table:
        return self.sample("decisions")

    def probes(self) -> Array:
        return np.asarray(pc.equal(self.reports["kind"], "probe"), bool)

    def speed_reports(self) -> Array:
        """The probes' or, if there are none, the loops' reports."""
        return self.probes() if self.probes().any() else np.ones(len(self.reports), bool)
