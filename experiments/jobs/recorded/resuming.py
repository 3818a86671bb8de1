"""What an estimate that is resumed takes from the run that began it: the scenario that was derived then."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.recorded.derive import derive_road, extent_of, link_length_m
from roadfuse.experiments.jobs.recorded.derived_scenario import sound_readings
from roadfuse.experiments.jobs.recorded.request import Roads
from roadfuse.experiments.jobs.recorded.suspects import faulty_stations
from roadfuse.experiments.scenario.keys import validate
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.experiments.storage import old_formats
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.units import SYSTEMS
from roadfuse.sensors.files.recorded import Recorded
from roadfuse.sensors.files.text.log import ReadLog


def storable(scenario: Scenario, check: dict[str, Any] | None) -> dict[str, Any]:
    """A derived scenario and its check, as JSON."""
    tables = [{name: values.tolist() for name, values in table.items()} for table in scenario.road.tables()]
    return {"settings": scenario.settings.model_dump(mode="json"), "tables": tables, "left_out_check": check}


@dataclass(frozen=True)
class Earlier:
    """The work in a folder: `progress/run.json`, or the summary if it is finished."""

    progress: Progress
    stored: dict[str, Any]

    @staticmethod
    def of(folder: Path) -> "Earlier | None":
        stored = (progress := Progress(folder)).stored()
        return Earlier(progress, stored) if stored else None

    @property
    def rules(self) -> old_formats.Derivation:
        return old_formats.derivation(self.stored["format_version"])

    def scenario(self, roads: Roads, fed: Roads) -> Scenario | None:
        """Where only the settings were stored, the road is derived again, by the `rules` of that time."""
        if "tables" in self.stored:
            tables = ({name: np.array(values) for name, values in each.items()} for each in self.stored["tables"])
            return Scenario(validate(self.stored["settings"], "the stored scenario"), Road(*tables))
        if None not in fed or not (keys := old_formats.settings_alone(self.stored, Settings.model_fields)):
            return None
        settings, rules, data = validate(keys, "the stored scenario"), self.rules, fed[None]
        extent_m = extent_of(roads[None].loops, (roads[None] if rules.spans_all_readings else data).fixes)
        if rules.screened:
            data = sound_readings(data, faulty_stations(data.loops))
        link_m = rules.link_m or link_length_m(data, extent_m)
        road, origin_m = derive_road(data, extent_m, link_m, SYSTEMS["metric"], ReadLog(), rules.ramps)
        return Scenario(settings, road) if abs(origin_m - settings.corridor.origin_m) <= 1 else None

    def require_same_readings(self, groups: dict[str, Recorded]) -> None:
        old_formats.require_same_readings(self.stored, groups, self.progress.folder, self.progress.path)
