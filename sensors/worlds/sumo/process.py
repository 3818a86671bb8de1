"""SUMO's programs as processes: whether they are installed, netconvert, and the simulation."""

import contextlib
import importlib.util
import pickle
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any

from roadfuse.fusion.errors import InputError

_NO_SCHEMAS = ("--xml-validation", "never")  # SUMO would otherwise look for them on the web


def sumo_home() -> Path:
    """The folder of SUMO's package."""
    programs, library = importlib.util.find_spec("sumo"), importlib.util.find_spec("libsumo")
    if not (programs and programs.origin and library):
        raise InputError("The world sumo needs SUMO. Install it with: pip install '.[sumo]', in roadfuse's folder.")
    return Path(programs.origin).parent


def netconvert(arguments: list[str]) -> None:
    command = [str(sumo_home() / "bin" / "netconvert"), *arguments, *_NO_SCHEMAS]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        raise InputError(f"SUMO cannot build this road: {_errors(done.stderr)}")


class SumoProcess:
    """One running simulation. It ends, and its `folder` is removed, when it is closed or dropped.

    `name` is what errors call it. `server.py` says what the `arguments` and the `layout` are.
    """

    def __init__(self, name: str, folder: tempfile.TemporaryDirectory[str], arguments: list[str], *layout: Any) -> None:
        self._name, held = name, contextlib.ExitStack()
        self.close = weakref.finalize(self, held.close)
        self.remove_folder = held.callback(folder.cleanup)
        self._log = held.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = [sys.executable, "-P", str(Path(__file__).with_name("server.py")), folder.name]
        self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log)
        held.callback(_end, self._process)
        self._send([*arguments, *_NO_SCHEMAS, "--xml-validation.routes", "never"], *layout)

    def ask(self, *request: Any) -> Any:
        self._send(*request)
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            code = self._process.wait()
            self._log.seek(0)
            problem = _errors(self._log.read().decode(errors="replace")) or f"it ended with the code {code}."
            raise InputError(f"{self._name}: SUMO stopped: {problem}") from None

    def _send(self, *request: Any) -> None:
        with contextlib.suppress(BrokenPipeError):  # the next answer is then missing, which says why
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()


def _end(process: Any) -> None:
    process.kill()
    with contextlib.suppress(BrokenPipeError):
        process.stdin.close()
    process.stdout.close()
    process.wait()


def _errors(log: str) -> str:
    """SUMO's errors on one line, without its warnings."""
    return " ".join(log[max(log.find("Error: "), 0) :].replace("Error: ", "").split())[:500]
