"""Compiled programs on disk. Compiling takes most of the time of a small problem."""

import contextlib
import glob
import os
import re
import sys
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


def use() -> None:
    try:
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        folder = str(_user_cache() / "jaxflopt") if folder is None else folder
        if folder and "://" not in folder:
            os.makedirs(folder, mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home directory
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE)
    show = warnings.showwarning

    def mend_or_show(message: Any, *details: Any, **more: Any) -> None:
        if match := re.match(_UNREADABLE, str(message)):
            return _remove_damaged(Path(folder or ""), match[1])
        show(message, *details, **more)

    warnings.showwarning = mend_or_show


def _remove_damaged(folder: Path, program: str) -> None:
    """JAX writes an entry only where there is none. It names the program but not the file, so the
    program's files are all tried; if JAX does not use zlib here, they all go."""
    for path in folder.glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                path.unlink()


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME"):
        return Path(folder)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home())
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
