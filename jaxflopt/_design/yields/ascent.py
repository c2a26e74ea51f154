"""One stage of a yield's search on models.

Along a valley that leaves the nominal response as it is, the yield can change too slowly for the
models to show its slope, and yet be points higher at the far end. So the search also makes
*excursions*: the loss is tilted by several times what the models can tell, which carries the centre
along any such valley, and hardly moves it otherwise.
"""

from collections.abc import Iterator

import numpy as np

from jaxflopt._design.yields.builds_job import BuildsJob
from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.search import Search

JITTER = 1e-3  # of the loss, from one fit of the models to the next

_TOL = 1e-4  # of the loss: far below the error of the samples
_SETTLED = 2  # steps in a row that must be within that, since fresh builds can agree by chance
_STRIDE = 3.0  # spreads of the builds, since a shorter step tells the models nothing new
_TILT = 10 * JITTER  # as a variable moves by its size
_MOST_CENTRES = 18  # for each variable and one more, after which no excursion begins
_PAIRS = 3  # of excursions, each to both sides


def steps(job: BuildsJob, x: np.ndarray, stride: float = 0) -> Iterator[Search]:
    """Until the models foretell them, or they bring nothing."""
    search, merits, settled = Search(job, job.chart, x, Accuracy(job, _TOL)), list[float](), 0
    while settled < _SETTLED and not (search.ending or _has_stalled(merits, len(x) + 1)):
        search.radius = max(search.radius, stride * job.spread(search.centre.x))
        with np.errstate(all="ignore"):
            search.step(is_rough=True)
        merits.append(search.merit)
        settled = settled + 1 if search.doubt <= _TOL else 0
        yield search


def with_excursions(job: BuildsJob, x: np.ndarray) -> Iterator[Search]:
    """It shows only searches that have no tilt, and the best of them last."""
    for home in steps(job, x):
        yield home
    tilts = _TILT * np.array([np.random.RandomState(k).normal(size=len(x)) for k in range(_PAIRS)])
    misses = 0  # in a row, of any valley
    for tilt in (side * tilt for tilt in tilts for side in (1, -1)):
        if misses == 2 or job.centres > _MOST_CENTRES * (len(x) + 1):
            break
        with job.tilted(tilt):
            *_, away = steps(job, home.centre.x, _STRIDE)
        distance = np.linalg.norm(job.chart.u(away.centre.x) - job.chart.u(home.centre.x))
        misses = misses + 1 if distance < _STRIDE * job.spread(home.centre.x) else 0
        if not misses:
            *_, away = steps(job, away.centre.x)
            if away.merit < home.merit - JITTER:
                yield (home := away)
    home.refit()


def _has_stalled(merits: list[float], patience: int) -> bool:
    """Medians, since now and then the models flatter a centre."""
    if len(merits) < max(patience, 3):
        return False
    earlier, _, later = np.array_split(merits[-max(patience, 3) :], 3)
    return bool(np.median(earlier) - np.median(later) < JITTER)
