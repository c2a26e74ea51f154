"""The noise in a function's values, from differences along a line (Moré and Wild, 2011).

A difference of high order cancels what is smooth, and keeps the noise. The points are spaced
unevenly here, since values that have been rounded to a few digits can fall in step with even ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Along = Callable[[np.ndarray], np.ndarray]

CLEAN = 1e-12  # of the values' variation: less noise than this is ordinary rounding
FIRST_SPACING = 1e-5  # third differences of a smooth function are then rounding

_PLACES = np.array([0, 1, 2.236, 3.141, 4.414, 5.303, 6.618, 7.464])
_SPARES = (np.arange(1, 17) * 2.718) % 7.464  # for those of them at which the simulator fails
_REPEAT = 1e-4  # of the spacing: as good as the same point, which a ledger would not simulate again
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


class _Line(NamedTuple):
    places: np.ndarray
    values: np.ndarray
    spacing: float

    def estimate(self, order: int) -> Estimate:
        with np.errstate(all="ignore"):
            magnitudes = np.fmax.reduce(np.abs(self.values))
            slopes = np.ptp(self.values, axis=0) / (self.spacing * self.places[-1])
            parts = (
                self.deviations(order, independent=True),
                magnitudes,
                np.fmax(magnitudes, slopes),
            )
        return Estimate(*np.nan_to_num(parts, posinf=0))

    def deviations(self, order: int, independent: bool = False) -> np.ndarray:
        """Neighbouring differences share most of their noise, so their mean is often far too low.
        ``independent`` ones do not, but keep more of what is smooth."""
        if len(self.places) <= order:
            return np.zeros_like(self.values[0])
        weights = _differences(tuple(self.places), order)
        weights = np.linalg.qr(weights.T)[0].T if independent else weights
        with np.errstate(all="ignore"):
            differences = weights @ (self.values - self.values[0])
            return np.hypot.reduce(differences, axis=0, initial=0) / len(differences) ** 0.5

    @property
    def repeats(self) -> np.ndarray:
        """The share of its steps over which each value stays the same."""
        return np.sum(np.diff(self.values, axis=0) == 0, axis=0) / max(len(self.places) - 1, 1)

    @property
    def is_too_long(self) -> np.ndarray:
        third, fourth, fifth = map(self.deviations, (3, 4, 5))
        falling = (third > _LEVEL * fourth) & (fourth > _LEVEL * fifth)
        with np.errstate(all="ignore"):
            return falling | ~(fourth <= _WILD * np.abs(self.values).max(axis=0))


def estimate(along: Along, spacing: float, eps: float) -> Estimate:
    """``along(distances)`` gives a row of values for each, in units of the variables' sizes.

    Values may differ in the spacing that suits them, so each keeps the estimate of the first that
    does. One that stays the same may be a constant, or rounded to a few digits: a far point tells.
    """
    for _ in range(_MOST_TRIES):
        line = _sampled(along, spacing, _PLACES[:_FEW])
        found, stuck, open_ = line.estimate(3), line.repeats > 0, np.isfinite(line.values[0])
        if np.any(stuck & open_):
            open_ &= ~np.all(
                line.values == _sampled(along, _WIDEST, _PLACES[:2]).values[-1], axis=0
            )
        open_ &= stuck | (found.deviations > max(CLEAN, 4 * eps) * found.variations)
        if not open_.any() and len(line.places) == _FEW:
            return found
        bends = _only_bends(along, line)[open_] if np.any(open_ & ~stuck) else stuck[:0]
        if 2 * bends.sum() <= len(bends) or spacing * _REPEAT < 1e3 * eps:
            break
        spacing /= _RESPACING
    open_ = open_ | (np.ptp(line.values, axis=0) != 0) & np.isfinite(line.values[0])
    for _ in range(_MOST_TRIES):
        line = _sampled(along, spacing, _PLACES)
        found = Estimate(*np.where(open_, line.estimate(4), found))
        too_close, too_far = open_ & (line.repeats > 0.5), open_ & line.is_too_long
        if too_far.sum() > len(open_) / 2:  # a few are more likely kinks, such as nulls
            spacing, open_ = spacing / _RESPACING, too_far
        elif too_close.any() and spacing < _WIDEST:
            spacing, open_ = min(spacing * _RESPACING, _WIDEST), too_close
        else:
            break
    return found


def _only_bends(along: Along, line: _Line) -> np.ndarray:
    """Noise shows as much in a repeat, and rounding makes that the same. If it does neither, then
    the line has met a sharp bend or a step, which is no reason to doubt the values beside it."""
    repeat = _sampled(along, _REPEAT * line.spacing, _PLACES[:2])
    with np.errstate(all="ignore"):
        change = repeat.values[-1] - repeat.values[0]
        slope = (line.values[:2][-1] - line.values[0]) / line.places[:2][-1]
        surprise = np.abs(change - slope * _REPEAT * repeat.places[-1])
    return (change != 0) & (_RESPACING * surprise < line.deviations(3))


def _sampled(along: Along, spacing: float, places: np.ndarray) -> _Line:
    """At as many places, if there are such, at which there is a result."""
    wanted, values, spares = len(places), along(spacing * places), _SPARES
    while True:
        lost = np.isnan(values) & ~np.isnan(values[0])
        is_sound = 2 * lost.sum(axis=1) < max(np.sum(~np.isnan(values[0])), 1)
        more, spares = np.split(spares, [wanted - is_sound.sum()])
        if not len(more):
            order = np.argsort(places[is_sound])
            return _Line(places[is_sound][order], values[is_sound][order], spacing)
        places, values = np.append(places, more), np.vstack([values, along(spacing * more)])


@functools.lru_cache(maxsize=64)
def _differences(places: tuple[float, ...], order: int) -> np.ndarray:
    """Divided differences, scaled so that each has the variance of one value."""
    weights = np.eye(len(places))
    for k in range(1, order + 1):
        weights = np.diff(weights, axis=0) / np.subtract(places[k:], places[:-k])[:, None]
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
