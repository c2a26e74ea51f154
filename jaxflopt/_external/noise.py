"""The noise in a function's values, from differences along a line (Moré and Wild, 2011).

A difference of high order cancels what is smooth, and keeps the noise. The points are spaced
unevenly here, since values that have been rounded to a few digits can fall in step with even ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CLEAN = 1e-12  # of the values' variation: less noise than this is ordinary rounding
FIRST_SPACING = 1e-5  # third differences of a smooth function are then rounding

_PLACES = np.array([0, 1, 2.236, 3.141, 4.414, 5.303, 6.618, 7.464])
_FEW = 4  # of them, which are enough to show that there is no noise
_MOST_TRIES = 4
_RESPACING = 100.0  # Moré and Wild's
_LEVEL = 4.0  # and their ratio, within which the differences of two orders agree
_WILD = 0.03  # of the values: no simulator is as noisy, so the points must be too far apart
_WIDEST = 0.02  # spacing, of the variables' sizes


class Estimate(NamedTuple):
    deviations: np.ndarray  # by value; 0 for one that never changed
    magnitudes: np.ndarray  # the largest of each along its line
    variations: np.ndarray  # over the variables' sizes, or else that magnitude


def estimate(along: Callable[[np.ndarray], np.ndarray], spacing: float, eps: float) -> Estimate:
    """``along(distances)`` gives a row of values for each, in units of the variables' sizes.

    Values may differ in the spacing that suits them, so each keeps the estimate of the first that
    does. One that stays the same may be a constant, or rounded to a few digits: a far point tells.
    """
    values = along(spacing * _PLACES[:_FEW])
    found, stuck = _of_line(values, spacing, 3), np.any(np.diff(values, axis=0) == 0, axis=0)
    open_ = np.isfinite(values[0])
    if np.any(stuck & open_):
        open_ &= ~(np.all(values == along(np.array([_WIDEST]))[0], axis=0))
    clean = ~stuck & (found.deviations <= max(CLEAN, 4 * eps) * found.variations)
    if np.all(clean | ~open_) and np.isfinite(values[:, open_]).all():
        return found
    for _ in range(_MOST_TRIES):
        values = along(spacing * _PLACES)
        found = Estimate(*np.where(open_, _of_line(values, spacing, 4), found))
        too_close, too_far = (open_ & flags for flags in _misfits(values))
        if too_far.sum() > len(open_) / 2:  # a few are more likely kinks, such as nulls
            spacing, open_ = spacing / _RESPACING, too_far
        elif too_close.any() and spacing < _WIDEST:
            spacing, open_ = min(spacing * _RESPACING, _WIDEST), too_close
        else:
            break
    return found


def _of_line(values: np.ndarray, spacing: float, order: int) -> Estimate:
    with np.errstate(all="ignore"):
        magnitudes = np.fmax.reduce(np.abs(values))
        slopes = np.ptp(values, axis=0) / (spacing * _PLACES[len(values) - 1])
        parts = (_deviations(values, order), magnitudes, np.fmax(magnitudes, slopes))
    return Estimate(*np.nan_to_num(parts, posinf=0))


def _misfits(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values for which the points are too close, and those for which they are too far apart."""
    third, fourth, fifth = (_deviations(values, order) for order in (3, 4, 5))
    falling = (third > _LEVEL * fourth) & (fourth > _LEVEL * fifth)
    with np.errstate(all="ignore"):
        tame = fourth <= _WILD * np.abs(values).max(axis=0)
        return np.mean(np.diff(values, axis=0) == 0, axis=0) > 0.5, falling | ~tame


def _deviations(values: np.ndarray, order: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        differences = _differences(len(values), order) @ (values - values[0])
        return np.hypot.reduce(differences, axis=0, initial=0) / len(differences) ** 0.5


@functools.cache
def _differences(count: int, order: int) -> np.ndarray:
    """Divided differences, scaled so that each has the variance of one value."""
    weights = np.eye(count)
    for k in range(1, order + 1):
        weights = np.diff(weights, axis=0) / (_PLACES[k:count] - _PLACES[: count - k])[:, None]
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
