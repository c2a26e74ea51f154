"""The noise in a function's values, from differences along a line (Moré and Wild, 2011).

A difference of high order cancels what is smooth, and keeps the noise. The points are spaced
unevenly here, since values that have been rounded to a few digits can fall in step with even ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CLEAN = 1e-12  # of the values' variation: less noise than this is ordinary rounding

_PLACES = np.array([0, 1, 2.236, 3.141, 4.414, 5.303, 6.618, 7.464])
_FEW = 4  # of them, which are enough to show that there is no noise
_MOST_TRIES = 4
_RESPACING = 100.0  # Moré and Wild's
_LEVEL = 4.0  # and their ratio, within which the differences of two orders agree
_WILD = 0.03  # of the values: no simulator is as noisy, so the points must be too far apart
_WIDEST = 0.02  # spacing, of the variables' sizes

REACH = _PLACES[-1]


class Estimate(NamedTuple):
    deviations: np.ndarray  # by value; 0 for one that never changed
    variations: np.ndarray  # of each over the variables' sizes, or else its magnitude


def estimate(along: Callable[[np.ndarray], np.ndarray], spacing: float, eps: float) -> Estimate:
    """``along(distances)`` gives a row of values for each, in units of the variables' sizes."""
    for attempt in range(_MOST_TRIES):
        values = along(spacing * _PLACES[:_FEW])
        with np.errstate(all="ignore"):
            variations = np.fmax(np.abs(values[0]), np.ptp(values, axis=0) / spacing / _PLACES[3])
            quick = _deviations(values, 3)
            clean = np.nan_to_num(quick) <= max(CLEAN, 4 * eps) * np.nan_to_num(variations)
            varied = np.all(np.diff(values, axis=0) != 0, axis=0) & np.isfinite(quick)
        if attempt == 0 and varied.any() and clean.all():
            return Estimate(np.nan_to_num(quick), np.nan_to_num(variations))
        values = along(spacing * _PLACES)
        factor = _respacing(values)
        if factor == 1 or (factor > 1 and spacing >= _WIDEST):
            break
        spacing = min(spacing * factor, _WIDEST)
    return Estimate(np.nan_to_num(_deviations(values, 4)), np.nan_to_num(variations))


def _respacing(values: np.ndarray) -> float:
    """By most of the values that change at all."""
    started, finite = np.isfinite(values[0]), np.isfinite(values).all(axis=0)
    if finite.sum() < started.sum() / 2:
        return 1 / _RESPACING
    values = values[:, finite]
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size or np.mean(np.diff(values, axis=0) == 0) > 0.5:
        return _RESPACING
    third, fourth, fifth = (_deviations(values, order) for order in (3, 4, 5))
    falling = (third > _LEVEL * fourth) & (fourth > _LEVEL * fifth)
    wild = fourth > _WILD * np.abs(values).max(axis=0)
    return 1 / _RESPACING if np.mean(falling | wild) > 0.5 else 1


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
