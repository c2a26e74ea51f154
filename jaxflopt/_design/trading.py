"""``trade_off``: a design for each of several limits."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.results import summary
from jaxflopt._design.results.result import DesignResult, TradeOff
from jaxflopt._design.search import sigma_design
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.call import DesignCall, read_design_call
from jaxflopt._design.search.confirmation import Answer, confirmed
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.search.record import Record
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._explore.clock import Clock
from jaxflopt._problem.by_name import nearest
from jaxflopt._problem.status import Status
from jaxflopt._runs.archive import Path
from jaxflopt._runs.journal import session_for


def trade_off(
    specs: Spec | Sequence[Spec],
    x0: PyTree,
    args: PyTree = (),
    *,
    spec: str,
    limits: Any,
    checkpoint: Path | None = None,
    **keywords: Any,
) -> TradeOff:
    """A design for each limit of one specification, such as the least power for each bandwidth.

    Each design starts from the one at the neighbouring limit. They share their compiled code and
    a simulator's runs.

    Args:
        specs: As for ``design``, as are ``x0``, ``args``, ``checkpoint`` and all its keywords.
            ``max_evals`` is for all the designs together, and ``starts`` and exploring are for the
            first.
        spec: The name of the specification whose limit is changed.
        limits: Numbers; or ``(lower, upper)`` pairs, if it has both limits.

    >>> area = Spec(lambda x: x[0] * x[1], lower=1, name="area")
    >>> curve = trade_off(area, [1.0, 2.0], objective=sum, spec="area", limits=[1, 4, 9])
    >>> print(curve.values.round(5))
    [2. 4. 6.]
    """
    clock = Clock()
    call = read_design_call("trade_off", specs, x0, args, keywords).for_checkpoint(checkpoint)
    number = _number_of(spec, call.request.specs)
    limits, changed = _read_limits(limits, call.request.specs[number])
    keys = limits if limits.ndim == 1 else limits[:, 1] - limits[:, 0]
    order = np.argsort(keys if keys[0] <= keys[-1] else -keys, kind="stable").tolist()
    requests = [_with(call.request, number, changed[k]) for k in order]
    evaluator = Evaluator(requests[0], session_for(checkpoint))
    record, settings = (
        Record(Budget(evaluator, clock), evaluator),
        call.settings | {"specs/limits": limits},
    )
    with evaluator.running(), record.kept_in(checkpoint, settings):
        found = dict(zip(order, _designs(call, requests, evaluator, record), strict=True))
    results = tuple(found[k] for k in range(len(limits)))
    values = [own.value if own.objective is None else own.objective for own in results]
    return TradeOff(spec, limits, np.array(values), results, number)


def _designs(
    call: DesignCall, requests: list[Request], first: Evaluator, record: Record
) -> list[DesignResult]:
    """The ``record`` has an ending for each that is finished."""
    results: list[DesignResult] = []
    starts, neighbour, budget = call.starts, None, record.budget
    evaluations = rounds = 0  # of the designs before
    if not call.request.options.until_met:
        record.reopen_if_only_met()
    for count, request in enumerate(requests):
        first.report.line(f"limit {count + 1} of {len(requests)}")
        request = request._replace(variables=request.variables._replace(start=starts[0]))
        evaluator = Evaluator(request, first.session, first.report, first)
        is_next = count == len(record.finished)  # or an earlier design has run out of budget
        with evaluator.running():
            own = Record(budget, evaluator, record if is_next else None)
            plan = Plan(evaluator, budget, own, neighbour)
            if count < len(record.finished):
                recalled = plan.recalled(record.finished[count])
                first_answer = sigma_design.checked(Answer(plan, recalled, None))
            else:
                has_one_start = len(starts) == 1 and (neighbour or not request.options.explore)
                own.latest = own.latest if has_one_start else None
                first_answer = call.solve(plan, starts)
            plan, outcome, search = first_answer
            answer = confirmed(first_answer, call.solve_again, record, not count)
            result = summary.of_answer(answer, call.is_discrete)
        has_all_nodes = search and search.nodes >= (call.max_nodes or evaluator.allowance.nodes)
        if is_next and (has_all_nodes or not budget.ran_out(outcome.status)):
            record.after_design(outcome)
        after = budget.evaluations, len(budget.history)
        if count < len(record.finished):
            after = record.finished[count].evaluations, record.finished[count].rounds
        history = tuple(budget.history[rounds : after[1]])
        results.append(
            dataclasses.replace(result, num_evals=after[0] - evaluations, history=history)
        )
        evaluations, rounds = after
        if outcome.best.finite and outcome.status not in (Status.UNBOUNDED, Status.INFEASIBLE):
            starts, neighbour = [outcome.best.z], plan
    return results


def _with(request: Request, number: int, spec: Spec) -> Request:
    return request._replace(specs=(*request.specs[:number], spec, *request.specs[number + 1 :]))


def _number_of(name: Any, specs: Sequence[Spec]) -> int:
    names = [spec.name for spec in specs]
    if not isinstance(name, str):
        raise TypeError(f"spec must be the name of a specification, such as {names[0]!r}")
    if name not in names:
        raise ValueError(f"no specification is named {name!r}; {nearest(name, names)}")
    if names.count(name) > 1:
        raise ValueError(f"{names.count(name)} specifications are named {name!r}; rename one")
    return names.index(name)


def _read_limits(given: Any, spec: Spec) -> tuple[np.ndarray, list[Spec]]:
    sides = [side for side in ("lower", "upper") if getattr(spec, side) is not None]
    if not all(isinstance(getattr(spec, side), float) for side in sides):
        raise ValueError(f"a limit of {spec.name!r} is an array or a function, and not a number")
    try:
        limits = np.array(given, float)
    except (TypeError, ValueError):
        limits = np.zeros(())
    if not (limits.ndim and len(limits)) or limits.shape[1:] != (2,) * (len(sides) - 1):
        kind = "(lower, upper) pairs, since it has both" if sides[1:] else "numbers"
        raise ValueError(
            f"the limits for {spec.name!r} must be a list of {kind}, not {given!r:.200}"
        )
    if not np.isfinite(limits).all():
        raise ValueError(f"the limits for {spec.name!r} must be finite, not {given!r:.200}")
    rows = limits.reshape(len(limits), -1).tolist()
    return limits, [dataclasses.replace(spec, **dict(zip(sides, row, strict=True))) for row in rows]
