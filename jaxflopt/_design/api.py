"""``design`` and ``check_design``."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxflopt._api.multistart import read_starts
from jaxflopt._api.starts import sample_starts
from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._design.results import summary
from jaxflopt._design.results.result import DesignResult
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.search.exchange import where_not_finite
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.search.record import Record
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.allowed import read_allowed
from jaxflopt._design.statement.request import Options, Request, read_request
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._problem.inputs import check_count
from jaxflopt._runs.archive import Path
from jaxflopt._runs.journal import session_for


def design(
    specs: Spec | Sequence[Spec],
    x0: PyTree,
    args: PyTree = (),
    *,
    objective: UserFunction | None = None,
    tolerances: PyTree = None,
    abs_tolerances: PyTree = None,
    values: Any = None,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    starts: PyTree = None,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    max_nodes: int | None = None,
    until_met: bool = False,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    seed: int = 0,
    jit: bool | None = None,
) -> DesignResult:
    """Minimise the worst weighted violation of ``specs`` over their continuous bands.

    By default it does not stop when they are met, but goes on to the largest margin. It cannot run
    under ``jit``, ``vmap`` or ``grad``; a second call with the same functions reuses its code.

    Args:
        specs: A ``Spec``, or a sequence of them.
        x0: The start: a pytree of real arrays or numbers, or an earlier result.
        args: Further arguments for the responses, ``objective``, ``ineq`` and ``eq``.
        objective: Minimise ``objective(x, *args)`` instead, with every specification hard.
        tolerances: Relative, a scalar or shaped like ``x0``. The worst case is then also taken
            over the corners ``x * (1 ± tolerances) ± abs_tolerances``.
        abs_tolerances: The same in the variables' own units.
        values: A series from ``"E6"`` to ``"E192"``, or an array of allowed values; or a pytree
            shaped like ``x0`` of those, with None for a continuous variable.
        bounds: As for ``minimax``. Like ``ineq`` and ``eq``, they hold the nominal x only.
        ineq: A function that must be >= 0.
        eq: A function that must be 0.
        starts: The best of this many is returned: ``x0``, and others from ``sample_starts``. Or
            the starts themselves, as for ``multistart``.
        method: As for ``minimax``.
        tol: The relative accuracy of the value to aim at.
        max_evals: The budget of evaluations of the working set, for all solves together; or of a
            simulator's calls.
        max_nodes: Of the search over ``values``; by default 5000, or 200 with a simulator.
        until_met: Stop at the first design that is seen to meet every specification. Its status
            is ``MET``, and it is no ``success``.
        progress: Show the rounds and the search on stderr. By default a simulator's runs are
            shown in a terminal or notebook, once they have taken a few seconds.
        checkpoint: A file to save to as the run goes, and to go on from if it is there.
        seed: For the starts, and the samples inside the tolerance box.
        jit: As for ``minimax``.

    Returns:
        A ``DesignResult``. Numerical trouble shows in its ``status``, and is never raised.

    >>> spec = Spec(lambda x, w: x[0] + x[1] * w - w**2, (0, 1), upper=0.2, lower=-0.2)
    >>> result = design(spec, [0.0, 0.0])
    >>> print(result.x.round(6), f"{result.value:.6f}", result.met)
    [-0.125  1.   ] -0.075000 True
    """
    options = Options(
        tolerances=tolerances,
        abs_tolerances=abs_tolerances,
        objective=objective,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        method=method,
        tol=tol,
        max_evals=max_evals,
        until_met=bool(until_met),
        progress=progress,
        seed=seed,
        jit=jit,
    )
    if max_nodes is not None:
        check_count("max_nodes", max_nodes, 1)
    request = read_request(specs, x0, args, options)
    x0 = request.x0
    allowed = read_allowed(values, x0, request.bounds, "values", labels.part_names(x0))
    points = _starts(request, starts)
    settings = {"values": [False if a is None else a for a in allowed], "start/others": points[1:]}
    evaluator = Evaluator(request, session_for(checkpoint))
    effort = Effort(evaluator)
    record = Record(effort)
    with evaluator.running(), record.kept_in(checkpoint, evaluator, settings):
        plan = Plan(evaluator, effort, record)
        outcome, search = plan.run(points, allowed, max_nodes)
        return summary.result(plan.judge, effort, *outcome, search)


def check_design(
    specs: Spec | Sequence[Spec],
    x: PyTree,
    args: PyTree = (),
    *,
    tolerances: PyTree = None,
    abs_tolerances: PyTree = None,
    seed: int = 0,
) -> DesignResult:
    """How ``x`` stands against ``specs``, with nothing optimised. The arguments are ``design``'s.

    >>> spec = Spec(lambda x, w: x * w, (0, 2), upper=3)
    >>> result = check_design(spec, 1.0, tolerances=0.1)
    >>> print(result.met, f"{result.specs[0].margin:.6f}")
    True 0.800000
    """
    options = Options(tolerances=tolerances, abs_tolerances=abs_tolerances, seed=seed)
    request = read_request(specs, x, args, options)
    evaluator = Evaluator(request)
    with evaluator.running():
        judge = Judge(evaluator, Aim.of(request))
        found = judge.candidate(request.x0)
        found = found if evaluator.box.listed else judge.thorough(found)
        message = "x was checked as it stands."
        if not found.finite:
            message = where_not_finite(evaluator, found)
        return summary.result(judge, Effort(evaluator), found, None, message)


def _starts(request: Request, starts: PyTree) -> list[PyTree]:
    if starts is None:
        return [request.x0]
    first = []
    if np.isscalar(starts):
        check_count("starts", starts, 1)
        first, count, seed = [request.x0], starts, request.options.seed
        starts = sample_starts(request.x0, count, bounds=request.options.bounds, seed=seed)  # type: ignore[arg-type]
        starts = jax.tree.map(lambda leaf: leaf[:-1], starts)
    else:
        starts = read_starts(starts)
    if jax.tree.map(lambda leaf: leaf.shape[1:], starts) != jax.tree.map(np.shape, request.x0):
        raise ValueError("starts must be a count, or a pytree like x0 with a leading axis")
    rows = [
        jax.tree.map(operator.itemgetter(i), starts) for i in range(len(jax.tree.leaves(starts)[0]))
    ]
    return first + [request.tree(np.clip(flat(row), *request.bounds)) for row in rows]
