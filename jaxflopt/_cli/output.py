"""A result as JSON, as text and as a picture."""

import contextlib
import dataclasses
import importlib.util
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxflopt._api.explore import ExploreResult
from jaxflopt._api.multistart import MultistartResult
from jaxflopt._api.report import cycle_table
from jaxflopt._api.tables import table
from jaxflopt._cli.files import Mistake
from jaxflopt._cli.jobs import Job
from jaxflopt._design.results.result import DesignResult, SpecResult, SpecYield, TradeOff
from jaxflopt._design.statement.tolerance import Tolerance, distribution_name
from jaxflopt._problem.status import Status
from jaxflopt._review import page
from jaxflopt._solve.solution import History, Solution, format_tree


def as_json(result: Any, interrupted: bool, sampled: Any) -> str:
    fields = {"success": False} if result is None else _plain(result)
    if sampled is not None:
        fields["yield"] = _plain(sampled)
    if interrupted:
        fields["success"] = False
    return json.dumps(fields | {"interrupted": interrupted}, allow_nan=False)


def mistake_as_json(mistake: Mistake) -> str:
    return json.dumps({"success": False, "error": str(mistake)})


def _plain(value: Any) -> Any:
    """JSON has no NaN or Inf, so they become null."""
    if isinstance(value, MultistartResult):
        solutions = value.solutions
        each = ("x", "value", "violation", "success", "num_evals")
        statuses = [Status(code).name for code in np.asarray(solutions.status)]
        return _plain(value.best) | {
            "best": _plain(value.best),
            "optima": _plain(value.optima),
            "solutions": {name: _plain(getattr(solutions, name)) for name in each}
            | {"status": statuses},
        }
    if isinstance(value, ExploreResult):
        search = {name: _plain(getattr(value, name)) for name in ("best", "optima", "num_evals")}
        search |= {"history": _plain([*value.history]), "search_message": value.message}
        return _plain(value.best) | search
    if isinstance(value, History):
        rows = (row._replace(evaluations=int(row.evaluations), kept=int(row.kept)) for row in value)
        return _plain(list(rows))
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        fields = {name: _plain(getattr(value, name)) for name in names}
        if isinstance(value, Solution):
            fields |= {"status": Status(int(value.status)).name, "message": value.message}
        if isinstance(value, SpecResult):  # as far as they take no further runs
            fields["price"] = _plain(value._on_demand.price(value._number, False))
            fields["sensitivities"] = _plain(value._sensitivities(False))
        if isinstance(value, SpecResult | SpecYield) and value._blame.is_shown:
            fields["sigma"] = _plain(value._blame.sigma(value._number, False))
            fields["contributions"] = _plain(value._blame.contributions(value._number, False))
        if isinstance(value, Tolerance):
            fields["distribution"] = distribution_name(value.distribution) or None
        if isinstance(value, TradeOff):
            fields["success"] = all(own.success for own in value.results)
        if fields.get("accuracy", 0) is None:  # which only a simulator has
            del fields["accuracy"]
        return fields
    if isinstance(value, Status):
        return value.name
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        named = getattr(value, "_asdict", None)
        return _plain(named()) if named else [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    return _plain(jax.tree.leaves(value))  # a pytree of the user's own kind


def as_text(result: Any, job: Job, verbose: bool) -> str:
    parts = [str(result)]
    if isinstance(result, Solution) and len(result.history):
        parts.insert(0, cycle_table(result.history, job.keywords.get("method")))
    elif isinstance(result, MultistartResult) and verbose:
        parts.insert(0, _starts_table(jax.tree.map(np.asarray, result.solutions)))
    elif isinstance(result, DesignResult) and verbose and result.history:
        rounds = [(number, *row) for number, row in enumerate(result.history, 1)]
        parts.insert(0, table(("round", *result.history[0]._fields), rounds))
    if job.value_name:
        parts.append(f"{job.value_name} {float(getattr(result, 'best', result).value):.5f}")
    return "\n\n".join(parts)


def _starts_table(solutions: Solution) -> str:
    def row(place: int) -> tuple[Any, ...]:
        x = format_tree(jax.tree.map(lambda leaf: leaf[place], solutions.x))
        status = Status(int(solutions.status[place])).name
        return place, status, solutions.value[place], solutions.num_evals[place], x

    heads = ("start", "status", "value", "evaluations", "x")
    return table(heads, map(row, range(len(solutions.value))))


def check_plot(path: str) -> None:
    """Before the run, so that a long one does not end in a picture that cannot be saved."""
    if importlib.util.find_spec("matplotlib") is None:
        raise Mistake('--plot needs matplotlib; in the clone, run: pip install ".[plot]"')
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    if os.path.splitext(path)[1][1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise Mistake(f"--plot {path}: end the name with a format, such as .png, .svg or .pdf")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path) or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise Mistake(f"--plot {path}: cannot write there; name a file in a folder that exists")


def check_files(job: Job, flags: Namespace) -> None:
    """Before the run, too. No file that is written may be one that is read."""
    if flags.review is not None and not job.has_specs:
        raise Mistake("--review is for a file with specs")
    if job.circuit is None and (flags.write is not None or flags.workers):
        raise Mistake("--write and --workers are for a netlist")
    for flag, path in (("--review", flags.review), ("--write", flags.write)):
        if path is None:
            continue
        try:
            if flag == "--write":
                _check_written(job, path)
            else:
                page.check(path)
                if job.circuit:
                    job.circuit._check_is_no_source(path)
        except (ImportError, OSError, ValueError) as error:
            raise Mistake(f"{flag}: {error}") from None
        others = [
            flags.problem,
            flags.second,
            flags.checkpoint,
            flags.write if flag == "--review" else None,
        ]
        if os.path.realpath(path) in map(os.path.realpath, filter(None, others)):
            raise Mistake(f"{flag} {path} would replace another file of this run; name a new one")


def _check_written(job: Job, path: str) -> None:
    """It may be a folder, which is made if need be."""
    if job.circuit._targets(path, job.x0) == [Path(path)]:
        page.check_path(path)
    elif not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")


def save(result: Any, sampled: Any, job: Job, flags: Namespace) -> None:
    """The files that were asked for."""
    if flags.write:
        with _writing("--write", flags.write):
            written = job.circuit._save(flags.write, result.x)
        home = job.circuit._includes_from
        if written != [Path(flags.write)]:
            names = ", ".join(map(str, written))
            print(f"jaxflopt: saved {names}, to be copied over your own", file=sys.stderr)
        elif home and Path(flags.write).resolve().parent != home:
            print(f"jaxflopt: {flags.write} includes files as seen from {home}", file=sys.stderr)
    if flags.plot:
        from jaxflopt import plot

        with _writing("--plot", flags.plot):
            plot.result(result).savefig(flags.plot)
    if flags.review:
        title = f"Design review: {os.path.basename(flags.problem)}"
        with _writing("--review", flags.review):
            page.review(result, flags.review, sampled=sampled, title=title)


@contextlib.contextmanager
def _writing(flag: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Mistake(f"{flag} {path}: cannot write there: {error.strerror}") from None
