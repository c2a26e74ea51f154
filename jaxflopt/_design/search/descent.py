"""A design's search on models from one start, and the checks of what it finds."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxflopt._design.search.contenders import NOMINAL
from jaxflopt._design.search.design_job import DesignJob
from jaxflopt._design.search.exchange import CONVERGED, MET, SPENT, Outcome
from jaxflopt._design.statement.request import Bounds
from jaxflopt._design.statement.tolerances import Toleranced, flat
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._external.session import Spent
from jaxflopt._methods.trust_region.search import Search
from jaxflopt._methods.trust_region.stopping import Ending
from jaxflopt._problem.messages import Cause
from jaxflopt._problem.status import Reason, Status

if TYPE_CHECKING:
    from jaxflopt._design.search.modelled import ModelledExchange

_MOST_CHECKS = 6  # that find a design worse than the search had thought
_NEAR = 0.03  # the first radius from a start that is near the answer
_INFEASIBLE = "No design near x meets the constraints; relax them, or try other starts."
_EDGE = Cause(Reason.EDGE, "", False, False).message
_NOISY = "The simulator's noise hides the optimum; have it print more digits, or converge further."


class Descent:
    def __init__(self, exchange: "ModelledExchange", bounds: Bounds, until_met: bool) -> None:
        self.exchange, self.bounds, self.until_met = exchange, bounds, until_met
        self.judge, self.evaluator = exchange.judge, exchange.evaluator
        self.best: Candidate | None = None  # of those that have been checked
        self.search: Search | None = None  # the last

    def finish(self, x: np.ndarray, is_near: bool) -> Outcome | None:
        """None if the rest is left to differences."""
        exchange = self.exchange
        try:
            if not (is_near and exchange.chart):
                if (search := exchange.laid_out(x, self.bounds)) is None:
                    return None
                self.search, x = search, search.centre.x
                if self.evaluator.box.count == 1:
                    return self._met(search) or self._settle(exchange.opened(search))
                x = self._nominal_first(exchange.opened(search), x)
            search = self.search = exchange.search_from(x, self.bounds)
            search.radius = _NEAR if is_near else search.radius
            return self._settle(search)
        except Spent:
            return self._spent(x)

    def _nominal_first(self, search: Search, given: np.ndarray) -> np.ndarray:
        """Without tolerances a step costs one call, and the design comes most of its way."""
        exchange, starts = self.exchange, [given]
        if not isinstance(exchange.request.z0, Toleranced):
            exchange.roughly(search, lambda: self._show(search, " without tolerances"))
            starts.append(search.centre.x)
        exchange.working.clear()
        found = [exchange.check(exchange.request.tree(x), lambda _: False) for x in starts]
        exchange.take(better := min(found, key=lambda own: (not own.finite, self.judge.value(own))))
        return flat(better.z)

    def _settle(self, search: Search) -> Outcome | None:
        for _ in range(_MOST_CHECKS):
            if met := self._follow(search):
                return met
            latest, holds = self._check(search)
            if self._has_failed_unforeseen(search):
                self.exchange.is_wary, self.best = True, None
                search = self.search = self.exchange.search_from(search.trials.start.x, self.bounds)
                continue
            if self.until_met and latest.meets:
                return Outcome(latest, Status.MET, MET)
            if search.ending == Ending.INFEASIBLE:
                return Outcome(latest, Status.INFEASIBLE, _INFEASIBLE)
            if search.ending == Ending.EDGE:
                return Outcome(self.best or latest, Status.STALLED, _EDGE)
            if search.ending != Ending.CONVERGED or not latest.finite:
                return None
            if search.accuracy.is_drowned:
                return Outcome(latest, Status.STALLED, _NOISY)
            if holds:
                return Outcome(latest, Status.CONVERGED, CONVERGED, search.accuracy.stated)
            self._take(search, latest)
        return None

    def _has_failed_unforeseen(self, search: Search) -> bool:
        """Under a condition that was not being run."""
        job, x = search.job, search.centre.x
        if self.exchange.is_wary or len(self.exchange.request.conditions) == 1:
            return False
        if has_failed := search.trials.note(job.point(x)) is None:
            job.models.avoid(job.touched(x))
        return has_failed

    def _follow(self, search: Search) -> Outcome | None:
        """To the end of the search, or to a design that is enough."""
        before = None
        while not search.ending:
            if before is not search.centre.x:
                if met := self._met(search):
                    return met
                self._show(search)
                if before is not None:
                    self._add_round(search)
            before = search.centre.x
            self.exchange.step(search)
        return None

    def _met(self, search: Search) -> Outcome | None:
        centre, soft = search.centre, self.judge.aim.soft
        if not self.until_met or (soft and centre.value > 0) or search.accuracy.violation(centre):
            return None
        latest = self._check(search, lambda found: found.meets)[0]
        if latest.meets and latest.complete:
            return Outcome(latest, Status.MET, MET)
        self._take(search, latest)
        return None

    def _check(
        self, search: Search, matters: Callable[[Candidate], bool] = lambda found: True
    ) -> tuple[Candidate, bool]:
        """The centre, and whether it is as good as the search had thought."""
        exchange, centre = self.exchange, search.centre
        z, is_feasible = exchange.request.tree(centre.x), not search.accuracy.violation(centre)
        with exchange.models.answering():
            exchange.working.evaluate(z, self.evaluator.box.signs)
        latest = exchange.check(z, lambda found: matters(found._replace(feasible=True)))
        latest = latest._replace(feasible=latest.feasible or is_feasible)
        self._keep(latest)
        exchange.record(latest, centre.value, 0)
        if search.ending and latest.finite and not latest.complete:
            raise Spent
        value = centre.value + search.accuracy.stated / 2
        is_as_low = bool(self.judge.aim.soft) or self.judge.goal(latest) <= value
        return latest, exchange.holds(latest, value) and is_as_low

    def _take(self, search: Search, latest: Candidate) -> None:
        assert isinstance(search.job, DesignJob)
        self.exchange.take(latest)
        search.job.pose()
        search.resume()

    def _keep(self, latest: Candidate) -> None:
        """A design whose check was cut short may look better than it is."""
        found = filter(None, [latest, self.best])
        self.best = min(found, key=lambda own: (not own.complete, self.judge.order(own)))

    def _spent(self, start: np.ndarray) -> Outcome | None:
        """The calls that were kept back go on checking the designs that may be the best."""
        search, order = self.search, self.judge.order
        if search is None:
            return None

        def matters(found: Candidate) -> bool:
            return not (self.best and self.best.complete) or order(found) < order(self.best)

        with contextlib.suppress(Spent):
            self._check(search)
            for x in (search.trials.best.x, start):
                self._keep(self.exchange.check(self.exchange.request.tree(x), matters))
        return self.best and Outcome(self.best, Status.MAX_EVALS, SPENT)

    def _show(self, search: Search, remark: str = "") -> None:
        self.evaluator.report.state(f"{self.judge.goal_name} {search.centre.value:.7g}{remark}")

    def _add_round(self, search: Search) -> None:
        assert isinstance(search.job, DesignJob) and search.proposal
        corners = len({own for _, own in search.job.contenders.active} - {NOMINAL}) or 1
        self.exchange.effort.add_round(search.centre.value, search.proposal.point.value, 0, corners)
