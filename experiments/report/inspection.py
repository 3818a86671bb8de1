"""What the readers understood of some files, as tables."""

from collections.abc import Callable, Iterator

import numpy as np

from roadfuse.experiments.jobs.recorded.feeds import note_gaps
from roadfuse.experiments.report.page_tables import PageTable
from roadfuse.experiments.units import Clock
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.text.log import ReadLog

_MOST_FILES, _MOST_LETTERS = 6, 400
_UNITS = {"speed": "m/s", "flow": "veh/h", "density": "veh/km"}


def inspection(observed: Observed, log: ReadLog) -> list[PageTable]:
    clock = Clock.of_data(observed).text
    note_gaps({None: observed}, clock, log)
    more = f"{len(log.files) - _MOST_FILES:,} more files were read." if len(log.files) > _MOST_FILES else ""
    shown = [
        PageTable(
            f"{each.path}: {each.format or 'a plain table'}, {each.rows:,} rows",
            ("Role", "Column", "Unit"),
            [(role, *column) for role, column in each.columns.items()],
            f"Not read: {', '.join(each.unread)[:_MOST_LETTERS]}" if each.unread else "",
        )
        for each in log.files[:_MOST_FILES]
    ]
    return [*shown, PageTable("The data", ("", "Found"), list(_facts(observed, clock, log)), more)]


def _facts(observed: Observed, clock: Callable[[float], str], log: ReadLog) -> Iterator[tuple[str, str]]:
    loops, fixes = observed.loops, observed.fixes
    places = observed.positions_m()
    yield "Time", " to ".join(map(clock, observed.span_s()))
    way = "rising" if observed.direction > 0 else "falling"
    yield "Positions", f"{places.min():,.0f} to {places.max():,.0f} m, {way} along the travel"
    if loops:
        windows = np.concatenate([series.end_s - series.start_s for series in loops])
        yield "Stations", f"{len(loops):,}, with {len(windows):,} readings of {np.median(windows):g} s"
    for name, unit in _UNITS.items():
        if np.isfinite(values := np.concatenate([[], *(_readings(series, name) for series in loops)])).any():
            yield f"  {name}", _spread(values, unit)
    if len(fixes):
        yield "Devices", f"{len(np.unique(fixes.device)):,}, with {len(fixes):,} fixes"
        yield "  speed", _spread(fixes.speed_m_s, "m/s")
    yield "Broken lines", f"{log.broken_count:,}"


def _readings(series: Series, name: str) -> Array:
    """The station's readings of one quantity. A missing density is taken as flow over speed."""
    flow, speed, own = map(series.values, ("flow", "speed", name))
    return np.where(np.isnan(own) & (name == "density"), flow / np.where(speed > 0, 3.6 * speed, np.nan), own)


def _spread(values: Array, unit: str) -> str:
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95])
    return f"median {middle:,.1f} {unit}; nine in ten from {low:,.1f} to {high:,.1f}"
