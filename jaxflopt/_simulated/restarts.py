"""The search of a whole box, by descents from one start after another. It seeks the least worst
row, or a point that meets its limits. A row meets its limit if it is not positive.

A descent that is settling far from the limits gives way long before it has converged. All the runs
stay in the models, so each descent informs those that follow.
"""

from collections.abc import Iterator

import numpy as np

from jaxflopt._problem.ranges import Ranges
from jaxflopt._simulated.descent import descend
from jaxflopt._simulated.guide import Guide, Softened
from jaxflopt._simulated.scaling import Scaling
from jaxflopt._simulated.trust_region.state import INITIAL_RADIUS

MOST_DESCENTS = 10  # of a search with no budget; they come to some 30 runs for each variable
NO_MODELS = (
    "this function cannot be explored. If it is a formula, write it with jax.numpy in place of "
    "NumPy or math. If it is a simulator, one run must give all its frequencies; and it must have "
    "at most 50 free parts, no jacobian, and no other simulator that it feeds. The method must be "
    "the default. Otherwise give a start x0, and try several with starts=, --starts or multistart"
)

# A factor of 7 in a part, or half of a usual range. Models over so much of the box see its trends
# and not its jumps. On amplifiers, a radius of 0.5 took nearly twice the runs; 3 did no better.
_RADIUS = 2.0
_NEAR = 0.1  # a worst violation so small may be only the price of the sum's gains on the others
_SAMPLES = 12  # from which a start is chosen: they cost less than most descents' initial points
_REDRAWN = 0.3  # of the variables, which leaves most of what is good in the best point
_MIDDLE = 0.6  # of each range, for the first new start: few designs work at many bounds


class Restarts:
    def __init__(self, worst: Guide, total: Softened | None, seed: list[int]) -> None:
        """With a ``total`` of the violations it goes by that, and ends once the limits are met."""
        self._worst, self._sum, self._guide = worst, total, total or worst
        self._ranges, self._random = Ranges.of(*worst.bounds), np.random.default_rng(seed)
        self.best: np.ndarray | None = None
        self.order: tuple[float, ...] = (np.inf,)  # of that point; see ``Guide.order``
        self.descents = 0  # that have begun
        self.ends: list[np.ndarray] = []  # of those that have ended

    @property
    def is_met(self) -> bool:
        return self.order <= (0, 0, 0)

    def run(self, starts: list[np.ndarray], most_descents: float) -> Iterator[None]:
        """From those ``starts`` first. It yields after each iteration."""
        while self.descents < max(most_descents, len(starts)):
            x = self._best_of(starts[self.descents : self.descents + 1] or self._samples())
            self.descents += 1
            for last in self._down_from(x):
                self._offer(last)
                yield
                if self._sum and self.is_met:
                    return
            self.ends.append(last)

    def _down_from(self, x: np.ndarray) -> Iterator[np.ndarray]:
        yield x
        if self._guide.can_lead_from(x):
            yield from self._on_sum(self._sum, x) if self._sum else _descent(self._worst, x)

    def _on_sum(self, total: Softened, x: np.ndarray) -> Iterator[np.ndarray]:
        """Where the sum settles, it goes on with more weight on the limits that are still missed,
        which takes no new initial points. Near the limits, it goes by the worst row."""
        last = x
        for is_again in (False, True):
            if is_again and not total.missing(last):
                total.stress(last)
            descent = _descent(total, last, has_models=is_again)
            for last in descent:
                yield last
        total.stress(None)
        missing, _, worst = self._worst.order(last)
        if not missing and worst < _NEAR:
            yield from _descent(self._worst, last, INITIAL_RADIUS, has_models=True)

    def _offer(self, x: np.ndarray) -> None:
        if (order := self._worst.order(x)) < self.order:
            self.best, self.order = x, order

    def _best_of(self, points: list[np.ndarray]) -> np.ndarray:
        self._guide.simulate(points)
        for x in points:
            self._offer(x)
        return min(points, key=self._guide.order)

    def _samples(self) -> list[np.ndarray]:
        """In turn, the best point with some of its variables drawn again, and new points."""
        assert self.best is not None
        shape = (_SAMPLES, len(self.best))
        shares = self._random.random(shape)
        if self.descents % 2:
            is_drawn = self._random.random(shape) < _REDRAWN
            is_drawn[np.arange(_SAMPLES), self._random.integers(shape[1], size=_SAMPLES)] = True
            points = np.where(is_drawn, self._ranges.point(shares), self.best)
        else:
            points = self._ranges.point(
                0.5 + (shares - 0.5) * (_MIDDLE if self.descents == 2 else 1)
            )
        return list(self._guide.rounded(points.astype(self.best.dtype)))


def _descent(
    guide: Guide, x: np.ndarray, radius: float = _RADIUS, has_models: bool = False
) -> Iterator[np.ndarray]:
    return descend(guide, x, radius, has_models, scaled=Scaling.of_box)
