"""All that roadfuse knows of its earlier formats, so that what they stored can still be opened and resumed."""

import base64
import contextlib
import hashlib
import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from roadfuse.experiments.storage import checksummed, files
from roadfuse.experiments.storage.contents import (
    ALL_TABLES,
    REPORT,
    SCENARIO_NAMES,
    SUMMARY,
    read_summary,
    report_files,
    scenario_files,
)
from roadfuse.experiments.storage.csv_copies import write_csv
from roadfuse.experiments.storage.parquet import StoredTable, Tables, column
from roadfuse.experiments.storage.versions import dotted
from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.defence.claims import Claims
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, SPEED

if TYPE_CHECKING:  # the readers are slow to import, and every command uses this module
    from roadfuse.sensors.files.inputs import Observed
    from roadfuse.sensors.files.recorded import Recorded

Stored = Mapping[str, Any]  # a summary, or the record of work under way
_GRID = ["time_s", "link", "position_m"]
_QUARTILES = [f"{SPEED}_p{level}" for level in (25, 50, 75)]
_ONE_WORLD: dict[str, dict[str, Any]] = {
    "world": {"model": "ctm", "capacity": 1, "free_speed": 1, "demand": 1, "capacity_drop": 0, "spread": None},
    "probes": {"ids": "kept", "position_error_m": 0, "delay_s": 0},
}
_FORMAT_1_TOML = (  # blank lines, headings, and each key under its one comment
    rb"# The version of this file's format\.\nformat_version = 1\n"
    rb"(?:\n|\[+\w+\]+\n|# \[\[.*\n|# [^\[\n].*\n(?:# \w+ =|\w+ = [^#\n]*)\n)*"
)
_UNCONFIRMED = "unconfirmed_below_m_s"
_LEAST_FOUND = 0.9  # of the speeds and flows that format 1 had filtered


def recognised(folder: Path) -> list[str]:
    """The results in a folder with no manifest, as format 1 left them, that are still as roadfuse wrote them."""
    try:
        summary = read_summary(folder)
    except InputError:
        return []
    found = [SUMMARY, *_recognised_report(folder, summary["kind"])]
    for name in SCENARIO_NAMES:
        if (folder / name).is_file() and files.digest(folder / name) == summary["scenario_files"].get(name):
            found.append(name)
    for name in ALL_TABLES:
        with contextlib.suppress(InputError):
            found.append(StoredTable(folder / f"{name}.parquet").path.name)
            if (folder / f"{name}.csv").is_file() and _is_csv_copy(folder / f"{name}.csv"):
                found.append(f"{name}.csv")
    return found


def _recognised_report(folder: Path, kind: str) -> list[str]:
    """The page holds each of its figures, which proves whose they are."""
    held = {name: (folder / name).read_bytes() for name in report_files(kind) if (folder / name).is_file()}
    if b": roadfuse report</title>" not in (page := held.get(REPORT, b"")):
        return []
    pngs = [name for name, content in held.items() if b"base64," + base64.b64encode(content) + b'"' in page]
    pdfs = [name for name, content in held.items() if name.replace(".pdf", ".png") in pngs and b"Matplotlib" in content]
    return list(dict.fromkeys([REPORT, *pngs, *pdfs]))


def _is_csv_copy(path: Path) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        with (again := Path(scratch) / "again").open("wb") as file:
            write_csv(path.with_suffix(".parquet"), file)
        return files.digest(again) == files.digest(path)


def saved_scenario(folder: Path, texts: Callable[[], dict[str, str]]) -> list[str]:
    """The files of a scenario that format 1 saved, with no manifest. Its TOML is known by its layout, and its tables by
    their exact spelling. `texts` gives that, or nothing if the scenario has values that may be the user's edits.
    """
    toml, *tables = scenario_files()
    try:
        if not re.fullmatch(_FORMAT_1_TOML, (folder / toml).read_bytes()) or not (spelt := texts()):
            return []
        return [toml, *(name for name in tables if (folder / name).read_bytes() == spelt[name].encode())]
    except (OSError, InputError):
        return []


def has_hindsight(summary: Stored) -> bool:
    """Whether an estimate's results include one with hindsight."""
    return bool(summary["format_version"] > 1)


