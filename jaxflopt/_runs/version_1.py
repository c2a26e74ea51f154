"""Reading format version 1, which held nothing but the state of the methods of release dd1306b.

Its user's part is recovered from the fields of those states, whose names and codes are frozen here.
"""

from typing import Any

import jax
import numpy as np

from jaxflopt._core.executor import xp
from jaxflopt._core.types import Numeric
from jaxflopt._methods.common import Limits, Multipliers, Result
from jaxflopt._methods.flopt2 import certificate
from jaxflopt._problem.problem import Problem
from jaxflopt._runs import records
from jaxflopt._runs.checkpoint import Saved
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solver import UNLIMITED, tolerance

_CUT_SHORT, _RUNNING = (10, 11), 11  # reasons
_LOST_CONSTRAINTS, _NEVER_FEASIBLE = 23, 32
_SEARCHING = 3  # the default solver's first stage with multipliers
_FINISHED = 3  # the report's last stage


def upgraded(saved: Saved, setup: Setup, kind: str) -> Saved:
    """As version 2 would hold it, with no method's state."""
    arrays = _solve(saved, setup) if kind == "solve" else _multi_start(saved)
    return saved._replace(version=2, arrays=arrays)


def _multi_start(saved: Saved) -> dict[str, Any]:
    if not saved.has("state/"):
        return {}
    outcome = saved.entry("state/_outcome")
    sizes = [
        np.abs(a).reshape(len(a), -1) for n, a in saved.arrays.items() if n.startswith("state/x")
    ]
    return saved.arrays | {
        "state/variable": np.argmax(np.concatenate(sizes, axis=1), axis=1).astype(np.int32),
        "state/history": saved.entry("state/history._table"),
        "state/reason": outcome // 2,
        "state/feasible": outcome % 2 == 1,
    }


def _solve(saved: Saved, setup: Setup) -> dict[str, Any]:
    prefix = "state/"
    if "state/handed_over" in saved.arrays:
        prefix = "state/second." if saved.entry("state/handed_over") else "state/first."
    progress, reason = records.read_progress(saved, setup, prefix), saved.entry("state/reason")
    if reason == _RUNNING:
        return progress.entries()

    def field(name: str) -> Numeric:
        return saved.entry(prefix + name)

    problem, _ = setup.flatten()
    with setup.stepped():
        spent: Any = (reason, np.int32(progress.evals), progress.history)
        result = Result.untested(problem, progress.best, *spent)
        result = result._replace(farthest=np.argmax(np.abs(progress.best.x)))  # type: ignore[arg-type]
        if saved.has(f"{prefix}descent."):
            result = _of_the_report(problem, tolerance(problem, setup.inputs.tol), result, field)
        else:
            result = _with_multipliers(problem, result, field, saved.has(f"{prefix}plan."))
        solution = setup.traced.layout.solution(problem, result)
    return records.Progress.of(result).entries() | records.solution_entries("result/", solution)


def _of_the_report(problem: Problem, tol: Numeric, result: Result, field: Any) -> Result:
    """Its state ended before the optimality test, which was made each time that it was read."""
    if field("stage") == _FINISHED and result.reason not in _CUT_SHORT:
        evals = result.evals + 2 * problem.linearisation_cost  # as that test counted
        limits, reference = Limits(tol, xp.asarray(UNLIMITED)), xp.asarray(np.inf)
        result = certificate.tested(problem, limits, field("typical"), reference, result)
        result = result._replace(evals=evals)
    if result.reason == _NEVER_FEASIBLE and result.best.feasible:
        return result._replace(reason=np.int32(_LOST_CONSTRAINTS))  # type: ignore[arg-type]
    return result


def _with_multipliers(problem: Problem, result: Result, field: Any, is_default: bool) -> Result:
    if is_default:
        last_p = np.inf if problem.p is None else problem.p
        if field("cycle.smoothing.p") < last_p or field("stage") < _SEARCHING:
            return result
        by_row = (field("plan.multipliers[0]"), field("plan.multipliers[1]"))
        x, gradient, active = field("point.x"), field("balance.gradient"), field("plan.held")
    else:
        by_row = (field("point.weights[0]"), problem.net(field("point.weights[1]")))
        x, gradient, active = field("point.seen.x"), field("point.balance.gradient"), False
    ineq, above, below = problem.split(by_row[1])
    bounds = np.zeros_like(x)
    if problem.bounded:
        at_lower, at_upper = (active | (problem.room(x) <= 0)).reshape(2, -1)
        bounds = np.where(np.where(gradient > 0, at_lower, at_upper), gradient, 0)
    multipliers = Multipliers(by_row[0], ineq, below - above, bounds)  # type: ignore[arg-type]
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(multipliers)):
        return result
    return result._replace(multipliers=multipliers, optimality=field("optimality"))
