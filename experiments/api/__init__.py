"""roadfuse: a particle filter for road traffic that tests every report before it trusts it.

The names in `__all__` are the public API. They load on first use, so importing this costs neither Ray nor numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadfuse.experiments.live import Filter
    from roadfuse.experiments.programs import Day, Result, assimilate, score, simulate
    from roadfuse.experiments.scenario import Scenario, load_scenario
    from roadfuse.fusion.coordinator import Update
    from roadfuse.fusion.errors import ClusterError, InputError
    from roadfuse.fusion.gates import AcceptAll, Fisher, NeymanPearson, Predictive, Soft
    from roadfuse.fusion.protocols import Dynamics, FaultModel, Gate, SensorGroup, SensorModel, Verdict
    from roadfuse.fusion.reports import Reports
    from roadfuse.fusion.streams import Noise
    from roadfuse.fusion.trust import Trust
    from roadfuse.sensors.faults import Fault, Readings
    from roadfuse.sensors.models import Broad, Gaussian

__version__ = "0.1.0"
__all__ = [
    "AcceptAll", "Broad", "ClusterError", "Day", "Dynamics", "Fault", "FaultModel", "Filter", "Fisher", "Gate",
    "Gaussian", "InputError", "NeymanPearson", "Noise", "Predictive", "Readings", "Reports", "Result", "Scenario",
    "SensorGroup", "SensorModel", "Soft", "Trust", "Update", "Verdict", "assimilate", "load_scenario", "score",
    "simulate",
]  # fmt: skip
_HOMES = (
    "fusion.errors", "fusion.protocols", "fusion.gates", "fusion.trust", "sensors.models", "sensors.faults",
    "fusion.coordinator", "experiments.scenario", "experiments.live", "experiments.programs",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"roadfuse.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'roadfuse' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
