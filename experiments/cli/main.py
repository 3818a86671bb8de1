"""The `roadfuse` command, and how errors end it."""

import atexit
import gc
import importlib
import io
import signal
import sys
from typing import Annotated, Any

import typer
import typer.core

import roadfuse
from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.worker_process import YOUNG_OBJECTS
from roadfuse.fusion.errors import ClusterError, InputError


def _untyped(parameters: list[Any]) -> list[Any]:
    """Typer would show a Python type beside each argument, and beside --help."""
    for parameter in parameters:
        if parameter.param_type_name == "argument" or parameter.metavar is None:
            parameter.display_type_rich = lambda ctx: None
    return parameters


class _Command(typer.core.TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _untyped(super().get_params(ctx))


class _Group(typer.core.TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _untyped(super().get_params(ctx))


app = typer.Typer(cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_EXAMPLES = {  # by the name of the command's module and function
    "estimate": "--loops loops.csv --probes fixes.csv --out results",
    "inspect": "--loops loops.csv",
    "learn": "--loops past-days --out my-road",
    "follow": "results --out live < feed.jsonl",
    "run": "--gate soft --out morning",
    "sweep": "--gate none,soft --seed 0..4 --out grid",
    "reproduce": "--out paper",
    "report": "results --units us --csv",
    "init": "my-road",
    "import_": "I210WB_Data.xlsx --out i210",
}
for _module, _example in _EXAMPLES.items():
    _name, _command = _module.rstrip("_"), getattr(importlib.import_module(f"{__package__}.{_module}"), _module)
    app.command(_name, cls=_Command, epilog=f"Example: roadfuse {_name} {_example}")(options.grouped(_command))


def _version(asked: bool) -> None:
    if asked:
        terminal.out.print(f"roadfuse {roadfuse.__version__}")
        raise typer.Exit


@app.callback()
def _about(version: Annotated[bool, options.flag("Show the version.", "--version", callback=_version)] = False) -> None:
    """Estimate road traffic from loops and GNSS reports, some of which cannot be trusted."""


def main() -> None:
    """Exits 2 on bad input, 1 if the cluster or the machine fails, and 130 if interrupted."""
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # or the interpreter, as it ends, looks through all that it imported once more
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may not have every letter
    try:
        app(prog_name="roadfuse")
    except InputError as error:
        terminal.tell(f"Error: {error}")
        sys.exit(2)
    except (ClusterError, OSError, MemoryError) as error:
        terminal.tell(f"Error: {str(error).rstrip('.') or 'out of memory'}. Mend that, then add --resume to go on.")
        sys.exit(1)
    except SystemExit as end:
        if end.code == 130:
            terminal.tell("Interrupted. Add --resume to go on.")
        raise
