"""How functions are compiled: once, cached on disk, and without the GIL."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. There is no fast-math: every sum keeps its written order."""
    compile_cached = numba.njit(cache=True, nogil=True, error_model="numpy")
    try:
        return compile_cached(function)
    except RuntimeError:  # numba can write neither beside the package nor in the home folder
        numba.config.CACHE_DIR = _private_folder()  # type: ignore[attr-defined]
        return compile_cached(function)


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
