"""Which points of one specification the next solve sees. Their number never changes."""

import numpy as np

from jaxflopt._design.response import Response
from jaxflopt._design.survey import Survey

_MOST_SWEPT = 1024  # points that cost nothing, since one call of a simulator gives them all


def num_peaks(variables: int, toleranced: bool) -> int:
    """An optimum rests on up to one more peak than there are variables; rivals need room too."""
    return (2 * variables + 12) * (2 if toleranced else 1)


def num_slots(peaks: int, responses: list[Response]) -> int:
    """With a simulator a further round costs far more than further points do."""
    swept = [r.asks.sum() for r in responses if r.simulated and not r.is_costly]
    return max(6 * peaks, 2 * min(max(swept, default=0), _MOST_SWEPT))


def choose(
    response: Response, survey: Survey, peaks: np.ndarray, earlier: np.ndarray, slots: int
) -> np.ndarray:
    """New ``peaks``, a coarse cover of the band, and the ``earlier`` points that matter most.

    The cover stops the response from running away between peaks. Points that have been active stay
    longest, so that a solve cannot return to a design that they ruled out.
    """
    earlier = fixed(earlier[np.lexsort((-earlier["error"], -earlier["last_active"]))])
    cover = _cover(response, survey, slots // 6)
    points = _distinct(np.concatenate([peaks, earlier[: slots // 3], cover, earlier]))
    if len(points) < slots and not response.is_costly:
        points = _distinct(np.concatenate([points, _cover(response, survey, slots // 2)]))
    if not len(points):
        points = fixed(survey.peaks)
    # Copies fill what is left: they change neither the maximum nor the optimum.
    return np.resize(points, slots)


def fixed(points: np.ndarray) -> np.ndarray:
    """``points`` with no room to climb."""
    points = points.copy()
    points["low"] = points["high"] = points["w"]
    return points


def _cover(response: Response, survey: Survey, cells: int) -> np.ndarray:
    """The worst sample in each cell of the band, for each limit, over all elements.

    Unlike an even grid, it does not land on a null, where a response in dB has no useful slope.
    """
    envelope = survey.envelope
    if response.asks.sum() > cells:
        sides = envelope.reshape(2, response.size, -1)
        worst = np.nan_to_num(sides["error"], nan=-np.inf, posinf=-np.inf).argmax(axis=1)
        envelope = np.take_along_axis(sides, worst[:, None], axis=1)[:, 0]
    heights = np.where(np.isfinite(envelope["error"]), envelope["error"], -np.inf)
    samples = response.domain.highest(heights, cells).T
    points = envelope[np.arange(len(envelope)), samples].ravel()
    return points[np.isfinite(points["error"])]


def _distinct(points: np.ndarray) -> np.ndarray:
    """The first of each set of equal points, which inherits the latest activity among them."""
    names = ("w", "low", "high", "side", "element", "corner")
    keys = np.column_stack([points[name] for name in names])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    np.maximum.at(points["last_active"], first[group.ravel()], points["last_active"].copy())
    return points[np.sort(first)]