def identity(stored: Stored) -> dict[str, Any]:
    """Format 1 called an estimate a run. Formats 1 to 3 had one world and one kind of fleet, and no keys for others."""
    found = dict(stored["identity"])
    if stored["format_version"] < 4:
        found |= {name: keys | found[name] for name, keys in _ONE_WORLD.items() if isinstance(found.get(name), dict)}
    return found | {"command": "estimate"} if stored["format_version"] == 1 and _data_digest(stored) else found


def identity_of_parts(
    stored: Stored | None,
    labels: Sequence[tuple[str, str]],
    readings: Iterable["Observed"],
    changes: Mapping[str, Any],
    held_out: Sequence[str],
    forecast_s: float,
) -> dict[str, Any]:
    """Format 2 knew the input of `--each` by a checksum of the readings. `labels` are each part's road and day."""
    if not stored or stored["format_version"] != 2:
        return {}
    data = hashlib.sha256(repr(labels).encode())
    for observed in readings:
        data.update(repr((observed.direction, [(each.name, each.station) for each in observed.loops])).encode())
        columns = [observed.fixes.device, observed.fixes.time_s, observed.fixes.position_m, observed.fixes.speed_m_s]
        for values in columns + [values for each in observed.loops for values in (each.end_s, *each.readings.values())]:
            data.update(values.tobytes())
    asked = {"changes": repr(sorted(changes.items())), "holdout": held_out, "forecast": forecast_s}
    return {"input data": f"sha256:{data.hexdigest()}", "asked": asked}


def _data_digest(stored: Stored) -> str | None:
    """Formats 1 and 2 knew an estimate's input by a checksum of the readings, not of the files."""
    return dotted(stored["identity"]).get("inputs.data")


def require_same_readings(stored: Stored, groups: dict[str, "Recorded"], folder: Path, progress: Path) -> None:
    """Format 1 read some files differently, so there it is enough that what it had filtered is still found."""
    if not _data_digest(stored):
        return
    digest = hashlib.sha256()
    for name, each in groups.items():
        digest.update(repr((name, each.names.to_pylist())).encode())
        for values in (each.sensor, each.time_s, each.distance_m, each.value, each.start_s):
            digest.update(b"" if values is None else np.ascontiguousarray(values).data)
    if _data_digest(stored) == f"sha256:{digest.hexdigest()}":
        return
    parts = [*map(checksummed.table, progress.glob("decisions-*.arrow"))]
    if "kind" in stored:  # it is a summary, so the work is finished
        parts = [StoredTable(folder / "decisions.parquet").read()]
    now = np.concatenate([each.time_s + 1j * each.value for each in groups.values()])
    then = [(column(t, "time_s") + 1j * column(t, "value"))[column(t, "quantity") != DENSITY] for t in parts]
    if stored["format_version"] > 1 or not then or np.isin(np.concatenate(then), now).mean() < _LEAST_FOUND:
        raise InputError(
            f"{folder} was made with other settings or input: the inputs.data has changed. Give the same again, or "
            "start afresh with --overwrite."
        )


def settings_alone(stored: Stored, sections: Collection[str]) -> dict[str, Any] | None:
    """Formats 1 and 2 stored an estimate's settings, but only checksums of its tables."""
    if not _data_digest(stored):
        return None
    keys = {name: value for name, value in stored["identity"].items() if name in sections}
    return keys | {"corridor": keys["corridor"] | dict.fromkeys(("links", "demand", "splits"))}


class Derivation(NamedTuple):
    """How a format derived a road from its readings."""

    spans_all_readings: bool = False  # or only those that were not held out
    screened: bool = True  # whether faulty sensors were left out
    link_m: float | None = None  # if all roads had links of one length
    ramps: bool = True


def derivation(version: int) -> Derivation:
    return (
        Derivation(spans_all_readings=True, screened=False, link_m=150.0, ramps=False) if version == 1 else Derivation()
    )


def zone_and_tile(name: str) -> tuple[int, int]:
    """From the name of an array in a checkpoint. Formats 1 and 2 had no zones."""
    _, first_tile, *zone = name.split("/")
    return int(zone[0]) if zone else 0, int(first_tile)


