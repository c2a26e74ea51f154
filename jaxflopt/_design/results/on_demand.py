"""What a result works out only when it is asked: its prices and sensitivities."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._design.results import prices, slopes
from jaxflopt._design.results.prices import Prices
from jaxflopt._design.sigmas.study import Study
from jaxflopt._design.statement.variables import flat, nominal
from jaxflopt._design.worst_case.judge import Aim, Candidate, Judge
from jaxflopt._design.worst_case.programs import Differentiate
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._simulated.models.models import Models

_PERCENT = 0.01
_AGREED = 0.05  # of the largest sensitivity, by fits to half the points, which err more than all

_NOT_OPTIMISED = "the design was only checked"
_NOT_CONVERGED = "the search did not end at an optimum"
_DISCRETE = "among allowed values the best design changes in jumps"
_NO_BALANCE = "the effects of the parts are not known well enough"
_TAKES_RUNS = "they take further runs of the simulator, which a review or specs[i].price makes"


class Answer(NamedTuple):
    prices: Prices | None  # after a failure, those of the design that comes nearest to its limits
    why_none: str  # if they are no prices of the result


class Subject(NamedTuple):
    """A design, and how it came about."""

    judge: Judge
    best: Candidate
    worst: list[int]  # the case of each specification
    status: Status | None
    accuracy: float | None
    models: Models | None
    is_discrete: bool
    study: Study | None  # of its worst-case points, if it has a sigma


class OnDemand:
    """Unless it ``may_simulate``, it answers from the runs that have been made, or not at all."""

    def __init__(self, subject: Subject) -> None:
        self._subject: Subject | None = subject
        self._answer: Answer | None = None
        self._sensitivities: list[np.ndarray | None] = [None] * len(subject.worst)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the answers, since compiled code cannot be pickled."""
        found = [self.sensitivities(number, False) for number in range(len(self._sensitivities))]
        return {"_subject": None, "_answer": self.prices(False), "_sensitivities": found}

    def price(self, number: int, may_simulate: bool) -> float:
        found, why_none = self.prices(may_simulate)
        return float(found.values[number]) if found and not why_none else np.nan

    def prices(self, may_simulate: bool) -> Answer:
        if self._answer is None:
            assert self._subject
            with self._allowing(may_simulate):
                self._answer = _prices(self._subject)
        return self._answer or Answer(None, _TAKES_RUNS)

    def sensitivities(self, number: int, may_simulate: bool) -> np.ndarray | None:
        """Flat."""
        if self._sensitivities[number] is None and self._subject:
            with self._allowing(may_simulate):
                self._sensitivities[number] = _sensitivities(self._subject, number)
        return self._sensitivities[number]

    @contextlib.contextmanager
    def _allowing(self, may_simulate: bool) -> Iterator[None]:
        assert self._subject
        session = self._subject.judge.evaluator.session
        limit = contextlib.nullcontext() if may_simulate else session.without_calls()
        with contextlib.suppress(Spent), limit:
            yield


def _prices(subject: Subject) -> Answer:
    judge, best, _, status, accuracy, models, is_discrete, _ = subject
    if status is None or is_discrete:
        return Answer(None, _DISCRETE if is_discrete else _NOT_OPTIMISED)
    why_none = "" if status == Status.CONVERGED else _NOT_CONVERGED
    if status == Status.INFEASIBLE and best.finite and best.feasible and judge.aim.hard:
        judge = Judge(judge.evaluator, Aim(judge.aim.hard, ()))
    elif why_none:
        return Answer(None, why_none)
    by_runs = partial(slopes.by_runs, judge.evaluator.request.variables)
    differentiate = partial(slopes.on_models, models) if models else by_runs
    found = prices.of(judge, best, accuracy or 0, differentiate)
    return Answer(found, why_none or ("" if found else _NO_BALANCE))


def _sensitivities(subject: Subject, number: int) -> np.ndarray:
    """The models serve if two halves of their points agree. They know nothing of a fixed part."""
    evaluator, z, models = subject.judge.evaluator, subject.best.z, subject.models
    place, x, bounds = subject.worst[number], flat(nominal(z)), evaluator.request.variables.bounds
    response, peak = evaluator.responses[place], subject.best.surveys[place].peaks[:1]
    if not np.isfinite(peak.response[0]):
        return x * np.nan

    where = peak.places(evaluator.box.deviates(peak.corner))
    if response.simulated and subject.study:  # whose back-off has only rough slopes, if any
        response, models = response.plain, None
        where = where._replace(element=where.element % response.size)
        where = where._replace(deviates=subject.study.worst_build(place, peak)[None])

    def by(differentiate: Differentiate) -> np.ndarray:
        found = response.slopes(z, where, differentiate)
        return _PERCENT * x * found[0, : len(x)] + 0.0

    if models and response.simulated and np.less(*bounds).all():
        whole = by(partial(slopes.on_models, models))
        halves = [by(partial(slopes.on_models, models.halved(first))) for first in (0, 1)]
        if np.abs(np.subtract(*halves)).max() < _AGREED * np.abs(whole).max():
            return whole
    return by(partial(slopes.by_runs, evaluator.request.variables))
