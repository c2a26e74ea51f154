"""Which points of one specification the next solve sees. Their number never changes."""

import numpy as np

from jaxflopt._design.survey import Survey


def num_peaks(variables: int, toleranced: bool) -> int:
    """An optimum rests on up to one more peak than there are variables; rivals need room too."""
    return (2 * variables + 12) * (2 if toleranced else 1)


def num_slots(variables: int, toleranced: bool) -> int:
    return 6 * num_peaks(variables, toleranced)


def choose(survey: Survey, peaks: np.ndarray, earlier: np.ndarray, slots: int) -> np.ndarray:
    """New ``peaks``, a coarse cover of the band, and the ``earlier`` points that matter most.

    The cover stops the response from running away between peaks. Points that have been active stay
    longest, so that a solve cannot return to a design that they ruled out.
    """
    earlier = fixed(earlier[np.lexsort((-earlier["error"], -earlier["last_active"]))])
    cover = _cover(survey.envelope, slots // 6)
    points = _distinct(np.concatenate([peaks, earlier[: slots // 3], cover, earlier]))
    if len(points) < slots:
        points = _distinct(np.concatenate([points, _cover(survey.envelope, slots // 2)]))
    if not len(points):
        points = fixed(survey.peaks)
    # Copies fill what is left: they change neither the maximum nor the optimum.
    return np.resize(points, slots)


def fixed(points: np.ndarray) -> np.ndarray:
    """``points`` with no room to climb."""
    points = points.copy()
    points["low"] = points["high"] = points["w"]
    return points


def _cover(envelope: np.ndarray, cells: int) -> np.ndarray:
    """The worst sample in each cell of the band, for each limit.

    Unlike an even grid, it does not land on a null, where a response in dB has no useful slope.
    """
    heights = np.where(np.isfinite(envelope["error"]), envelope["error"], -np.inf)
    parts = np.array_split(np.arange(heights.shape[1]), min(cells, heights.shape[1]))
    samples = np.array([part[heights[:, part].argmax(axis=1)] for part in parts])
    points = envelope[np.arange(2), samples].ravel()
    return points[np.isfinite(points["error"])]


def _distinct(points: np.ndarray) -> np.ndarray:
    """The first of each set of equal points, which inherits the latest activity among them."""
    keys = np.column_stack([points[name] for name in ("w", "low", "high", "side", "corner")])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    np.maximum.at(points["last_active"], first[group.ravel()], points["last_active"].copy())
    return points[np.sort(first)]
