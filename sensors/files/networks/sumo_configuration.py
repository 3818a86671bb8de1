"""What a SUMO configuration (`.sumocfg`) says of its input files, its time and its traffic."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.formats.xml import elements

SUFFIX = ".sumocfg"
_NETWORK = ("net-file", "net", "n")
_OTHER_FILES = ("route-files", "routes", "r", "additional-files", "additional", "a")
_CLOCK_S = (1, 60, 3600, 86400)
_TRUE = ("1", "yes", "true", "on", "x", "t")


class Configuration(NamedTuple):
    network: Path
    files: list[Path]  # the configuration itself, and all the input that it names
    begin_s: float
    end_s: float | None
    scale: float  # multiplies the traffic of its routes
    mesoscopic: bool

    def digest(self) -> str:
        return "sha256:" + hashlib.sha256(b"".join(map(_digest, self.files))).hexdigest()


def read_configuration(path: Path) -> Configuration:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give SUMO's configuration, a {SUFFIX} file.")
    options = {tag: attributes["value"] for _, tag, attributes in elements(path) if "value" in attributes}
    networks, others = (
        [path.parent / name.strip() for tag in tags for name in options.get(tag, "").split(",") if name.strip()]
        for tags in (_NETWORK, _OTHER_FILES)
    )
    if not networks:
        raise InputError(f"{path}: it names no net-file. Give SUMO's configuration, a {SUFFIX} file.")
    for file in (*networks, *others):
        if not file.is_file():
            raise InputError(f"{path}: it names {file}, which is not there. Mend the name.")
    begin_s, end_s = _seconds(path, options.get("begin", "0")), _seconds(path, options.get("end", "-1"))
    return Configuration(
        networks[0],
        [path, *networks, *others],
        begin_s,
        end_s if end_s > begin_s else None,
        _scale(path, options.get("scale", "1")),
        options.get("mesosim", "").lower() in _TRUE,
    )


def _scale(path: Path, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{path}: the scale {text!r} is not a number. Mend it.") from None


def _seconds(path: Path, text: str) -> float:
    """SUMO writes a time as seconds, as HH:MM:SS or as D:HH:MM:SS."""
    try:
        return sum(float(part) * unit_s for part, unit_s in zip(reversed(text.split(":")), _CLOCK_S, strict=False))
    except ValueError:
        raise InputError(f"{path}: the time {text!r} is not seconds or HH:MM:SS. Mend it.") from None


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
