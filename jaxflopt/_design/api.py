"""``design`` and ``check_design``."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._design.results import summary
from jaxflopt._design.results.result import DesignResult
from jaxflopt._design.search import sigma_design
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.call import read_design_call
from jaxflopt._design.search.confirmation import Answer, confirmed
from jaxflopt._design.search.exchange import Outcome, where_not_finite
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.search.record import Record
from jaxflopt._design.statement.request import Options, read_request
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.worst_case import verification
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Candidate, Judge
from jaxflopt._explore.clock import Clock
from jaxflopt._problem.status import Status
from jaxflopt._runs.archive import Path
from jaxflopt._runs.journal import session_for


def design(
    specs: Spec | Sequence[Spec],
    x0: PyTree,
    args: PyTree = (),
    *,
    conditions: Mapping[str, PyTree] | None = None,
    objective: UserFunction | None = None,
    tolerances: PyTree = None,
    abs_tolerances: PyTree = None,
    draws: Mapping[str, int] | None = None,
    sigma: float | None = None,
    values: Any = None,
    steps: PyTree = None,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    starts: PyTree = None,
    explore: bool = False,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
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
        x0: The start: a pytree of real arrays or numbers, or an earlier result. With None it
            explores, and ``bounds`` gives x its shape as it does for ``explore``.
        args: Further arguments for the responses, ``objective``, ``ineq`` and ``eq``.
        conditions: ``{"name": value}``. Each specification must hold under each. The value, which
            may hold strings, is passed after ``args`` to the responses and the objective.
        objective: Minimise ``objective(x, *args)`` instead, at its worst condition, with every
            specification hard.
        tolerances: Relative, a scalar or shaped like ``x0``. The worst case is then also taken
            over the corners ``x * (1 ± tolerances) ± abs_tolerances``. If ``x0`` is a dict, these,
            ``values`` and ``bounds`` may name only some parts, or patterns such as ``"R*"``.
            A ``Tolerance`` may stand for any number.
        abs_tolerances: The same in the variables' own units.
        draws: ``{"name": count}``: random quantities that are no parts, such as mismatch. The
            responses and the objective get a dict of standard normal arrays as their last
            argument. A netlist brings its own. Without ``sigma``, all are held at their means.
        sigma: Each specification must hold wherever the draws are within this many standard
            deviations of their mean, all together. The objective counts at the mean.
        values: A series from ``"E6"`` to ``"E192"``, or an array of allowed values; or a pytree
            shaped like ``x0`` of those, with None for a continuous variable.
        steps: Such as ``{"m": 1, "W*": 1e-8}``: these parts are multiples of their steps. If a
            step is a whole number, a simulator is given nothing but such multiples.
        bounds: As for ``minimax``. Like ``ineq`` and ``eq``, they hold the nominal x only.
        ineq: A function that must be >= 0.
        eq: A function that must be 0.
        starts: The best of this many is returned: ``x0``, and others from ``sample_starts``. Or
            the starts themselves, as for ``multistart``.
        explore: Search all of ``bounds``, which must be finite, and go on from the best optima as
            well as from ``x0``. With a simulator, search them until the specifications are met.
        method: As for ``minimax``.
        tol: The relative accuracy of the value to aim at.
        max_evals: The most runs of a simulator. Without one, the most evaluations in all the
            solves together, not counting the scans of the bands.
        max_time: Explore, and return after about this many seconds.
        max_nodes: The most trials among ``values`` and ``steps``: by default 5000, or 200 with a
            simulator.
        until_met: Stop at the first design that is seen to meet every specification. Its status
            is ``MET``, and it is no ``success``.
        progress: Show the rounds and the search on stderr. By default exploring and a
            simulator's runs are shown in a terminal or notebook, after a few seconds.
        checkpoint: A file to save to as the run goes, and to go on from if it is there.
        seed: For the random starts, and the builds that are tried inside the tolerances.
        jit: As for ``minimax``.

    Returns:
        A ``DesignResult``. Numerical trouble shows in its ``status``, and is never raised.

    >>> spec = Spec(lambda x, w: x[0] + x[1] * w - w**2, (0, 1), upper=0.2, lower=-0.2)
    >>> result = design(spec, [0.0, 0.0])
    >>> print(result.x.round(6), f"{result.value:.6f}", result.met)
    [-0.125  1.   ] -0.075000 True
    """
    keywords = dict(
        conditions=conditions,
        objective=objective,
        tolerances=tolerances,
        abs_tolerances=abs_tolerances,
        draws=draws,
        sigma=sigma,
        values=values,
        steps=steps,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        starts=starts,
        explore=explore,
        method=method,
        tol=tol,
        max_evals=max_evals,
        max_time=max_time,
        max_nodes=max_nodes,
        until_met=bool(until_met),
        progress=progress,
        seed=seed,
        jit=jit,
    )
    clock = Clock()
    call = read_design_call("design", specs, x0, args, keywords).for_checkpoint(checkpoint)
    evaluator = Evaluator(call.request, session_for(checkpoint))
    record = Record(budget := Budget(evaluator, clock), evaluator)
    with evaluator.running(), record.kept_in(checkpoint, call.settings):
        answer = call.solve(Plan(evaluator, budget, record), call.starts)
        return summary.of_answer(confirmed(answer, call.solve_again, record), call.is_discrete)


def check_design(
    specs: Spec | Sequence[Spec],
    x: PyTree,
    args: PyTree = (),
    *,
    conditions: Mapping[str, PyTree] | None = None,
    tolerances: PyTree = None,
    abs_tolerances: PyTree = None,
    draws: Mapping[str, int] | None = None,
    sigma: float | None = None,
    seed: int = 0,
) -> DesignResult:
    """How ``x`` stands against ``specs``, with nothing optimised. The arguments are ``design``'s.

    >>> spec = Spec(lambda x, w: x * w, (0, 2), upper=3)
    >>> result = check_design(spec, 1.0, tolerances=0.1)
    >>> print(result.met, f"{result.specs[0].margin:.6f}")
    True 0.800000
    """
    options = Options(
        conditions=conditions,
        tolerances=tolerances,
        abs_tolerances=abs_tolerances,
        draws=draws,
        sigma=sigma,
        seed=seed,
    )
    request = read_request(specs, x, args, options)
    evaluator = Evaluator(request)

    def judged(own: Evaluator) -> tuple[Judge, Candidate]:
        judge = Judge(own, Aim.of(request))
        found = judge.candidate(request.x0)
        found = found if own.box.listed else judge.thorough(found)
        if sigma is None:
            return judge, found
        unsolved = Answer(Plan(own, Budget(own)), Outcome(found, Status.CONVERGED, ""), None)
        plan, outcome, _ = sigma_design.checked(unsolved)
        return plan.judge, outcome.best

    with evaluator.running():
        judge, found, remarks = verification.settled(evaluator, judged, is_nominal=False)
        message = "The design was checked as it stands."
        if not found.finite:
            message = where_not_finite(judge.evaluator, found)
        return summary.result(judge, Budget(judge.evaluator), found, None, message + remarks)
