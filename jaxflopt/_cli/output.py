"""A result as JSON, and as text."""

import dataclasses
import json
import math
from collections.abc import Mapping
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
from jaxflopt._design.results.sheet import sheet_of
from jaxflopt._design.statement.tolerance import Tolerance, distribution_name
from jaxflopt._problem.status import Status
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


def as_text(result: Any, sampled: Any, job: Job, verbose: bool) -> str:
    parts = [str(result)]
    method = job.keywords.get("method")
    if isinstance(result, Solution) and len(result.history) and (verbose or method is not None):
        parts.append(cycle_table(result.history, method))
    elif isinstance(result, MultistartResult) and verbose:
        parts.append(_starts_table(jax.tree.map(np.asarray, result.solutions)))
    elif isinstance(result, DesignResult) and verbose and result.history:
        rounds = [(number, *row) for number, row in enumerate(result.history, 1)]
        parts.append(table(("round", *result.history[0]._fields), rounds))
    if job.value_name:
        parts.append(f"{job.value_name} {float(getattr(result, 'best', result).value):.5f}")
    if sampled is not None:  # whose parts have just been printed
        sheet = sheet_of(sampled)
        tables = {name: own for name, own in sheet.tables.items() if name != "parts"}
        parts.append(sheet._replace(tables=tables).text())
    return "\n\n".join(parts)


def _starts_table(solutions: Solution) -> str:
    def row(place: int) -> tuple[Any, ...]:
        x = format_tree(jax.tree.map(lambda leaf: leaf[place], solutions.x))
        status = Status(int(solutions.status[place])).name
        return place, status, solutions.value[place], solutions.num_evals[place], x

    heads = ("start", "status", "value", "evaluations", "x")
    return table(heads, map(row, range(len(solutions.value))))
