"""An exception, told as a mistake at a line of the user's own code."""

import os
import re
import site
import sysconfig
import traceback
from pathlib import Path

import jax

_LIBRARIES = [
    Path(__file__).resolve().parents[1],
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")),
    Path(site.getusersitepackages()).resolve(),
]
_FRAME = re.compile(r'File "(.+)", line (\d+), in (\S+)')
_MOST_FRAMES = 5


def explain(error: BaseException, path: str) -> str:
    """Where it happened, what it was, and what to do."""
    if isinstance(error, SyntaxError):
        place = _place(error.filename or path, error.lineno, None, error.text)
        return f"{place}\n{type(error).__name__}: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    if error.__cause__ and not any(_is_own(frame.filename, path) for frame in frames):
        frames = traceback.extract_tb(error.__cause__.__traceback__)  # a check reworded it
    what = f"{type(error).__name__}: {error}".strip()
    if isinstance(error, jax.errors.JaxRuntimeError) and (found := _FRAME.findall(what)):
        # What a callback raises arrives as the text of its traceback.
        frames = traceback.StackSummary.from_list([(f, int(n), name, None) for f, n, name in found])
        what = what.splitlines()[-1]
    own = [frame for frame in frames if _is_own(frame.filename, path)][-_MOST_FRAMES:]
    if not own:
        is_check = type(error) in (ValueError, TypeError) or isinstance(error, OSError)
        return f"{path}: {error if is_check else what}"
    places = [_place(frame.filename, frame.lineno, frame.name, frame.line) for frame in own]
    if isinstance(error, NameError):
        what += "\nDefine or import that name in the file, or correct its spelling."
    elif isinstance(error, ModuleNotFoundError):
        what += "\nInstall it where jaxflopt is installed, or put it beside the problem file."
    return "\n".join([*places, what, *getattr(error, "__notes__", ())])


def _is_own(filename: str, path: str) -> bool:
    if filename == path:
        return True
    parents = Path(filename).resolve().parents
    installed = any(parent.name in ("site-packages", "dist-packages") for parent in parents)
    return os.path.isfile(filename) and not installed and not set(parents) & set(_LIBRARIES)


def _place(filename: str, line: int | None, function: str | None, text: str | None) -> str:
    place = filename + (f", line {line}" if line else "")
    place += f", in {function}" if function not in (None, "<module>") else ""
    return place + (f"\n    {text.strip()}" if text and text.strip() else "")
