"""The worst corners of a simulated design, at the cost of few calls.

The models rank the corners. The worst are simulated, and so are their *rivals*: those that the
models put within their own error of the worst. The models are then fitted again, until no rival is
left. The design is surveyed at simulated corners alone.
"""

from collections.abc import Callable

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.worst_case.box import Box
from jaxflopt._design.worst_case.corner_search import worst_corners
from jaxflopt._design.worst_case.judge import Candidate, Judge
from jaxflopt._design.worst_case.points import Points
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.worst_case.survey import rank
from jaxflopt._external.models.models import Models
from jaxflopt._external.session import Spent

_SAFETY = 3.0  # times the largest error that the models have just shown
_TIED = 1e-3  # of the range over the corners: the models know those that hold a design that well
_BEYOND = 3  # further corners, which show how well the others are known
_MOST_BATCHES = 8
SPACING = 1e-3  # between the points of a fit: a tenth of a tight tolerance


def checked(
    judge: Judge,
    models: Models,
    z: PyTree,
    earlier: list[Points],
    matters: Callable[[Candidate], bool] = lambda _: True,
) -> Candidate:
    """A search also starts from ``earlier`` points. The check ends as soon as the design no longer
    ``matters``, or when the budget does; its result is then not ``complete``."""
    evaluator, box = judge.evaluator, judge.evaluator.box
    if box.count == 1:
        return judge.candidate(z)
    specs = [
        _Rivals(response, z, box, points[: evaluator.num_peaks], evaluator.num_peaks)
        for response, points in zip(evaluator.responses, earlier, strict=True)
    ]
    found = None
    try:
        for batch in range(_MOST_BATCHES):
            with models.answering():
                wanted = [spec.rank(_BEYOND if batch == 1 else 0, batch == 0) for spec in specs]
            if found and not any(wanted):
                break
            calls = models.noted(lambda: [spec.heights(spec.corners) for spec in specs])
            models.simulate(calls)
            for spec in specs:
                spec.compare()
            models.refit(calls, SPACING)
            found = judge.over([spec.corners for spec in specs], box.signs, z)
            if not matters(found):
                return found._replace(complete=False)
            if not found.finite:
                break
        return judge.candidate(z) if box.listed or not found else found
    except Spent:
        if found is None:
            raise
        return found._replace(complete=False)


class _Rivals:
    """Of one specification."""

    def __init__(self, response: Response, z: PyTree, box: Box, earlier: Points, kept: int) -> None:
        self._response, self._z, self._box = response, z, box
        self._earlier, self._kept = earlier, kept
        self.corners = np.zeros(0, int)  # that have been simulated, or are about to be
        self._predicted, self._error = np.zeros(0), 0.0  # for the last of them

    def heights(self, corners: np.ndarray) -> np.ndarray:
        values = self._response.scan(self._z, self._box.signs(corners))
        return rank(self._response.violations(values)).max(axis=(1, 2))

    def rank(self, beyond: int, is_first: bool) -> bool:
        """On the models. Takes in new corners, and says whether there are any."""
        corners, most = self._contenders(), len(self._box.varied) + 1
        order = np.argsort(-(heights := self.heights(corners)), kind="stable")
        corners, heights = corners[order], heights[order]
        band = max(_SAFETY * self._error, _TIED * np.ptp(heights))
        rivals = corners[: 1 if is_first else max(np.sum(heights > heights[0] - band), 1) + beyond]
        new = np.flatnonzero(~np.isin(rivals, self.corners))[:most]
        self.corners, self._predicted = np.append(self.corners, corners[new]), heights[new]
        return bool(len(new))

    def compare(self) -> None:
        """The new corners with their predictions."""
        if count := len(self._predicted):
            misses = np.abs(self.heights(self.corners[-count:]) - self._predicted)
            self._error = float(np.max(misses[np.isfinite(misses)], initial=self._error))

    def _contenders(self) -> np.ndarray:
        """A search finds local maxima. Where a part hardly matters, their neighbours are rivals."""
        box = self._box
        if box.listed:
            return np.arange(box.count)
        peaks = worst_corners(self._response, self._z, box, self._earlier, self._kept)
        turns = 1 - 2 * np.vstack([np.zeros(box.size), np.eye(box.size)[box.varied]])
        signs = box.signs(peaks[: len(turns)])[:, None] * turns
        return np.unique(box.numbers(signs.reshape(-1, box.size)))
