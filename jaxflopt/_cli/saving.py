"""The files of --write, --plot and --review: checked before the run, and saved after it."""

import importlib.util
import io
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxflopt._cli.files import Mistake
from jaxflopt._cli.jobs import Job
from jaxflopt._cli.streams import warn
from jaxflopt._core import files
from jaxflopt._review import page


def check(job: Job, flags: Namespace) -> None:
    """So that a long run does not end in a file that cannot be saved. No file that is written may
    be one that is read, or one that another flag names."""
    if flags.review is not None and not job.has_specs:
        raise Mistake("--review is for a file with specs")
    if flags.title is not None and flags.review is None:
        raise Mistake("--title is for a review page; add --review FILE")
    if job.circuit is None and (flags.write is not None or flags.workers):
        raise Mistake("--write and --workers are for a netlist")
    taken = [flags.problem, flags.second, flags.checkpoint]
    checks: list[tuple[str, str | None, Callable[[str], None]]] = [
        ("--write", flags.write, lambda path: _check_written(job, path)),
        ("--plot", flags.plot, _check_plot),
        ("--review", flags.review, page.check),
    ]
    for flag, path, check_path in checks:
        if path is None:
            continue
        try:
            check_path(path)
            if job.circuit:
                job.circuit._check_is_no_source(path)
        except (ImportError, OSError, ValueError) as error:
            raise Mistake(_cannot(flag, path, error)) from None
        if os.path.realpath(path) in map(os.path.realpath, filter(None, taken)):
            raise Mistake(f"{flag} {path} would replace another file of this run; name a new one")
        taken.append(path)


def _check_written(job: Job, path: str) -> None:
    """It may be a folder, which is made if need be."""
    targets = job.circuit._targets(path, job.x0)
    if targets == [Path(path)] or not Path(path).exists():
        page.check_path(path)
    for target in targets:
        # If its folder is yet to be made, the first one to be made is tried in its place.
        files.check_can_replace(
            next(own for own in (target, *target.parents) if own.parent.exists())
        )


def _check_plot(path: str) -> None:
    """A format is tried, since some need a program or a library that may be missing."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError('it needs matplotlib; in the clone, run: pip install ".[plot]"')
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure

    if _format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError("end the name with a format, such as .png, .svg or .pdf")
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "text")
    try:
        _drawn(figure, path)
    except Exception as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise ValueError(f"this format cannot be made here ({cause}); try .png") from None
    page.check_path(path)


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _drawn(figure: Any, path: str) -> bytes:
    figure.savefig(data := io.BytesIO(), format=_format(path))
    return data.getvalue()


def save(result: Any, sampled: Any, job: Job, flags: Namespace) -> list[str]:
    """Returns a message for each file that could not be saved. That does not stop the others."""
    title = flags.title or f"Design review: {Path(flags.problem).name}"
    savers: list[tuple[str, str | None, Callable[[str], None]]] = [
        ("--write", flags.write, lambda path: _write(job.circuit, result.x, path)),
        ("--plot", flags.plot, lambda path: _plot(result, path)),
        (
            "--review",
            flags.review,
            lambda path: page.review(result, path, sampled=sampled, title=title),
        ),
    ]
    failures = []
    for flag, path, save_to in savers:
        try:
            if path is not None:
                save_to(path)
        except (OSError, ValueError) as error:
            failures.append(_cannot(flag, str(path), error))
    return failures


def _write(circuit: Any, x: Any, path: str) -> None:
    written, home = circuit._save(path, x), circuit._includes_from
    if written != [Path(path)]:
        warn(f"jaxflopt: saved {', '.join(map(str, written))}, to be copied over your own")
    elif home and Path(path).resolve().parent != home:
        warn(f"jaxflopt: {path} includes files as seen from {home}")


def _plot(result: Any, path: str) -> None:
    from jaxflopt import plot

    files.replace(path, _drawn(plot.result(result), path))


def _cannot(flag: str, path: str, error: Exception) -> str:
    reason = getattr(error, "strerror", None)
    return f"{flag} {path}: {f'cannot write there: {reason}' if reason else error}"
