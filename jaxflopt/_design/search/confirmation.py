"""Confirming the answer of a search with a second look, and searching again if that finds fault."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.exchange import SPENT, Outcome
from jaxflopt._design.search.plan import Plan, Search
from jaxflopt._design.search.record import Confirmed, Record
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case import verification
from jaxflopt._design.worst_case.verification import Doubt
from jaxflopt._external.managed import Fidelity
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status


class Answer(NamedTuple):
    plan: Plan
    outcome: Outcome
    search: Search | None


Solve = Callable[[Plan, PyTree], Answer]  # from a start


def confirmed(answer: Answer, solve: Solve, record: Record, as_written: bool = True) -> Answer:
    """What the ``record`` holds of an answer is not worked out again."""
    plan, first, _ = answer
    if not verification.can_verify(plan.evaluator) or record.has_only_recalled:
        return _with(answer, "".join(f" {own}" for own in plan.evaluator.remarks))
    key = [*flat(first.best.z).tolist(), int(first.status)]
    if stored := next((own for own in record.confirmed if own.of == key), None):
        return _recalled(answer, stored)
    remarks, fidelities = list[str](), list[Any]()
    while True:
        doubt = verification.second_look(answer.plan.judge, answer.outcome.best, as_written)
        remarks += doubt.remarks
        if doubt.fidelity is None:
            break
        as_written &= doubt.finer is None  # the netlist as written has the coarse sweep
        fidelities.append(doubt.fidelity)
        try:
            if answer.plan.budget.is_spent:  # tracing would make a call all the same
                raise Spent
            closer = _at(answer.plan, doubt.fidelity, answer.outcome.best.z)
            answer = solve(closer, answer.outcome.best.z)
        except Spent:
            answer = _out_of_budget(answer, doubt)
            break
    plan, outcome, search = answer
    if not doubt.is_sound:
        answer = answer._replace(outcome=_unchecked(outcome))
    answer = _with(answer, verification.sentences(plan.evaluator, outcome.best, remarks))
    is_cut_short = outcome is not first and plan.budget.ran_out(outcome.status)
    if doubt.is_sound and not is_cut_short:
        best = outcome.best
        facts = flat(best.z).tolist(), best.feasible, int(outcome.status), answer.outcome.message
        record.after_confirming(Confirmed(key, *facts, outcome.accuracy, fidelities, search))
    return answer


def _at(plan: Plan, fidelity: Fidelity, z: PyTree) -> Plan:
    evaluator = plan.evaluator.at(fidelity, z)
    return Plan(evaluator, plan.budget.shared_with(evaluator))


def _recalled(answer: Answer, stored: Confirmed) -> Answer:
    """Each fidelity is visited, since a checkpoint numbers the kinds of call as they are met."""
    plan, best = answer.plan, answer.outcome.best
    z = plan.request.variables.tree(np.array(stored.z))
    for fidelity in stored.fidelities:
        plan = _at(plan, Fidelity(*fidelity), z)
    if stored.fidelities:
        best = plan.exchange.solver.recall(z, stored.feasible)
    outcome = Outcome(best, Status(stored.status), stored.message, stored.accuracy)
    return Answer(plan, outcome, stored.search and Search(*stored.search))


def _out_of_budget(answer: Answer, doubt: Doubt) -> Answer:
    """The design stays as it is, with the results that are the more to be trusted."""
    outcome = answer.outcome._replace(status=Status.MAX_EVALS, message=SPENT, accuracy=None)
    if doubt.finer is None:
        return answer._replace(outcome=_unchecked(outcome))
    judge, found = doubt.finer
    judge.evaluator.session.spend_no_more()
    found = found._replace(complete=judge.evaluator.box.count == 1)
    return Answer(
        Plan(judge.evaluator, answer.plan.budget), outcome._replace(best=found), answer.search
    )


def _unchecked(outcome: Outcome) -> Outcome:
    return outcome._replace(best=outcome.best._replace(complete=False))


def _with(answer: Answer, sentences: str) -> Answer:
    outcome = answer.outcome
    return answer._replace(outcome=outcome._replace(message=outcome.message + sentences))
