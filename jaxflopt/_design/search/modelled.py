"""The exchange for simulators: a search on local models takes the place of the solves.

The models only ever say where to simulate. Each design that is handed on has been surveyed on the
simulator. Where models do not suit, or get stuck, the plain exchange takes over with differences;
so it does to finish a design that has neither noise nor tolerances.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.descent import Descent
from jaxflopt._design.search.design_job import DesignJob
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.search.exchange import (
    SPENT,
    Exchange,
    Outcome,
    Relaxed,
)
from jaxflopt._design.search.pace import ROUGHEST
from jaxflopt._design.statement.request import Bounds
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.worst_case import rivals
from jaxflopt._design.worst_case.judge import Candidate, Judge
from jaxflopt._external.models.models import Models
from jaxflopt._external.session import Spent
from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.search import Search
from jaxflopt._problem.nearby import nearby
from jaxflopt._problem.status import Status

_NODE_RADIUS = 0.3  # somewhat more than a step of E12
_NODE_STEPS = 8
_DECIDED = 3.0  # doubts, between a node's value and the best design's


def exchange_for(
    judge: Judge, effort: Effort, on_round: Callable[[Candidate], None] = lambda _: None
) -> Exchange:
    return (ModelledExchange if judge.evaluator.suits_models else Exchange)(judge, effort, on_round)


class ModelledExchange(Exchange):
    def __init__(self, judge: Judge, effort: Effort, on_round: Callable[[Candidate], None]) -> None:
        super().__init__(judge, effort, on_round)
        self.models = Models(self.evaluator.session)
        self.chart: Chart | None = None  # once the models have been laid out
        self.is_wary = False  # whether every condition is run, since one has failed unforeseen

    @property
    def _reserve(self) -> int:
        """The calls that the check of a design may take, with one build to draw it by."""
        box, specs = self.evaluator.box, len(self.request.specs)
        if box.count == 1:
            return self.evaluator.calls_per_build * (len(self.request.conditions) > 1)
        corners = box.count if box.listed else 3 * specs + len(box.varied)
        return self.evaluator.calls_per_build * (corners + 1)

    def check(self, z: PyTree, matters: Callable[[Candidate], bool]) -> Candidate:
        if self.chart is None:
            return super().check(z, matters)
        with np.errstate(all="ignore"):
            return rivals.checked(self.judge, self.models, z, self.working.highest, matters)

    @property
    def _peaks_in_slots(self) -> int:
        """Few, since a further round on the models costs no call."""
        return self.evaluator.num_peaks // min(self.evaluator.box.count, 2)

    def follow(self, earlier: Exchange) -> None:
        assert isinstance(earlier, ModelledExchange)
        super().follow(earlier)
        self.models, self.chart, self.is_wary = earlier.models, earlier.chart, earlier.is_wary

    def run(
        self,
        z0: PyTree,
        bounds: Bounds | None = None,
        is_near: bool = False,
        until_met: bool = False,
        memory: np.ndarray | None = None,
    ) -> Outcome:
        self.working.follows_peaks = False
        descent = Descent(self, bounds or self.request.bounds, until_met)
        with np.errstate(all="ignore"):
            outcome = descent.finish(flat(z0), is_near)
        if outcome or not (descent.best and descent.search):
            return outcome or super().run(z0, bounds, is_near, until_met)
        try:
            return super().run(descent.best.z, bounds, True, until_met, descent.search.curvature())
        except Spent:
            return Outcome(descent.best, Status.MAX_EVALS, SPENT)

    def relax(
        self, z: np.ndarray, bounds: Bounds, memory: np.ndarray | None, cutoff: float
    ) -> Relaxed:
        """Only until it is clear on which side of the ``cutoff`` the node lies. The merit is a
        lower bound on the value of any feasible design."""
        if self.chart is None:
            return super().relax(z, bounds, memory, cutoff)
        if np.array_equal(*bounds):
            return Relaxed(z, -np.inf)
        self.working.follows_peaks = False
        with np.errstate(all="ignore"):
            search = self.search_from(z, bounds, ROUGHEST)
            search.radius = _NODE_RADIUS

            def is_decided() -> bool:
                margin = abs(search.merit - cutoff) if cutoff < np.inf else 0
                return _DECIDED * search.doubt < margin or search.steps >= _NODE_STEPS

            self.roughly(search, is_decided)
        merit, doubt = search.merit, search.doubt
        if merit - search.centre.value > _DECIDED * max(doubt, search.accuracy.value):
            return Relaxed(search.centre.x, np.inf)
        return Relaxed(search.centre.x, merit - doubt if np.isfinite(merit) else -np.inf)

    def laid_out(self, x: np.ndarray, bounds: Bounds) -> Search | None:
        """New models, and a search without tolerances from ``x``, or from a point near it if the
        simulator fails there. None if models do not suit, or the budget would not fit a plane."""
        evaluator, self.chart = self.evaluator, None
        if evaluator.session.calls_left < (len(x) + 1) * evaluator.calls_per_build + self._reserve:
            return None
        with evaluator.session.sparing(self._reserve):
            points = map(self.request.tree, itertools.chain([x], nearby(x, *bounds)))
            if not (start := next((c for c in map(self.judge.nominal, points) if c.finite), None)):
                return None
        self.working.clear()
        self.take(start)
        job, x = DesignJob(self, bounds, nominal=True), flat(start.z)
        if not job.lay_out(chart := Chart(x, bounds), x):
            return None
        self.chart = chart
        tol = self.request.options.tol if evaluator.box.count == 1 else ROUGHEST
        return Search(job, chart, x, Accuracy(job, tol and float(tol)))

    def opened(self, search: Search) -> Search:
        """A part that the bounds fix is still moved by its tolerance."""
        box, (lower, upper), x = self.evaluator.box, search.job.bounds, search.centre.x
        assert isinstance(search.job, DesignJob)
        with self.evaluator.session.sparing(self._reserve):
            search.job.is_opening = True
            search.open()
            search.job.is_opening = False
            if len(fixed := np.intersect1d(box.varied, np.flatnonzero(lower == upper))):
                self.models.simulate(search.job.touched(x, np.eye(box.size)[fixed]))
        search.refit()
        return search

    def search_from(self, x: np.ndarray, bounds: Bounds, tol: float | None = None) -> Search:
        """On the models that there are."""
        assert self.chart
        job = DesignJob(self, bounds, nominal=False)
        tol = tol or self.request.options.tol
        return Search(job, self.chart, x, Accuracy(job, tol and float(tol)))

    def step(self, search: Search, is_rough: bool = False) -> None:
        with self.evaluator.session.sparing(self._reserve):
            search.step(is_rough)

    def roughly(self, search: Search, is_enough: Callable[[], bool | None]) -> None:
        """Until the search's doubt is within its accuracy, or that ``is_enough``."""
        while not (search.ending or search.doubt <= search.accuracy.value or is_enough()):
            self.step(search, is_rough=True)
