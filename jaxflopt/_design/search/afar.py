"""Searches from afar with a simulator: of the whole box, and around a design that misses its specs.

Both see the design without its tolerances, and leave the exchange to finish what they find.
"""

import contextlib

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import on_grid
from jaxflopt._design.search.exchange import SPENT, Exchange, Outcome
from jaxflopt._design.search.local_solver import SETTLING
from jaxflopt._design.search.record import Record
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.judge import Judge
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._simulated.descent import from_afar
from jaxflopt._simulated.restarts import MOST_DESCENTS, NO_MODELS, Restarts
from jaxflopt._simulated.scaling import Scaling

_SPARED = 0.1  # of max_evals, in which the exchange can check the nearest design
_MOST_LOOKS = 3  # since each takes more runs than there are parts
_FAR = 0.3  # of the value: a search that gains so much after a look has left the place that it saw


def explore(
    judge: Judge, record: Record, bounds: Bounds, starts: list[PyTree]
) -> tuple[PyTree, str]:
    """The first design that meets every spec, or else the nearest; and a sentence on the search."""
    evaluator, budget, session = judge.evaluator, record.budget, judge.evaluator.session
    variables, options = evaluator.request.variables, evaluator.request.options
    if record.has_rounds:
        return variables.start, ""
    earlier = [] if record.explored is None else [record.explored]
    points = earlier or [np.clip(flat(z), *bounds) for z in starts]
    guide = on_grid.violations(evaluator, budget, bounds)
    if not guide.set_up(Scaling(points[0], bounds), points[0]):
        raise TypeError(NO_MODELS)
    # A search that goes on from a checkpoint must not draw the same starts again.
    seed = [options.seed, session.calls * len(earlier)]
    search = Restarts(guide, on_grid.softened(evaluator, guide), seed)
    most = np.inf if options.max_evals or options.max_time else MOST_DESCENTS
    spared = int(_SPARED * session.calls_left) if options.max_evals else 0
    with contextlib.suppress(Spent), session.sparing(spared), np.errstate(all="ignore"):
        for _ in search.run(points, most):
            assert search.best is not None
            missing, _, worst = search.order
            lacking = f", {missing} without a value" if missing else ""
            evaluator.show(f"try {search.descents}, worst violation {worst:.4g}{lacking}")
            record.after_descending(search.best, np.inf if missing else worst)
            if budget.is_late:
                break
    best = variables.tree(points[0] if search.best is None else search.best)
    return best, (_FOUND if search.is_met else _NOT_FOUND).format(search.descents)


def run_with_looks(
    exchange: Exchange, start: PyTree, bounds: Bounds | None, is_near: bool, until_met: bool
) -> Outcome:
    """The exchange. If it misses its specs, a look from afar may find it a better start.

    Where a check is cheap, the look comes as soon as the search is settling, since converging in
    a notch can take hundreds of runs."""
    judge = exchange.judge
    may_look = bool(judge.aim.soft)
    is_early = may_look and judge.evaluator.box.count == 1
    outcome = exchange.run(start, bounds, is_near, until_met, is_early)

    def finished(own: Outcome) -> Outcome:
        return exchange.run(own.best.z, bounds, True, until_met) if own.message == SETTLING else own

    try:
        for _ in range(_MOST_LOOKS):
            has_ended = outcome.status in (Status.CONVERGED, Status.STALLED) and outcome.best.finite
            if not (may_look and has_ended and exchange.solver.models):
                break
            if (better := _better_from_afar(exchange, outcome, bounds)) is not None:
                again = exchange.run(better, bounds, False, until_met, is_early)
                if judge.order(again.best) < judge.order(outcome.best):
                    outcome = again
                    continue
            looked_at, outcome = judge.goal(outcome.best), finished(outcome)
            if judge.goal(outcome.best) >= looked_at - _FAR * abs(looked_at):
                break
        return finished(outcome)
    except Spent:  # so nothing has shown that the design is the best nearby
        return outcome._replace(status=Status.MAX_EVALS, message=SPENT, accuracy=None)


def _better_from_afar(exchange: Exchange, outcome: Outcome, bounds: Bounds | None) -> PyTree:
    """None if there is no such design, or if only the tolerances make this one miss its specs."""
    judge, best = exchange.judge, outcome.best
    variables = judge.evaluator.request.variables
    if judge.goal(best) <= 0 or judge.goal(judge.nominal(best.z)) <= 0:
        return None
    guide = on_grid.nominal_aim(judge, exchange.budget, bounds or variables.bounds)
    x = first = flat(best.z)
    with np.errstate(all="ignore"):
        for x in from_afar(guide, first):
            if guide.order(x) <= (0, 0, 0):
                break
    if np.array_equal(x, first):
        return None
    *faults, goal = judge.order(best)
    wanted = (*faults, goal - (outcome.accuracy or 0))
    found = exchange.solver.check(variables.tree(x), lambda own: judge.order(own) < wanted)
    return found.z if judge.order(found) < wanted else None


_FOUND = "Exploring found a design that meets the specs without their tolerances, on try {}."
_NOT_FOUND = "Exploring found no design that meets the specs in {} tries."
