"""Finding every peak of a specification's violation, a chunk of corners at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import Leaf, PyTree
from jaxflopt._design.worst_case.points import Points, joined
from jaxflopt._design.worst_case.response import Response

Deviates = Callable[[np.ndarray], np.ndarray]  # of some corners, by their numbers

_SCATTER = 32  # points, from a thousandth of the variables' sizes away to a thousand times
_ROUNDING = 16.0  # in units of the last place


class Survey(NamedTuple):
    """One specification at one design, over some corners."""

    peaks: Points  # the highest, in falling order with NaN first
    envelope: np.ndarray  # the violation at the worst corner, by channel and sample
    worst_corner: np.ndarray  # the number of that
    least: np.ndarray  # response, by element and sample
    greatest: np.ndarray
    corners: int

    @property
    def value(self) -> float:
        return float(self.peaks.error[0])

    @property
    def spread(self) -> float:
        """The typical depth of the violation below its maximum, which nulls must not inflate."""
        errors = self.envelope[np.isfinite(self.envelope)]
        return float(errors.max() - np.median(errors)) if errors.size else 0.0


def rank(errors: np.ndarray) -> np.ndarray:
    """NaN is worse than any number."""
    return np.where(np.isnan(errors), np.inf, errors)


def survey(
    response: Response, z: PyTree, corners: np.ndarray, deviates: Deviates, kept: int
) -> Survey:
    """A sharp peak may look low on the grid. So every local maximum of the worst case is polished,
    and so are those of single corners that could be among the ``kept`` highest."""
    envelope = np.full(response.asks.shape, -np.inf)
    worst_corner = np.full(envelope.shape, corners[0])
    least, greatest = np.full((2, response.size, len(response.domain.grid)), np.nan)
    peaks, hopes = response.points(), np.zeros(0)
    for first in range(0, len(corners), response.chunk):
        chunk = corners[first : first + response.chunk]
        values = response.scan(z, deviates(chunk))
        least = np.fmin(least, np.fmin.reduce(values))
        greatest = np.fmax(greatest, np.fmax.reduce(values))
        heights = rank(response.violations(values))
        higher = heights.max(axis=0) > envelope
        envelope = np.maximum(envelope, heights.max(axis=0))
        worst_corner[higher] = chunk[heights[:, higher].argmax(axis=0)]
        found, predicted = _maxima(response, chunk, heights, values)
        peaks, hopes = joined(peaks, found), np.concatenate([hopes, predicted])
        channels = peaks.element + response.size * (peaks.side < 0)
        wanted = peaks.corner == worst_corner[channels, peaks.sample]
        wanted[np.argsort(-hopes, kind="stable")[:kept]] = True
        peaks, hopes = peaks[wanted], hopes[wanted]
    if not len(peaks):  # the violation is -inf throughout
        channel, sample = np.nonzero(response.asks)
        peaks = response.points(channel[:1], sample[:1], corners[0])
        peaks = peaks.replace(response=-peaks.side * np.inf)
    elif response.domain.is_continuous and response.domain.hides_peaks:
        peaks = _polished(response, z, peaks, deviates(peaks.corner))
    return Survey(_falling(peaks)[:kept], envelope, worst_corner, least, greatest, len(corners))


def _falling(peaks: Points) -> Points:
    return peaks[np.argsort(-rank(peaks.error), kind="stable")]


def _maxima(
    response: Response, corners: np.ndarray, heights: np.ndarray, values: np.ndarray
) -> tuple[Points, np.ndarray]:
    """The local maxima on the grid, and the height that each could reach between samples."""
    asking, domain = np.flatnonzero(response.asks.any(axis=1)), response.domain
    is_peak, drop = domain.maxima(heights[:, asking])
    corner, channel, sample = np.nonzero(is_peak)
    channel = asking[channel]
    peaks = response.points(channel, sample, corners[corner], heights[corner, channel, sample])
    peaks = peaks.replace(response=values[corner, peaks.element, sample].astype(float))
    if domain.is_continuous and len(domain.shape) == 1:
        # A peak's bracket is the ground on which to follow it as the design moves.
        neighbours = (corner[1:] == corner[:-1]) & (channel[1:] == channel[:-1])
        low, high = (np.full_like(peaks.w, end) for end in domain.grid[[0, -1]])
        low[1:][neighbours] = high[:-1][neighbours] = (peaks.w[1:] + peaks.w[:-1])[neighbours] / 2
        peaks = peaks.replace(low=low, high=high)
    return peaks, peaks.error + np.nan_to_num(drop[is_peak], posinf=0) * domain.is_continuous


def _polished(response: Response, z: PyTree, peaks: Points, deviates: np.ndarray) -> Points:
    low, high = response.domain.neighbours(peaks.sample)
    tops = response.tops(z, peaks.places(deviates)._replace(low=low, high=high))
    peaks = peaks.replace(w=tops.astype(float))
    terms = response.at(z, peaks.places(deviates))
    with np.errstate(invalid="ignore"):
        errors = terms.violation(np).astype(float)
    peaks = peaks.replace(error=errors, response=terms.response.astype(float))
    if len(response.domain.shape) == 1:
        return peaks
    # Along a ridge, several samples lead to one top.
    peaks = _falling(peaks.fixed())
    cells = map(np.searchsorted, response.domain.axes, peaks.w.T)
    keys = np.column_stack([*cells, peaks.side, peaks.element, peaks.corner])
    return peaks[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def never_finite(response: Response, z: PyTree) -> np.ndarray:
    """The samples at which the violation is NaN or +inf for each of a wide scatter of designs.
    A simulator is asked about the design itself only, since the rest may break its bounds."""
    random, centre = np.random.default_rng(0), response.violation.variation.nominal()
    failing = np.ones(len(response.domain.grid), bool)
    for reach in [0.0] if response.simulated else np.geomspace(1e-3, 1e3, _SCATTER):

        def moved(leaf: Leaf, reach: float = reach) -> Leaf:
            change = reach * random.uniform(-1, 1, leaf.shape) * np.where(leaf != 0, leaf, 1)
            return (leaf + change).astype(leaf.dtype)

        errors = response.violations(response.scan(jax.tree.map(moved, z), centre))[0]
        failing &= (rank(errors) == np.inf).any(axis=0)
    return failing


def magnitude(response: Response, peaks: Points) -> float:
    """Of the weighted response at the first peak."""
    weight = response.profiles[2][peaks.element[0], peaks.sample[0]]
    return float(np.nan_to_num(weight * abs(peaks.response[0]), posinf=0))


def rounding(response: Response, z: PyTree, peak: Points, deviates: np.ndarray) -> float:
    """How much of the violation at a peak rounding could explain.

    Terms that cancel inside the response show only in how it answers a small change of the design.
    """
    if not np.isfinite(peak.error[0]):
        return 0.0
    terms = 0.0 if response.simulated else response.sensitivity(z, peak.places(deviates))
    return float(_ROUNDING * response.eps * (terms + magnitude(response, peak)))
