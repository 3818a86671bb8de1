"""The two errors that users see, and checks of their arguments. It imports only the standard library, so the command
line can load it cheaply.
"""

import contextlib
import math
import numbers
import os
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_RAISED_AT = "Raised at "


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the place and the fix."""


class ClusterError(RuntimeError):
    """An actor or node died or stopped answering."""


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> float:
    """The value, if it is a finite number from `low` (or `above` it) to `high`."""
    try:
        sound = not isinstance(value, str | bytes) and math.isfinite(value) and low <= value <= high
    except (TypeError, ValueError, OverflowError):
        sound = False
    if not sound or (above and value == low):
        limits = [f"above {low:g}" if above else f"of {low:g} or more"] * (low > -math.inf)
        limits += [f"up to {high:g}"] * (high < math.inf)
        raise InputError(f"{name} is {value!r}. Give a {'number ' + ', '.join(limits) if limits else 'finite number'}.")
    return float(value)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, numbers.Real) or not low <= value <= high or value % 1:  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}. Give a whole number from {low:,} to {high:,}.")
    return int(value)  # type: ignore[call-overload]


def require_parts(name: str, value: Any, example: str, *parts: str) -> None:
    """For an object that must fill a role, which `example` names."""
    if missing := [part for part in parts if not hasattr(value, part)]:
        raise InputError(f"{name} is {value!r}, which has no {missing[0]}. Give {example}.")
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}. Give an object of it, as in {value.__name__}(...).")


def user_path(path: str | Path) -> Path:
    """With `~` expanded, as a shell would have done had it not been quoted."""
    try:
        return Path(os.path.expanduser(path))
    except TypeError:
        raise InputError(f"{path!r} is not a path. Give text or a pathlib.Path.") from None


def is_users_file(file: str) -> bool:
    """Whether source code is neither roadfuse's nor that of Python or an installed package."""
    package = Path(__file__).resolve().parents[1]
    folders = [""] if (package / "live.py").exists() else ["roadfuse", "fusion", "sensors", "cluster", "experiments"]
    ours = [str(package / name) for name in folders]  # as installed, or in a clone
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")]
    installed = any(file.startswith(os.path.join(folder, "")) for folder in (*ours, *libraries))
    return not (installed or "-packages" in file or file.startswith("<frozen") or file.endswith((".pyx", ".pxi")))


def own_line(error: BaseException) -> str:
    """The last line of the user's own code that an error came through; or what was noted of it in another process."""
    if noted := [note for note in getattr(error, "__notes__", ()) if note.startswith(_RAISED_AT)]:
        return str(noted[0])
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames[1:] if is_users_file(frame.filename)]
    return f"{_RAISED_AT}{own[-1].filename}, line {own[-1].lineno}: {own[-1].line}".rstrip(": ") if own else ""


@contextlib.contextmanager
def noting_own_line() -> Iterator[None]:
    """A traceback stays in its process, while a note travels with the error."""
    try:
        yield
    except Exception as error:
        if (line := own_line(error)) and line not in getattr(error, "__notes__", ()):
            error.add_note(line)
        raise
