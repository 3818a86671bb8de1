"""What an estimate that is resumed takes from the run that began it: the scenario that was derived then."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.scenario.keys import merge, validate
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.experiments.storage import checksummed
from roadfuse.experiments.storage.parquet import StoredTable, column
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.storage.versions import dotted
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.traffic.model import DENSITY
from roadfuse.sensors.files.recorded import Recorded

_TABLES = dict.fromkeys(("corridor.links", "corridor.demand", "corridor.splits"))
_LEAST_FOUND = 0.9  # of the speeds and flows that format 1 had filtered


def storable(scenario: Scenario, check: dict[str, Any] | None) -> dict[str, Any]:
    """A derived scenario and its check, as JSON."""
    tables = [{name: values.tolist() for name, values in table.items()} for table in scenario.road.tables()]
    return {"settings": scenario.settings.model_dump(mode="json"), "tables": tables, "left_out_check": check}


@dataclass(frozen=True)
class Earlier:
    """The work in a folder: `progress/run.json`, or the summary if it is finished."""

    progress: Progress
    stored: dict[str, Any]
    version: int

    @staticmethod
    def of(folder: Path) -> "Earlier | None":
        stored = (progress := Progress(folder)).stored()
        return Earlier(progress, stored, stored["format_version"]) if stored else None

    def scenario(self) -> Scenario | None:
        if "tables" not in self.stored:
            return None
        road = Road(*({name: np.array(values) for name, values in each.items()} for each in self.stored["tables"]))
        return Scenario(validate(self.stored["settings"], "the stored scenario"), road)

    def old_settings(self) -> Settings | None:
        """Formats 1 and 2 stored an estimate's settings, but only checksums of its tables."""
        if "inputs.data" not in dotted(identity := self.stored["identity"]):
            return None
        keys = {name: value for name, value in identity.items() if name in Settings.model_fields}
        return validate(merge(keys, _TABLES), "the stored scenario")

    def require_same_readings(self, groups: dict[str, Recorded]) -> None:
        """Those formats knew the input by a checksum of the readings. Format 1 read some files differently, so there
        it is enough that the speeds and flows that it had filtered are still found.
        """
        digest = hashlib.sha256()
        for name, each in groups.items():
            digest.update(repr((name, each.names.to_pylist())).encode())
            for values in (each.sensor, each.time_s, each.distance_m, each.value, each.start_s):
                digest.update(b"" if values is None else np.ascontiguousarray(values).data)
        if dotted(self.stored["identity"]).get("inputs.data") in (None, f"sha256:{digest.hexdigest()}"):
            return
        parts = [*map(checksummed.table, self.progress.path.glob("decisions-*.arrow"))]
        parts = parts if self.progress.under_way else [StoredTable(self.progress.folder / "decisions.parquet").read()]
        now = np.concatenate([each.time_s + 1j * each.value for each in groups.values()])
        then = [(column(t, "time_s") + 1j * column(t, "value"))[column(t, "quantity") != DENSITY] for t in parts]
        if self.version > 1 or not then or np.isin(np.concatenate(then), now).mean() < _LEAST_FOUND:
            raise InputError(
                f"{self.progress.folder} was made with other settings or input: the inputs.data has changed. Give the "
                "same again, or start afresh with --overwrite."
            )
