"""How functions are compiled: once, cached on disk until a source changes, and without the GIL."""

import contextlib
import functools
import gc
import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_IMPORT = re.compile(r"^from (roadfuse[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_LONGEST_COMPILE_S = 60.0
_PACKAGE = Path(__file__).absolute().parents[2]  # the folder that holds the source folders


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. There is no fast-math: every sum keeps its written order."""
    options: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compile_cached = numba.njit(**options)
    try:
        compiled: Any = compile_cached(function)
    except RuntimeError:  # numba can write neither beside the package nor in the home folder
        numba.config.CACHE_DIR = _private_folder()  # type: ignore[attr-defined]
        compiled = compile_cached(function)
    # Numba looks only at the kernel's own file, but helpers and constants from others are compiled into it.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = _sources_digest(Path(function.__code__.co_filename))
        compiled.compile = functools.partial(_once, compiled.compile, f"{index._index_path}.lock")
    return compiled


def _once(load_or_compile: Callable[[Any], Any], lock_path: str, signature: Any) -> Any:
    """A process that needs a kernel which another is compiling waits for that, and then loads it."""
    with global_compiler_lock, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # the folder has no locks, or the other process has stopped
            stack.enter_context(filelock.FileLock(lock_path, _LONGEST_COMPILE_S))
        if gc.isenabled():  # the compiler makes millions of objects, and little garbage
            gc.disable()
            stack.callback(gc.enable)
        return load_or_compile(signature)


def on_compiling(tell: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """Within it, `tell` is called once if anything has to be compiled."""
    once = functools.cache(tell)

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            once()

        def on_end(self, ended: event.Event) -> None:
            """Only the start matters."""

    return event.install_listener("numba:compile", Listener())


def is_cached(compiled: Any) -> bool:
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    return not index or bool(index._load_index())


@functools.cache
def _sources_digest(file: Path) -> str:
    """Of a module and all that it imports from this package, directly or not."""
    source = file.read_text(encoding="utf-8")
    digest = hashlib.sha256(source.encode())
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.split(".")[1:])
        for imported in (place, *(place / name for name in re.findall(r"\w+", names))):
            if imported.with_suffix(".py").is_file():
                digest.update(_sources_digest(imported.with_suffix(".py")).encode())
    return digest.hexdigest()


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, inlined so that its vectors stay in registers."""
    no_wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled: Any = numba.njit(forceinline=True, error_model="numpy", **no_wrappers)(function)
    # Numba would compile it anew for each constant that it is called with. LLVM folds those once it is inlined.
    if template_for := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda given, named: template_for([*map(numba.types.unliteral, given)], named)
    return compiled


def _private_folder() -> str:
    """A cache is code, so a folder in the shared temporary directory serves only if this user owns it."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"roadfuse-cache-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if isinstance(user, int) and folder.lstat().st_uid != user:
        return tempfile.mkdtemp(prefix="roadfuse-cache-")
    return str(folder)
