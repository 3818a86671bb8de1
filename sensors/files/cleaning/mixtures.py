"""Whether readings that are about to be taken as one road's are of two kinds: carriageways, ramps, lanes, or rows that
are not valid. The signs are columns that were not read, and stations that stand together.
"""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.joining import SAME_PLACE_M
from roadfuse.sensors.files.cleaning.series import Series, by_position
from roadfuse.sensors.files.formats.columns import IGNORE, Layout
from roadfuse.sensors.files.formats.rows import Rows, unify
from roadfuse.sensors.files.formats.unread import few_values
from roadfuse.sensors.files.text.log import ReadLog, Understood
from roadfuse.sensors.files.text.tables import Table

_MOST_COLUMNS, _LEAST_ROWS, _MOST_KINDS = 12, 3, 4
_ONE_VALUE, _APART, _FLICKER_ROWS = 0.9, 0.3, 2.5
_SPEED_GAP, _FLOW_GAP, _OVER_OWN = 0.1, 0.7, 3  # mean absolute differences of logarithms
_OTHER_ROAD, _SAME_VEHICLES = 0.25, 0.03


def look_at_unread(table: Table, rows: Rows, understood: Understood, log: ReadLog) -> None:
    """Note in `understood` the unread columns that label stations, and check those that change from row to row."""
    headings = [*understood.unread, *([rows.heading("type")] if "type" in rows else [])]
    unread = [at for at, name in enumerate(table.header) if name in headings]
    if not (places := list(few_values(table, unread, log))[:_MOST_COLUMNS]) or not len(rows):
        return
    with log.second_pass():
        chunks = list(table.chunks(places))
    lines = np.concatenate([chunk.lines for chunk in chunks])
    row = lines.searchsorted(rows.lines).clip(max=len(lines) - 1)
    stations, first, owner = np.unique(rows["station"], return_index=True, return_inverse=True)
    for at in places:
        coded = [pc.dictionary_encode(chunk.columns[at].cast(pa.string()).fill_null("")) for chunk in chunks]
        names, codes = unify([each.dictionary for each in coded], [np.asarray(each.indices) for each in coded])
        if ((codes := codes[row]) == codes[first][owner]).all():
            values = rows.names["station"].take(stations).to_pylist(), names.take(codes[first]).to_pylist()
            understood.labels[table.header[at]] = dict(zip(*values, strict=True))
        elif "start" in rows.layout.roles and len(names) <= 2 * _MOST_KINDS:
            _check_flag(rows, table.header[at], names.to_pylist(), codes)


def _check_flag(rows: Rows, heading: str, names: list[str], codes: Array) -> None:
    """Rows that are not valid read one exact value, or differ from the rest and come and go as no queue does."""
    if not (role := next((role for role in ("speed", "flow") if role in rows), None)):
        return
    values, counts = rows.values[role, rows.columns[role][0].lane], np.bincount(codes)
    changes = np.count_nonzero(np.diff(codes[np.lexsort((rows["start"], rows["station"]))]))
    for code in np.flatnonzero((counts >= _LEAST_ROWS) & (counts < counts.max())):
        own, rest = (each[np.isfinite(each)] for each in (values[codes == code], values[codes == counts.argmax()]))
        if len(own) < _LEAST_ROWS or not len(rest) or abs(np.median(own) - np.median(rest)) <= _APART * np.median(rest):
            continue
        fixed = np.mean(own == np.median(own)) > _ONE_VALUE and (np.ptp(rest) > 0 or not np.median(own))
        if fixed or (len(names) == 2 and counts[code] < _FLICKER_ROWS * changes / 2):
            good = rows.layout.advice("valid", heading, names[counts.argmax()])
            raise InputError(
                f"{rows.path}, line {rows.lines[codes == code][0]}: rows whose {heading!r} is {names[code]!r} have "
                f"quite another {role} than the rest. If they are no readings, add {good}; if they are, add "
                f"{rows.layout.advice(IGNORE, heading)}."
            )


