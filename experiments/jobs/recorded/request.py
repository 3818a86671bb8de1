"""What a user asks of some recorded files."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from roadfuse.experiments.results.ahead import steps_of
from roadfuse.experiments.scenario.scenario import Scenario, scenario_from
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.inputs import Inputs, Observed
from roadfuse.sensors.files.questions import read_or_ask
from roadfuse.sensors.files.ramps import read_ramps
from roadfuse.sensors.files.text.log import ReadLog

Roads = dict[str | None, Observed]  # the readings by road. A single road is a network of one, whose name is None
_SIMULATION_KEYS = (
    r"world|incidents|attacks|time\.(start|duration)_s|filter\.clean_floor|loops\.(count|positions_m|roads)"
    r"|(loops|probes)\.fault(s|_rate|_start_s|_end_s)|probes\.(mode|penetration|every_s|devices|part_way)"
    r"|probes\.(ids|id_life_s|position_error_m|delay_s|speed_error_m_s)"
)


@dataclass(frozen=True)
class Request:
    """What is asked of some files. With no `scenario`, one is derived from what the filter is fed. With no `units`,
    they follow the files.
    """

    inputs: Inputs
    scenario: Scenario | None = None
    changes: dict[str, Any] = field(default_factory=dict)
    held_out: Sequence[str] = ()
    forecast_s: float = 0.0
    units: str | None = None
    ahead_s: Sequence[float] = ()
    network: str | None = None  # STATIONS, or a path

    def __post_init__(self) -> None:
        history = self.scenario.history if self.scenario else None
        if self.inputs.ramps and not history:
            raise InputError("--ramps needs a scenario that knows the ramps. Make one with `roadfuse learn --ramps`.")
        steps_of(self.ahead_s, history)
        if self.network and self.scenario:
            raise InputError("--network makes a scenario, and one was given. Leave out one of the two.")

    @property
    def is_network(self) -> bool:
        return bool(self.network or (self.scenario and self.scenario.road_names))

    def files(self) -> list[Path]:
        return [*(self.scenario.files if self.scenario else ()), *self.inputs.files()]

    def read(self, log: ReadLog) -> Observed:
        """The readings of the one road that the inputs select."""
        if idle := [key for key in self.changes if re.match(_SIMULATION_KEYS, key)]:
            log.note(f"Only simulations use {', '.join(idle)}, so that does nothing here.")
        observed = read_or_ask(inputs := _along(self.inputs, self.scenario), log)
        if self.scenario and (self.scenario.settings.ramps or inputs.ramps):
            return replace(observed, ramps=read_ramps(inputs, observed, log))
        return observed

    def identity(self) -> dict[str, Any]:
        """The user's own inputs and flags. A scenario that is derived from them is no part of it."""
        changes = json.loads(json.dumps(self.changes, default=repr))
        asked = {"holdout": self.held_out, "forecast_s": self.forecast_s, "derived": not self.scenario}
        asked |= {"ahead_s": list(self.ahead_s), "network": self.network}
        asked |= {} if self.scenario else {"set": {key: changes[key] for key in changes.keys() - {"name"}}}
        given = self.scenario.identity() if self.scenario else changes
        return given | {"command": "estimate", "inputs": self.inputs.identity() | asked}


def given_scenario(given: Scenario | str | Path | None, changes: dict[str, Any]) -> Scenario | None:
    if given is None and (keys := [key for key in changes if key.startswith("corridor")]):
        raise InputError(
            f"--set {keys[0]}: the corridor is derived from the data. To change it, edit the scenario in the results "
            "folder and pass that back."
        )
    return None if given is None else scenario_from(given, changes)


def _along(inputs: Inputs, scenario: Scenario | None) -> Inputs:
    if not scenario:
        return inputs
    if scenario.history:
        inputs = replace(inputs, hints=inputs.hints.for_learned_road(scenario.settings.reading.timezone))
    if scenario.road_names:
        return inputs
    sign = 1 if scenario.settings.corridor.direction == "increasing" else -1
    if inputs.direction == -sign:
        raise scenario.error("its corridor.direction is not that of --direction. Leave the flag out, or edit the file.")
    return replace(inputs, direction=sign)


def time_span_s(roads: Iterable[Observed]) -> tuple[float, float]:
    firsts, lasts = zip(*(each.span_s() for each in roads), strict=True)
    return min(firsts), max(lasts)
