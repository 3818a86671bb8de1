"""`roadfuse inspect`."""

import shlex
import sys

from roadfuse.experiments.commands import terminal
from roadfuse.experiments.commands.options import Files, Strict


def inspect(given: Files, strict: Strict = False) -> None:
    """Show what is understood of loop and GNSS files, without filtering them."""
    from roadfuse.experiments.report.inspection import inspection
    from roadfuse.sensors.recorded.arguments import inputs_of
    from roadfuse.sensors.recorded.text.log import ReadLog

    terminal.show(inspection(inputs_of(vars(given), vars(given)), log := ReadLog(strict)))
    for message in log.messages():
        terminal.out.print(terminal.printable(message))
    command = shlex.join(["roadfuse", "estimate", *sys.argv[sys.argv.index("inspect") + 1 :], "--out", "results"])
    terminal.out.print(terminal.printable(f"To estimate from them:\n{command}"))
