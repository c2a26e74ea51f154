"""A design that may have a ``sigma``: where its rounds start, and when they start again."""

from collections.abc import Iterator

import numpy as np

from jaxflopt._api.starts import sample_starts
from jaxflopt._core.types import PyTree
from jaxflopt._design.search.confirmation import Answer
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.search.record import Record
from jaxflopt._design.search.sigma_rounds import Rounds, has_back_offs
from jaxflopt._design.statement.allowed import Allowed
from jaxflopt._design.statement.variables import flat
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_MOST_ATTEMPTS = 4  # at exploring; each takes some hundreds of runs, and most succeed
_FIRST_TOL = 1e-2  # of the nominal design, which is only a start


def designed(
    plan: Plan,
    starts: list[PyTree],
    allowed: Allowed,
    max_nodes: int | None,
    is_again: bool = False,
) -> Answer:
    """From the starts; or if it ``is_again``, from the answer of a coarser search."""
    if has_back_offs(plan) and plan.request.options.explore:
        return _explored(plan, starts, allowed, max_nodes)
    if has_back_offs(plan):
        first = _nominal(plan, starts, allowed)
    elif is_again:
        first = Answer(plan, *plan.run_again(starts[0], allowed, max_nodes))
    else:
        first = Answer(plan, *plan.run(starts, allowed, max_nodes))
    return Rounds(first, plan.request, allowed, max_nodes).run() if _has_sigma(plan) else first


def checked(answer: Answer) -> Answer:
    """With the worst-case points of its design."""
    plan = answer.plan
    return Rounds(answer, plan.request, [], None).check() if _has_sigma(plan) else answer


def _has_sigma(plan: Plan) -> bool:
    return plan.evaluator.responses[0].violation.extremes is not None


def _nominal(plan: Plan, starts: list[PyTree], allowed: Allowed) -> Answer:
    """A design that works, for at most half of a budget. An objective is left for later, since it
    would use up the very margins that the draws need."""
    request, session, record = plan.request.within(allowed), plan.evaluator.session, plan.record
    options, variables = request.options._replace(tol=_FIRST_TOL, objective=None), request.variables
    first = plan.for_request(request._replace(options=options), record)
    starts = [variables.tree(np.clip(flat(z), *variables.bounds)) for z in starts]
    latest = variables.tree(record.latest) if record.latest is not None else None
    latest = latest if session.has_inherited else None
    with session.sparing_half():
        if len(starts) == 1 and not options.explore:
            start = starts[0] if latest is None else latest
            until_met = options.until_met or latest is not None or not plan.judge.aim.soft
            if found := first.exchange.solver.approach(start, variables.bounds, until_met):
                return Answer(first, Outcome(found, Status.STALLED, ""), None)
        had_finished, outcome = bool(record.finished), first.run(starts)[0]
    if had_finished and latest is not None:  # to which the rounds had come
        outcome = outcome._replace(best=first.exchange.solver.recall(latest, False))
    return Answer(first, outcome, None)


def _explored(plan: Plan, starts: list[PyTree], allowed: Allowed, max_nodes: int | None) -> Answer:
    """Exploring sees no draws, so what it finds may lie on an edge that they push it over. If the
    rough rounds cannot mend that, it explores again. Failing all, the nearest is finished."""
    given_up: list[Rounds] = []
    try:
        for own, points in _attempts(plan, starts):
            rounds = Rounds(_nominal(own, points, allowed), plan.request, allowed, max_nodes)
            if answer := rounds.unless_hopeless():
                return answer
            given_up.append(rounds)
    except Spent:
        if not given_up:
            raise
    return min(given_up, key=lambda own: own.goal).run()


def _attempts(plan: Plan, starts: list[PyTree]) -> Iterator[tuple[Plan, list[PyTree]]]:
    """The first is as asked; the others have a random start, and know nothing of the last."""
    yield plan, starts
    request, options = plan.request, plan.request.options
    for seed in range(options.seed + 1, options.seed + _MOST_ATTEMPTS):
        if plan.budget.is_late:
            return
        evaluator = plan.evaluator.like(request._replace(options=options._replace(seed=seed)))
        budget = plan.budget.shared_with(evaluator)
        record = Record(budget, evaluator, plan.record)
        record.latest = None
        start = sample_starts(request.x0, 1, bounds=options.bounds, seed=seed)
        variables = request.variables
        yield Plan(evaluator, budget, record), [variables.tree(variables.rounded(flat(start)))]
