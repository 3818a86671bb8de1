"""The two roads that SUMO can simulate: one that is built from the scenario, and the user's own configuration."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from roadfuse.sensors.worlds.sumo.building import network_files, route_file
from roadfuse.sensors.worlds.sumo.demand import Demand
from roadfuse.sensors.worlds.sumo.process import netconvert
from roadfuse.sensors.worlds.sumo.sumo_world import Stretch
from roadfuse.sensors.worlds.world import DayPlan

_OPTIONS = (
    "--default.departlane free --default.departspeed avg --extrapolate-departpos --lanechange.overtake-right "
    "--collision.action none --time-to-teleport -1"
)
_DEEPEST_FOLDER = 64


@dataclass(frozen=True)
class BuiltRoad:
    """`spread` is the relative spread of the speeds that drivers want, and `trucks` their share of the vehicles."""

    model_step_s: float
    spread: float
    trucks: float
    name = "The scenario's road"
    own_capacities = has_outputs = False

    def prepare(self, plan: DayPlan, folder: Path) -> tuple[list[str], dict[str, Stretch], float]:
        road, demand, network = plan.corridor, Demand(plan, self.model_step_s), str(folder / "road.net.xml")
        netconvert([*network_files(folder, demand), "--output-file", network])
        arguments = ["--net-file", network, "--route-files", route_file(folder, demand, self.spread, self.trucks)]
        per_step = np.ceil(plan.step_s)  # SUMO's steps are as near to a second as fit the world's
        arguments += ["--step-length", f"{plan.step_s / per_step:.3f}", *_OPTIONS.split()]
        ends_m = zip(road.edges_m.tolist(), (road.edges_m[:-1] + road.length_m).tolist(), strict=False)
        return arguments, {f"link{link}": Stretch(*ends) for link, ends in enumerate(ends_m)}, 0.0


@dataclass(frozen=True)
class ConfiguredRoad:
    """A user's `.sumocfg`, whose clock is the scenario's. `scale` multiplies its routes' traffic."""

    path: Path
    edges: Mapping[str, Stretch]
    scale: float
    own_capacities = has_outputs = True

    @property
    def name(self) -> str:
        return str(self.path)

    def prepare(self, plan: DayPlan, folder: Path) -> tuple[list[str], dict[str, Stretch], float]:
        """SUMO puts the prefix before the name of each file that it writes, so this one leads them all to `folder`."""
        prefix = "../" * _DEEPEST_FOLDER + folder.as_posix().lstrip("/") + "/"
        arguments = ["--configuration-file", str(self.path), "--output-prefix", prefix, "--scale", str(self.scale)]
        arguments += ["--remote-port", "0"]  # or SUMO would wait for the TraCI client that the file was made for
        return arguments, dict(self.edges), plan.start_s
