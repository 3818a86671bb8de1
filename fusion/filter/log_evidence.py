"""The log evidence of an update: the log of the density that the filter gave its reports before it saw them.

With one block that is the log of the sum of the weights. Blocks hear each other's reports, so their logs are added up
and divided by the number of times that a report is heard. A report that a gate leaves out is given a fixed, low
density, or a model would gain by rejecting what it cannot explain.
"""

from collections.abc import Mapping

import numpy as np

from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.weights import Normalised
from roadfuse.fusion.gates.protocols import SensorModel, Verdict
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE

# Of the density that a report would have if a particle predicted it exactly: about what it has where a test at the 1%
# level begins to reject. With less, a model would gain by having the state that makes faulty reports look healthy.
_UNUSED_SHARE = 0.05
_MOST_NATS = 50.0
_MOST_VALUES = 256  # at which that density is worked out; it is interpolated between them


def log_evidence(
    setup: Setup, scale: Normalised, reports: Mapping[str, Reports], verdicts: Mapping[str, Verdict]
) -> float:
    """`verdicts` are those that the particles were weighed by. A zone counts its own blocks and their reports."""
    if not reports:
        return 0.0
    own = setup.zone.own if setup.zone else np.ones(setup.blocks, bool)
    heard = setup.times_heard[np.concatenate([each.site for each in reports.values()])].mean()
    total = (scale.peak + scale.log_total)[own].sum() / heard
    for name, each in reports.items():
        counted = own[setup.site_blocks[each.site]]
        total += _beside_weights(setup.groups[name].model, each.value, verdicts[name])[counted].sum()
    return float(total)


def _beside_weights(model: SensorModel, values: Array, verdict: Verdict) -> Array:
    """What each report adds to the log evidence that it did not add to the weights."""
    power = np.asarray(verdict.accepted if verdict.power is None else verdict.power, np.float64)
    logs = np.zeros(len(values)) if verdict.prior is None else power * np.log1p(-verdict.prior)
    if len(unused := np.flatnonzero(power < 1)):
        logs[unused] += (1 - power[unused]) * (_log_peaks(model, values[unused]) + np.log(_UNUSED_SHARE))
    return logs


def _log_peaks(model: SensorModel, values: Array) -> Array:
    """log p0(y | x) at x = y."""
    at = np.sort(np.clip(values, -1e15, 1e15))[:: 1 + len(values) // _MOST_VALUES]
    column = at.astype(np.float32)[:, None]
    logs = np.broadcast_to(model.log_density(column, np.tile(column, (1, 1, TILE))), (1, len(at), TILE))[0, :, 0]
    return np.asarray(np.interp(values, at, np.clip(np.nan_to_num(logs), -_MOST_NATS, _MOST_NATS)))
