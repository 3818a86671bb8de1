"""Recorded files made up in code, and read as the command reads them."""

import itertools
import shlex

import numpy as np

from roadfuse.sensors.files.formats.opening import files_in
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.questions import read_or_ask
from roadfuse.sensors.files.text.log import ReadLog

MPH = 0.44704


def table(header, rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in [*filter(None, [header and header.split(",")]), *rows])


def read(folder, flags="", *, log=None, more=None, **contents):
    """`loops`, `probes` and `stations` are a file's content, or several by name; `line` is a centre line."""
    paths = {}
    for kind, files in contents.items():
        for name, content in (files if isinstance(files, dict) else {kind: files}).items():
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
            paths.setdefault(kind, []).append(folder / name)
    line = paths.pop("line", [None])[0]
    inputs = Inputs(**{kind: files_in(each) for kind, each in paths.items()}, centre_line=line, **more or {})
    words = shlex.split(flags)
    for flag, value in zip(words[::2], words[1::2], strict=True):
        inputs = inputs.answered(flag, value)
    return read_or_ask(inputs, log or ReadLog())


def readings(observed, name):
    return np.concatenate([series.readings[name] for series in observed.loops])


def span(observed):
    return [str(np.datetime64(int(moment), "s")) for moment in observed.span_s()]


def pasted(error):
    """The line of answers, and the first of each set of choices."""
    lines = str(error.value).splitlines()
    return " ".join(line.partition(" gives ")[0] for before, line in itertools.pairwise(lines) if before.endswith(":"))