def listing(header: Stored) -> list[dict[str, Any]]:
    """The files that a checkpoint's shards wrote. Format 2 had no zones."""
    return [{"zone": 0} | each for each in header["listing"]]


def clock_state(stored: list[Any], stations: Collection[str]) -> list[Any]:
    """Of a live feed. Formats 2 and 3 kept its time and its last reports, with loops and devices together."""
    if len(stored) > 2:
        return stored
    time_s, reports = stored
    devices = [each for each in reports if each[0] not in stations]
    return [time_s, devices, [each for each in reports if each[0] in stations], [], time_s]


def upgraded(
    parts: Iterable[Tables], stored: Stored | None, tables: Collection[str], sourced: bool
) -> Iterator[Tables]:
    """A run's rows with today's `tables` and columns. Formats 1 and 2 had no defence and read no sources, and format 1
    corrected nothing. None up to 3 had the log evidence.
    """
    if not stored or stored["format_version"] > 3:
        yield from parts
        return
    for part in parts:
        estimate, decisions = part["estimate"], part["decisions"]
        if "log_evidence" not in (updates := part["updates"]).column_names:
            at = updates.column_names.index("bytes_moved") + 1
            part["updates"] = updates.add_column(at, "log_evidence", pa.repeat(np.nan, len(updates)))
        if stored["format_version"] < 3:
            if "contested" not in estimate.column_names:
                part["estimate"] = estimate.append_column("contested", pa.repeat(False, len(estimate)))
            if sourced and "source" not in decisions.column_names:
                part["decisions"] = decisions.append_column("source", pa.repeat("", len(decisions)))
            if "uncorrected" in tables and "uncorrected" not in part:
                part["uncorrected"] = estimate.select([*_GRID, *_QUARTILES])
            if "reference" in tables and "reference" not in part:
                part["reference"] = _as_reference(estimate)
        if "unconfirmed" not in (estimate := part["estimate"]).column_names:
            part["estimate"] = estimate.append_column("unconfirmed", pa.repeat(False, len(estimate)))
        if "reference" in part and _UNCONFIRMED not in part["reference"].column_names:
            part["reference"] = _with_sides(part["reference"])
        yield part


def _with_sides(reference: pa.Table) -> pa.Table:
    """Format 3 knew no unconfirmed queues, and gave the speeds of two sides only if they stood well apart."""
    columns = dict(zip(reference.column_names, reference.columns, strict=True))
    columns |= {"slow_top_m_s": columns["least_m_s"], "fast_bottom_m_s": columns["most_m_s"]}
    never = pa.array(np.full(len(reference), np.nan, np.float32))
    return pa.table(columns).add_column(reference.column_names.index("disputed"), _UNCONFIRMED, never)


def upgraded_memory(memory: dict[str, Array]) -> dict[str, Array]:
    """A checkpoint's arrays. In format 3 the defence kept devices' tracks, and it starts afresh without them."""
    for prefix in [name.removesuffix("hops") for name in memory if name.endswith("(guard)/hops")]:
        links = memory.pop(f"{prefix}loops").shape[1]
        del memory[f"{prefix}hops"]
        fresh = {"claims": Claims.none().stacked(), "settled_s": np.array([-np.inf])}
        fresh |= {"usual": np.zeros((4, links)), "past": np.full((2, links), np.nan)}
        memory |= {prefix + name: value for name, value in fresh.items()}
    return memory


def _as_reference(estimate: pa.Table) -> pa.Table:
    """The estimate itself stands for the reference, and nothing is disputed."""
    speeds = {name: column(estimate, name) for name in (SPEED, f"{SPEED}_p05", f"{SPEED}_p95")}
    speeds |= {f"filter_{name}": column(estimate, name) for name in _QUARTILES}
    speeds |= {f"{name}_m_s": np.full(len(estimate), np.nan) for name in Bracket._fields[:-1]}
    columns = {name: estimate[name] for name in _GRID} | {
        name: each.astype(np.float32) for name, each in speeds.items()
    }
    return pa.table(columns | dict.fromkeys(("disputed", "contested"), np.zeros(len(estimate), bool)))