def check_labels(loops: Sequence[Series], files: Sequence[Understood]) -> None:
    """Kinds of stations that alternate along the road, and whose traffic differs, are not of one carriageway."""
    for heading, file in {name: each for each in files for name in each.labels}.items():
        labels = {name: label for each in files for name, label in each.labels.get(heading, {}).items()}
        if pair := _unlike_kinds(loops, labels):
            layout = Layout((), file.flag, {})
            raise InputError(
                f"{file.path}: the column {heading!r} parts the stations into kinds with different traffic, such as "
                f"{' and '.join(f'{name} ({labels[name]})' for name in pair)}. If they are different roads, ramps or "
                f"directions, add {layout.advice('freeway', heading)} and choose one with --freeway. If they are one, "
                f"add {layout.advice(IGNORE, heading)}."
            )
    letters = {s.name: found[1] for s in loops if (found := re.search(r"(?<![A-Za-z])([NSEW])B?$", s.name))}
    if set(letters.values()) in ({"N", "S"}, {"E", "W"}) and (pair := _unlike_kinds(loops, letters)):
        raise InputError(
            f"{files[-1].path}: stations {' and '.join(pair)} seem to be of opposite directions, and their traffic "
            "differs. Give one direction's rows, or add a column `direction`."
        )


def _unlike_kinds(loops: Sequence[Series], labels: Mapping[str, str]) -> tuple[str, str] | None:
    known = [series for series in by_position(loops) if series.name in labels]
    across = [(a, b) for a, b in itertools.pairwise(known) if labels[a.name] != labels[b.name]]
    kinds = {labels[series.name] for series in known}
    within = [pair for kind in kinds for pair in itertools.pairwise(s for s in known if labels[s.name] == kind)]
    if not within or not len(kinds) <= min(len(across), _MOST_KINDS):
        return None
    for role, least in (("speed", _SPEED_GAP), ("flow", _FLOW_GAP)):
        other, own = (_median([_gap(*pair, role) for pair in pairs]) for pairs in (across, within))
        if other > max(least + own, _OVER_OWN * own):
            return across[0][0].name, across[0][1].name
    return None


def _median(values: Sequence[float]) -> float:
    return float(np.median(known)) if (known := [each for each in values if np.isfinite(each)]) else np.nan


def _together(one: Series, other: Series, role: str) -> Array:
    """The two stations' readings as `[2, times]`, at the times when both read above zero."""
    _, mine, its = np.intersect1d(one.end_s, other.end_s, return_indices=True)
    both = [each.speed_m_s() if role == "speed" else each.values(role) for each in (one, other)]
    values = np.array([both[0][mine], both[1][its]])
    return values[:, (values > 0).all(axis=0)]


def _gap(one: Series, other: Series, role: str) -> float:
    values = _together(one, other, role)
    return float(np.abs(np.log(values[0] / values[1])).mean()) if values.size else np.nan


def check_shared_places(loops: Sequence[Series], file: Understood, log: ReadLog) -> None:
    """Stations at one place may be lanes or two carriageways, which nothing in the files has said."""
    neighbours = itertools.pairwise(by_position(loops))
    pairs = [(a, b) for a, b in neighbours if b.station.position_m - a.station.position_m < SAME_PLACE_M]
    if not pairs:
        return
    speeds = [each for pair in pairs if (each := _together(*pair, "speed")).size]
    unlike = sum(np.mean(np.ptp(each, axis=0) > _OTHER_ROAD * each.max(axis=0)) > 0.5 for each in speeds)
    names, path = " and ".join(series.name for series in pairs[0]), file.path
    fix = "name the column that parts them: lane=COLUMN or freeway=COLUMN in --loop-columns or --station-columns"
    if unlike > len(loops) / 5:
        raise InputError(
            f"{path}: stations {names} stand at one place and read unlike speeds, as two carriageways would. Give "
            f"one's rows, or {fix}."
        )
    if len(pairs) > len(loops) / 3 and _median([_gap(*pair, "flow") for pair in pairs]) > _SAME_VEHICLES:
        as_lanes = Layout((), file.flag, {}).advice("lane", file.columns.get("station", ("COLUMN",))[0])
        raise InputError(
            f"{path}: most stations, such as {names}, stand within {SAME_PLACE_M:g} m of another and count other "
            f"vehicles. If each is a lane, add {as_lanes}. If they are two carriageways, give one's rows, or {fix}."
        )
    log.note(f"Stations {names} stand at one place, and each is taken to cover the whole road. If not, {fix}.")
