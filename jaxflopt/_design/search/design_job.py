"""A design's working set as a job for a search on models."""

from typing import TYPE_CHECKING

import numpy as np

from jaxflopt._design.search.contenders import NOMINAL, Builds, Contenders, Kind
from jaxflopt._design.statement.request import Bounds
from jaxflopt._external.models.models import Calls, distinct
from jaxflopt._methods.trust_region.job import Job

if TYPE_CHECKING:
    from jaxflopt._design.search.modelled import ModelledExchange


class DesignJob(Job):
    """Each proposal is surveyed on the models, and peaks that the working set missed are taken in.
    Only the corners and conditions that contend for the worst are simulated."""

    def __init__(self, exchange: "ModelledExchange", bounds: Bounds, nominal: bool) -> None:
        """If it is ``nominal``, the tolerances are left out."""
        self.exchange, self.evaluator, self._bounds = exchange, exchange.evaluator, bounds
        box, self.contenders = self.evaluator.box, Contenders()
        self._has_corners = box.count > 1 and not nominal
        self._has_conditions = len(exchange.request.conditions) > 1
        self.is_partial = self._has_corners or self._has_conditions
        self._signs = box.signs if self._has_corners else box.centre
        self.is_opening = False  # while every condition needs points for its first plane
        self.pose()
        super().__init__(self.problem, self.run, exchange.models)

    def pose(self) -> None:
        """On the working set as it is now."""
        exchange, soft = self.exchange, len(self.exchange.judge.aim.soft)
        (_, setup), self._order = exchange.posed(exchange.request.z0, self._bounds, self._signs)
        self.problem, self.run = setup.flatten()[0], setup.run_part
        corners = np.array([exchange.working.points[place].corner for place in self._order]).T
        cases = np.broadcast_to(self._order, corners.shape)
        table = (cases % len(exchange.request.conditions), corners * self._has_corners, cases)
        kinds = [
            Kind(*(own[:, part].ravel() for own in table))
            for part in (slice(soft), slice(soft, None))
        ]
        if not soft:
            each = np.arange(self.problem.num_objectives)
            kinds[0] = Kind(each, np.full_like(each, NOMINAL), each)
        self.contenders.kinds = kinds

    def touched(self, x: np.ndarray, signs: np.ndarray | None = None) -> Calls:
        return self.evaluator.calls(self.exchange.request.tree(x), signs)

    def heeded(self, x: np.ndarray) -> Calls:
        conditions = sorted({condition for condition, _ in self.contenders.active})
        z = self.exchange.request.tree(x)
        calls = [call for own in conditions for call in self.evaluator.calls(z, None, own)]
        return distinct(calls) or self.touched(x)

    def calls(self, x: np.ndarray) -> Calls:
        if self.is_opening or not self.is_partial:
            return self.touched(x)
        z, calls = self.exchange.request.tree(x), []
        for condition, corners in self._builds(x).items():
            signs = self._signs(np.array([own for own in corners if own != NOMINAL], int))
            calls += self.evaluator.calls(z, signs, condition)
        return self.models.spaced(calls, self.spacing)

    def _builds(self, x: np.ndarray) -> Builds:
        return self.contenders.at(self.point(x)[2:], self.exchange.is_wary)

    def simulate(self, points: list[np.ndarray]) -> list[Calls]:
        is_lazy = self._has_conditions and not self.is_opening
        builds = [self._builds(x) for x in points if is_lazy]
        calls = super().simulate(points)
        for x, own in zip(points, builds, strict=False):
            self.contenders.note_run(self.point(x)[2:], own)
        return calls

    def revise(self, x: np.ndarray, multipliers: tuple[np.ndarray, ...], slack: float) -> bool:
        exchange, working = self.exchange, self.exchange.working
        slots, counts = len(working.points[0]), map(len, exchange.judge.aim)
        pairs = zip(multipliers, counts, strict=True)
        weights = np.vstack([own[: slots * n].reshape(slots, n).T for own, n in pairs])
        working.note_active(dict(zip(self._order, weights, strict=True)))
        self.contenders.note_multipliers(multipliers)
        if slack == np.inf or (working.is_whole and not self._has_corners):
            return False
        z, judge = exchange.request.tree(x), exchange.judge
        with self.models.answering():
            working.evaluate(z, self._signs)
            found = judge.candidate(z, working.highest) if self._has_corners else judge.nominal(z)
            if not found.finite or exchange.holds(found, self.point(x).value + slack):
                return False
        exchange.take(found)
        self.pose()
        return True
