"""The search in which the tolerances are variables too."""

import numpy as np

from jaxflopt._design.search.branch import hull
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.search.modelled import exchange_for
from jaxflopt._design.search.plan import Plan, Search
from jaxflopt._design.statement.allowed import Allowed
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_NO_TOLERANCES = (
    "No design near here can meet every specification, even with the tightest tolerances, and x is "
    "the nearest design; relax the limits or bounds, or try another start."
)


def tolerances(
    plan: Plan, allowed: Allowed, max_nodes: int | None
) -> tuple[Outcome, Search | None]:
    """The cheapest at which every corner passes. If the tightest cannot, then none can."""
    request = plan.request
    is_tolerance = np.arange(len(allowed)) >= request.size
    z = np.where(is_tolerance, hull(allowed, request.bounds)[0], flat(request.z0))
    tightest = _most_margin(plan, z, is_tolerance)
    best = tightest.best
    if plan.judge.excess(best) or not (best.feasible and best.finite):
        if tightest.status == Status.CONVERGED:
            return Outcome(best, Status.INFEASIBLE, _NO_TOLERANCES), None
        return tightest, None
    start = best.z._replace(tolerances=request.z0.tolerances)
    outcome, search = plan.run([start], allowed, max_nodes)
    fixed = np.array([values is not None for values in allowed]) | is_tolerance
    return _centred(plan, outcome, fixed) if search else outcome, search


def _most_margin(plan: Plan, z: np.ndarray, fixed: np.ndarray) -> Outcome:
    """For some variables as they are."""
    request, (lower, upper) = plan.request, plan.request.bounds
    exchange = exchange_for(Judge(plan.evaluator, Aim.most_margin(request)), plan.effort)
    return exchange.run(request.tree(z), (np.where(fixed, z, lower), np.where(fixed, z, upper)))


def _centred(plan: Plan, outcome: Outcome, fixed: np.ndarray) -> Outcome:
    """Tolerances on sale leave some margin, which is shared out if that costs nothing."""
    if fixed.all() or outcome.status != Status.CONVERGED:
        return outcome
    try:
        centred = _most_margin(plan, flat(outcome.best.z), fixed).best
    except Spent:
        return outcome
    return outcome._replace(best=min(centred, outcome.best, key=plan.judge.order))
