"""The working set of an exchange, as a job for a search on models."""

import numpy as np

from jaxflopt._design.search.exchange import Exchange
from jaxflopt._design.statement.request import Bounds
from jaxflopt._external.models.models import Calls, Models
from jaxflopt._methods.trust_region.job import Job


class DesignJob(Job):
    """Each proposal is surveyed on the models, and peaks that the working set missed are taken in.
    Only the corners that hold a proposal are simulated."""

    def __init__(self, exchange: Exchange, models: Models, bounds: Bounds, nominal: bool) -> None:
        """If it is ``nominal``, the tolerances are left out."""
        self.exchange, self.evaluator, self._bounds = exchange, exchange.evaluator, bounds
        box = self.evaluator.box
        self.is_partial = box.count > 1 and not nominal
        self._signs = box.signs if self.is_partial else box.centre
        self.active: list[int] = []  # the corners that had multipliers in the last proposal
        self.pose()
        super().__init__(self.problem, self.run, models)

    def pose(self) -> None:
        """On the working set as it is now."""
        exchange = self.exchange
        (_, setup), self._order = exchange.posed(exchange.request.z0, self._bounds, self._signs)
        self.problem, self.run = setup.flatten()[0], setup.run_part
        self._corners = np.array([exchange.working.points[place].corner for place in self._order])

    def _by_spec(self, rows: np.ndarray, constraints: np.ndarray) -> np.ndarray:
        """Numbers for the rows of the problem, laid out as its corners are."""
        slots, counts = self._corners.shape[1], map(len, self.exchange.judge.aim)
        pairs = zip((rows, constraints), counts, strict=True)
        return np.vstack([own[: slots * count].reshape(slots, count).T for own, count in pairs])

    def touched(self, x: np.ndarray, signs: np.ndarray | None = None) -> Calls:
        return self.evaluator.calls(self.exchange.request.tree(x), signs)

    def calls(self, x: np.ndarray) -> Calls:
        if not self.is_partial:
            return self.touched(x)
        heights, soft = self._by_spec(*self.point(x)[2:]), len(self.exchange.judge.aim.soft)
        kinds = [kind for kind in (slice(soft), slice(soft, None)) if heights[kind].size]
        worst = [self._corners[kind].flat[heights[kind].argmax()] for kind in kinds]
        signs = self._signs(np.array([*dict.fromkeys(worst + self.active)]))
        return self.models.spaced(self.touched(x, signs), self.spacing)

    def revise(self, x: np.ndarray, multipliers: tuple[np.ndarray, ...], slack: float) -> bool:
        exchange, working = self.exchange, self.exchange.working
        weights = self._by_spec(*multipliers)
        working.note_active(dict(zip(self._order, weights, strict=True)))
        self.active = self._corners[weights > 0].tolist()
        if slack == np.inf or (working.is_whole and not self.is_partial):
            return False
        z, judge = exchange.request.tree(x), exchange.judge
        with self.models.answering():
            working.evaluate(z, self._signs)
            found = judge.candidate(z, working.highest) if self.is_partial else judge.nominal(z)
            if not found.finite or exchange.holds(found, self.point(x).value + slack):
                return False
        exchange.take(found)
        self.pose()
        return True
