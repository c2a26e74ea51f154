"""The user's part of a checkpoint. Its names and meanings are fixed, whatever the solvers become.

Nothing here follows a class's fields by itself, so that renaming one cannot change the format.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._methods.common import UNUSED, Best, Result
from jaxflopt._problem.status import Reason
from jaxflopt._runs.archive import Arrays
from jaxflopt._runs.checkpoint import Saved, entries
from jaxflopt._solve.layout import given
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import History, Outcome, Solution

_BEST = ("x", "errors", "value", "violation", "feasible")
_SOLUTION = (
    *("x", "value", "errors", "multipliers", "ineq_multipliers", "eq_multipliers"),
    *("bound_multipliers", "violation", "optimality", "status", "success", "num_evals"),
)


class Progress(NamedTuple):
    """What a solve has achieved, and what that cost."""

    best: Best
    evals: int
    history: np.ndarray  # the rows that are in use

    @classmethod
    def of(cls, result: Result) -> "Progress":
        return cls(result.best, int(result.evals), used_rows(result.history))

    def then(self, result: Result) -> Result:
        """``result``, for a solve that went on from this progress."""
        best = result.best if result.reason == Reason.CONVERGED else self.best.offer(result.best)
        history: Numeric = np.concatenate([self.history, result.history])
        return result._replace(best=best, evals=result.evals + self.evals, history=history)

    def entries(self) -> dict[str, Any]:
        best = {f"state/best.{name}": getattr(self.best, name) for name in _BEST}
        return best | {"state/evals": np.int32(self.evals), "state/history": self.history}


def used_rows(history: Numeric) -> np.ndarray:
    return np.asarray(history)[history[:, 1] >= 0]


def read_progress(saved: Saved, setup: Setup, prefix: str = "state/") -> Progress:
    blank = _blank_result(setup).best
    best = {name: saved.tree(f"{prefix}best.{name}", getattr(blank, name)) for name in _BEST}
    evals = saved.tree("state/evals", np.int32(0))
    history = _read_history(saved, f"{prefix}history", blank.x, ())
    return Progress(Best(**best), int(evals), used_rows(history))


def solution_entries(prefix: str, solution: Solution) -> Arrays:
    """For one solution or a batch. Rows of the history that are not in use hold NaN."""
    found: Arrays = {}
    for name in _SOLUTION:
        found |= entries(prefix + name, getattr(solution, name))
    if solution.accuracy is not None:
        found[f"{prefix}accuracy"] = np.asarray(solution.accuracy)
    table, outcome = np.asarray(solution.history._table), solution._ending
    return found | {
        f"{prefix}history": np.where(table[..., 1:2] == UNUSED, np.nan, table),
        f"{prefix}reason": outcome.reason,
        f"{prefix}feasible": outcome.feasible,
        f"{prefix}variable": outcome.variable,
    }


def read_solution(saved: Saved, setup: Setup, prefix: str) -> Solution:
    result, (problem, _) = _blank_result(setup), setup.flatten()
    with setup.stepped():
        blank = setup.traced.layout.solution(problem, result)
    lanes = saved.entry(f"{prefix}value").shape
    fields = {name: saved.tree(prefix + name, getattr(blank, name), lanes) for name in _SOLUTION}
    reason = saved.tree(f"{prefix}reason", np.int32(0), lanes)
    reason = np.where(np.isin(reason, list(Reason)), reason, 10 * fields["status"])
    feasible = saved.tree(f"{prefix}feasible", np.False_, lanes)
    variable = saved.tree(f"{prefix}variable", np.int32(0), lanes)
    outcome = Outcome(reason, feasible, given(problem), variable).packed()
    history: Numeric = _read_history(saved, f"{prefix}history", result.best.x, lanes)
    if setup.session:
        fields["accuracy"] = saved.arrays.get(f"{prefix}accuracy", np.nan * fields["value"])
    return Solution(**fields, history=History(history), _outcome=outcome, _memory=None)


def _read_history(saved: Saved, name: str, x: PyTree, lanes: tuple[int, ...]) -> np.ndarray:
    """It may have any number of rows."""
    rows = saved.entry(name).shape[-2:-1]
    table = saved.tree(name, np.zeros((*rows, 4 + 2 * len(x)), x.dtype), lanes)
    return np.where(np.isnan(table[..., 1:2]), UNUSED, table)


def _blank_result(setup: Setup) -> Result:
    problem, x0 = setup.flatten()
    none: Numeric = np.int32(0)
    with setup.stepped():
        history = np.zeros((0, 4 + 2 * len(x0)), x0.dtype)
        return Result.untested(problem, Best.none(problem, x0), none, none, history)  # type: ignore[arg-type]
