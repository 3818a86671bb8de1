"""roadfuse: a particle filter for road traffic that tests every report before it trusts it.

The names in `__all__` are the public API. They load on first use, so importing this costs neither Ray nor numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadfuse.checking import check
    from roadfuse.experiments.api.estimation import estimate
    from roadfuse.experiments.api.learning import learn
    from roadfuse.experiments.api.result import Result, load_result
    from roadfuse.experiments.api.simulations import sweep
    from roadfuse.experiments.scenario.scenario import Scenario, load_scenario
    from roadfuse.experiments.scenario.system import System
    from roadfuse.fusion.errors import ClusterError, InputError
    from roadfuse.fusion.filter.coordinator import Update
    from roadfuse.fusion.filter.protocols import Dynamics, SensorGroup
    from roadfuse.fusion.gates.protocols import FaultModel, Gate, SensorModel, Verdict
    from roadfuse.fusion.gates.reports import Reports
    from roadfuse.fusion.gates.single_report import AcceptAll, Fisher, NeymanPearson, Predictive, Soft
    from roadfuse.fusion.gates.trust import Trust
    from roadfuse.fusion.numerics.streams import Noise
    from roadfuse.live import Filter
    from roadfuse.sensors.kinds.faults import Fault, Readings
    from roadfuse.sensors.kinds.models import Broad, Gaussian
    from roadfuse.sensors.worlds.world import Controls, DayPlan, Traffic, Vehicles, World
    from roadfuse.twin import Day, assimilate, score, simulate

__version__ = "0.4.0"
__all__ = [
    "AcceptAll", "Broad", "ClusterError", "Controls", "Day", "DayPlan", "Dynamics", "Fault", "FaultModel", "Filter",
    "Fisher", "Gate", "Gaussian", "InputError", "NeymanPearson", "Noise", "Predictive", "Readings", "Reports", "Result",
    "Scenario", "SensorGroup", "SensorModel", "Soft", "System", "Traffic", "Trust", "Update", "Vehicles", "Verdict",
    "World", "assimilate", "check", "estimate", "learn", "load_result", "load_scenario", "score", "simulate", "sweep",
]  # fmt: skip
_HOMES = (
    "fusion.errors", "fusion.gates.protocols", "fusion.filter.protocols", "fusion.gates.single_report",
    "fusion.gates.trust", "sensors.kinds.models", "sensors.kinds.faults", "fusion.filter.coordinator",
    "experiments.scenario.scenario", "live", "twin", "experiments.api.result",
    "experiments.api.simulations", "experiments.api.estimation", "experiments.scenario.system",
    "experiments.api.learning", "checking", "sensors.worlds.world",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"roadfuse.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'roadfuse' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
