"""`roadfuse inspect`."""

import itertools
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated

from roadfuse.experiments.cli import terminal
from roadfuse.experiments.cli.options import Files, Strict, flag
from roadfuse.fusion.errors import user_path


def inspect(
    given: Files,
    strict: Strict = False,
    out: Annotated[Path | None, flag("Also draw the readings, as DIR/readings.png.", metavar="DIR")] = None,
) -> None:
    """Show what is understood of loop and GNSS files, without filtering them."""
    from roadfuse.experiments.report.inspection import inspection
    from roadfuse.experiments.units import SYSTEMS, system_of
    from roadfuse.sensors.files.arguments import inputs_of
    from roadfuse.sensors.files.questions import read_or_ask
    from roadfuse.sensors.files.text.log import ReadLog

    observed = read_or_ask(inputs_of(vars(given), vars(given)), log := ReadLog(strict))
    terminal.show(inspection(observed, log))
    lines = log.messages()
    if out:
        from roadfuse.experiments.report.raw_picture import write_picture

        lines.append(f"Picture: {write_picture(observed, SYSTEMS[system_of(log.files)], user_path(out))}")
    words = sys.argv[sys.argv.index("inspect") :]
    flags = [
        word for before, word in itertools.pairwise(words) if before != "--out" and not re.match("--out(=|$)", word)
    ]
    lines.append(f"To estimate from them:\n{shlex.join(['roadfuse', 'estimate', *flags, '--out', 'results'])}")
    terminal.say("\n".join(lines))
