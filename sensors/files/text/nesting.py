"""JSON and TOML, refused if they nest so deep that Python could not walk them."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

MOST_DEPTH = 100
_TOO_DEEP = f"it nests over {MOST_DEPTH} levels deep"
# TOML's parser takes time and memory by the square of the parts of a dotted key.
_LONG_KEY = re.compile(rf"""(?<![\w"'-])(?:[\w"'-]++[ \t]*+\.[ \t]*+){{{MOST_DEPTH}}}""")


def parse_json(text: str | bytes) -> Any:
    """Any fault in the text is a ValueError."""
    return _parsed(json.loads, text)


def parse_toml(text: str) -> Any:
    """Any fault in the text is a ValueError."""
    if _LONG_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    return _parsed(tomllib.loads, text)


def _parsed(parse: Callable[[Any], Any], text: str | bytes) -> Any:
    try:
        content = parse(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    level = [content]
    for _ in range(MOST_DEPTH + 1):
        tables = [each.values() for each in level if isinstance(each, dict)]
        lists = [each for each in level if isinstance(each, list)]
        if not (level := [item for each in tables + lists for item in each]):
            return content
    raise ValueError(_TOO_DEEP)
