"""Results that an earlier format stored part of the way through a run, with the tables and columns of today."""

import numpy as np
import pyarrow as pa

from roadfuse.experiments.results.run_tables import QUARTILES, estimate_in, reference_table
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.traffic.model import SPEED

_GRID = ["time_s", "link", "position_m"]


def upgraded(part: Tables, guarded: bool, sourced: bool) -> Tables:
    """Format 1 corrected nothing. Formats 1 and 2 had no guard and read no sources."""
    estimate, decisions = part["estimate"], part["decisions"]
    nowhere = np.zeros(len(estimate), bool)
    if "contested" not in estimate.column_names:
        part["estimate"] = estimate.append_column("contested", pa.array(nowhere))
    if sourced and "source" not in decisions.column_names:
        part["decisions"] = decisions.append_column("source", pa.repeat("", len(decisions)))
    if not part.keys() & {"truth", "uncorrected"}:
        part["uncorrected"] = estimate.select([*_GRID, *QUARTILES])
    if guarded and "reference" not in part:
        speed, none = estimate_in(estimate).quantiles[SPEED], np.full(len(estimate), np.nan)
        bracket = Bracket(none, none, none, none, none, none, nowhere, nowhere)
        part["reference"] = reference_table(
            {name: column(estimate, name) for name in _GRID}, speed, speed[1:4], bracket
        )
    return part
