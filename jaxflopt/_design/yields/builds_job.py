"""The smoothed yield as a job for a search on models."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.yields import smoothed
from jaxflopt._external.models.models import Calls, Models
from jaxflopt._methods.rough.seen import Point
from jaxflopt._methods.trust_region.chart import Bounds, Chart
from jaxflopt._methods.trust_region.job import Job
from jaxflopt._methods.trust_region.search import FIRST_RADIUS
from jaxflopt._problem.problem import Linear

_SAMPLED = (64, 1024)  # builds on the models: at least, and at most
_MOST_SLOPES = 2**21  # of all those, which take about a tenth of a second


class BuildsJob(Job):
    """Thousands of builds are counted on the models. Each centre that is tried has a few builds of
    its own simulated, so the models come to know the whole tolerance box."""

    is_partial = is_sampled = True

    def __init__(self, evaluator: Evaluator, x: np.ndarray, signs: np.ndarray) -> None:
        self.evaluator, self._signs = evaluator, signs
        self.models, self.spacing = Models(evaluator.session), 0.0
        self.chart, self._tilt = Chart(x, self.bounds), np.zeros(len(x))
        self._batches: dict[bytes, int] = {}  # of the signs, by centre

    @classmethod
    def of(cls, evaluator: Evaluator, centre: PyTree, signs: np.ndarray) -> "BuildsJob | None":
        """With its first models, if they suit."""
        x = flat(centre)
        job = cls(evaluator, x, signs)
        if not job.lay_out(job.chart, x):
            return None
        moves = np.diag(job.chart.inwards(x, np.full(len(x), FIRST_RADIUS), job.bounds))
        axes = [job.touched(job.chart.moved(x, move, job.bounds)) for move in moves]
        job.models.simulate(
            [call for calls in (job.touched(x), job.calls(x), *axes) for call in calls]
        )
        job.models.excuse(job.touched(x))
        with np.errstate(all="ignore"):
            job.refit([x], 0)
        return job

    def pose(self, effort: Effort, x: PyTree, share: float, is_near: bool) -> None:
        """See ``smoothed.loss``."""
        responses, bounds = self.evaluator.responses, self.evaluator.request.given_bounds
        sampled = int(np.clip(_MOST_SLOPES // max(self.models.slopes_per_call, 1), *_SAMPLED))
        signs, sampled = self._signs[: 8 * sampled], sampled if is_near else sampled // 4
        with self.models.answering():
            loss = smoothed.loss(responses, x, signs, share, sampled, is_near)
        setup = effort.posed("minimize", loss, x, bounds).setup
        self.problem, self.run = setup.flatten()[0], setup.run_part

    @contextlib.contextmanager
    def tilted(self, slopes: np.ndarray) -> Iterator[None]:
        """Within it, a plane with those slopes in the chart is added to the loss."""
        self._tilt = slopes
        try:
            yield
        finally:
            self._tilt = 0 * slopes

    def point(self, x: np.ndarray) -> Point:
        point = super().point(x)
        return point._replace(rows=point.rows + self._tilt @ self.chart.u(x))

    def linearise(self, x: np.ndarray, width: Numeric = None) -> tuple[Linear, Linear]:
        (values, slopes), constraints = super().linearise(x, width)
        tilt, chart = self._tilt, self.chart
        return Linear(values + tilt @ chart.u(x), slopes + tilt / chart.slopes(x)), constraints

    @property
    def centres(self) -> int:
        """That have had builds of their own."""
        return len(self._batches)

    def spread(self, x: np.ndarray) -> float:
        """The usual distance of a build from its centre, in the chart."""
        widths = self.evaluator.request.widths
        ends = np.abs(x) * widths.relative + (0 if widths.absolute is None else widths.absolute)
        moves = self._signs * ends / self.chart.slopes(x)
        return float(np.sqrt(np.mean(np.sum(moves**2, axis=1))))

    @property
    def bounds(self) -> Bounds:
        return self.evaluator.request.bounds

    def touched(self, x: np.ndarray, signs: np.ndarray | None = None) -> Calls:
        return self.evaluator.calls(self.evaluator.request.tree(x), signs)

    def calls(self, x: np.ndarray) -> Calls:
        """One more than a plane needs."""
        count, batch = len(x) + 2, self._batches.setdefault(x.tobytes(), len(self._batches))
        return self.touched(
            x, self._signs.take(range(-count * (batch + 1), -count * batch), 0, mode="wrap")
        )
