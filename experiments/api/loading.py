"""A part that a flag names as FILE.py:NAME or MODULE:NAME. Only flags and keywords lead here, never a stored file."""

import ast
import functools
import importlib
import importlib.util
import os
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from roadfuse.experiments.scenario.parts import named, role_of
from roadfuse.fusion.errors import InputError, own_line, user_path
from roadfuse.sensors.kinds.faults import Fault

_REFERENCE = re.compile(r"(?!own:)(?P<place>.+\.py|[\w.]+):(?P<name>\w+)(?P<arguments>\(.*\))?")


def loaded(key: str, value: Any, name: str | None = None) -> Any:
    """The value of a key, with the part that it names or is as an `Own`. A class is called with any literal
    arguments that follow its name.
    """
    if isinstance(value, str) and role_of(key) and (found := _REFERENCE.fullmatch(value.strip())):
        part = referenced(key, value)
        plain = type(part).__name__ != found["name"] or isinstance(part, Fault)
        return named(key, part, name or (found["name"] + (found["arguments"] or "") if plain else None))
    return named(key, value, name)


def referenced(what: str, text: str) -> Any:
    """What FILE.py:NAME or MODULE:NAME stands for. Any other text is returned as it is."""
    if not (found := _REFERENCE.fullmatch(text.strip())):
        return text
    try:
        return _made(getattr(_module(found["place"]), found["name"]), found["arguments"])
    except Exception as error:  # whatever the user's code raises
        problem = f"{type(error).__name__}: {error}. {own_line(error)}".strip()
        raise InputError(f"{what} is {text}, which did not load. {problem}") from None


def _made(found: Any, arguments: str | None) -> Any:
    if not (arguments or isinstance(found, type)):
        return found
    call: Any = ast.parse(f"f{arguments or '()'}", mode="eval").body
    return found(
        *map(ast.literal_eval, call.args), **{each.arg: ast.literal_eval(each.value) for each in call.keywords}
    )


def _module(place: str) -> ModuleType:
    if place.endswith(".py"):
        path = user_path(place).resolve()
        return _from_file(path, path.stat().st_mtime_ns)
    _also_import_from(os.getcwd())
    return importlib.import_module(place)


@functools.cache
def _from_file(path: Path, version: int) -> ModuleType:
    _also_import_from(str(path.parent))
    spec = importlib.util.spec_from_file_location(f"own_{path.stem}_{version}", path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _also_import_from(folder: str) -> None:
    """Last, so that nothing there stands in for a library."""
    if folder not in sys.path:
        sys.path.append(folder)
