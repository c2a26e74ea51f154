"""The search in which the tolerances are variables too."""

import numpy as np

from jaxflopt._design.search.exchange import Exchange, Outcome
from jaxflopt._design.search.plan import Plan, Search
from jaxflopt._design.statement.allowed import Allowed, hull
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_NO_TOLERANCES = (
    "No nearby design can meet every spec, even with the tightest tolerances, and this one comes "
    "nearest. Ease the limits, widen the bounds, or try another start."
)


def tolerances(
    plan: Plan, allowed: Allowed, max_nodes: int | None
) -> tuple[Outcome, Search | None]:
    """The cheapest at which every corner passes. If the tightest cannot, then none can."""
    request = plan.request
    is_tolerance = np.arange(len(allowed)) >= request.num_parts
    least = hull(allowed, request.variables.bounds)[0]
    z = np.where(is_tolerance, least, flat(request.variables.start))
    tightest = _most_margin(plan, z, is_tolerance)
    best = tightest.best
    if plan.judge.excess(best) or not (best.feasible and best.finite):
        if tightest.status == Status.CONVERGED:
            return Outcome(best, Status.INFEASIBLE, _NO_TOLERANCES), None
        return tightest, None
    start = best.z._replace(tolerances=request.variables.start.tolerances)
    outcome, search = plan.run([start], allowed, max_nodes)
    fixed = np.array([values is not None for values in allowed]) | is_tolerance
    return _centred(plan, outcome, fixed) if search else outcome, search


def _most_margin(plan: Plan, z: np.ndarray, fixed: np.ndarray) -> Outcome:
    """For some variables as they are."""
    request, (lower, upper) = plan.request, plan.request.variables.bounds
    exchange = Exchange(Judge(plan.evaluator, Aim.most_margin(request)), plan.budget)
    bounds = np.where(fixed, z, lower), np.where(fixed, z, upper)
    return exchange.run(request.variables.tree(z), bounds)


def _centred(plan: Plan, outcome: Outcome, fixed: np.ndarray) -> Outcome:
    """Standard tolerances leave some margin to spare. The design is centred in it, unless that
    raises the cost."""
    if fixed.all() or outcome.status != Status.CONVERGED:
        return outcome
    try:
        centred = _most_margin(plan, flat(outcome.best.z), fixed).best
    except Spent:
        return outcome
    if not centred.complete:
        return outcome
    return outcome._replace(best=min(centred, outcome.best, key=plan.judge.order))
