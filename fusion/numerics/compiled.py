"""How functions are compiled: once, cached on disk until a source changes, and without the GIL."""

import functools
import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_IMPORT = re.compile(r"^from (roadfuse[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_PACKAGE = Path(__file__).absolute().parents[2]  # the folder that holds the source folders


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. There is no fast-math: every sum keeps its written order."""
    compile_cached = numba.njit(cache=True, nogil=True, error_model="numpy")
    try:
        compiled: Any = compile_cached(function)
    except RuntimeError:  # numba can write neither beside the package nor in the home folder
        numba.config.CACHE_DIR = _private_folder()  # type: ignore[attr-defined]
        compiled = compile_cached(function)
    # Numba looks only at the kernel's own file, but helpers and constants from others are compiled into it.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = _sources_digest(Path(function.__code__.co_filename))
    return compiled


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
    return numba.njit(forceinline=True, error_model="numpy", **no_wrappers)(function)


def _private_folder() -> str:
    """A cache is code, so a folder in the shared temporary directory serves only if this user owns it."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"roadfuse-cache-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if isinstance(user, int) and folder.lstat().st_uid != user:
        return tempfile.mkdtemp(prefix="roadfuse-cache-")
    return str(folder)
