"""Finding every peak of a specification's violation, a chunk of corners at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._design.response import Response, places, point_type

Signs = Callable[[np.ndarray], np.ndarray]  # of some corners, by their numbers

_SCATTER = 32  # points, from a thousandth of the variables' sizes away to a thousand times
_NUDGES = 128
_ROUNDING = 16.0  # in units of the last place


class Survey(NamedTuple):
    """One specification at one design, over some corners."""

    peaks: np.ndarray  # the highest, in falling order with NaN first
    envelope: np.ndarray  # the worst corner's point, by channel and sample
    least: np.ndarray  # response, by element and sample
    greatest: np.ndarray
    corners: int

    @property
    def value(self) -> float:
        return float(self.peaks["error"][0])

    @property
    def spread(self) -> float:
        """The typical depth of the violation below its maximum, which nulls must not inflate."""
        errors = self.envelope["error"][np.isfinite(self.envelope["error"])]
        return float(errors.max() - np.median(errors)) if errors.size else 0.0


def rank(errors: np.ndarray) -> np.ndarray:
    """NaN is worse than any number."""
    return np.where(np.isnan(errors), np.inf, errors)


def grid_points(response: Response) -> np.ndarray:
    """By channel and sample."""
    grid = response.domain.grid
    points = np.zeros((len(response.sides), len(grid)), point_type(grid.shape[1]))
    points["w"] = points["low"] = points["high"] = grid
    points["side"], points["error"] = response.sides[:, None], -np.inf
    points["element"] = np.tile(np.arange(response.size), 2)[:, None]
    points["sample"] = np.arange(len(grid))
    return points


def survey(response: Response, z: Any, corners: np.ndarray, signs: Signs, kept: int) -> Survey:
    """A sharp peak may look low on the grid. So every local maximum of the worst case is polished,
    and so are those of single corners that could be among the ``kept`` highest."""
    envelope = grid_points(response)
    envelope["corner"], top = corners[0], np.array(envelope["error"])
    least, greatest = np.full((2, response.size, len(response.domain.grid)), np.nan)
    peaks, hopes = envelope[0, :0], np.zeros(0)
    for first in range(0, len(corners), response.chunk):
        chunk = corners[first : first + response.chunk]
        values = response.scan(z, signs(chunk))
        least = np.fmin(least, np.fmin.reduce(values))
        greatest = np.fmax(greatest, np.fmax.reduce(values))
        heights = rank(response.violations(values))
        higher = heights.max(axis=0) > top
        top = np.maximum(top, heights.max(axis=0))
        envelope["corner"][higher] = chunk[heights[:, higher].argmax(axis=0)]
        found, promise = _maxima(response, envelope, chunk, heights, values)
        peaks, hopes = np.concatenate([peaks, found]), np.concatenate([hopes, promise])
        channels = peaks["element"] + response.size * (peaks["side"] < 0)
        wanted = peaks["corner"] == envelope["corner"][channels, peaks["sample"]]
        wanted[np.argsort(-hopes, kind="stable")[:kept]] = True
        peaks, hopes = peaks[wanted], hopes[wanted]
    envelope["error"] = top
    if not len(peaks):  # the violation is -inf throughout
        peaks = envelope[response.asks][:1]
        peaks["response"] = -peaks["side"] * np.inf
    elif response.domain.is_continuous:
        peaks = _polished(response, z, peaks, signs(peaks["corner"]))
    peaks = peaks[np.argsort(-rank(peaks["error"]), kind="stable")[:kept]]
    return Survey(peaks, envelope, least, greatest, len(corners))


def _maxima(
    response: Response, points: np.ndarray, corners: np.ndarray, heights: Any, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The local maxima on the grid, and the height that each could reach between samples."""
    asking = np.flatnonzero(response.asks.any(axis=1))
    is_peak, drop = response.domain.maxima(heights[:, asking])
    corner, channel, sample = np.nonzero(is_peak)
    peaks = points[asking[channel], sample]
    peaks["corner"], peaks["error"] = corners[corner], heights[corner, asking[channel], sample]
    peaks["response"] = values[corner, peaks["element"], sample]
    if response.domain.is_continuous and len(response.domain.shape) == 1:
        # A peak's bracket is the ground on which to follow it as the design moves.
        neighbours = (corner[1:] == corner[:-1]) & (channel[1:] == channel[:-1])
        middles = (peaks["w"][1:] + peaks["w"][:-1]) / 2
        peaks["low"], peaks["high"] = response.domain.grid[0], response.domain.grid[-1]
        peaks["low"][1:][neighbours] = peaks["high"][:-1][neighbours] = middles[neighbours]
    drop = np.nan_to_num(drop[is_peak], posinf=0) * response.domain.is_continuous
    return peaks, peaks["error"] + drop


def _polished(response: Response, z: Any, peaks: np.ndarray, signs: np.ndarray) -> np.ndarray:
    low, high = response.domain.neighbours(peaks["sample"])
    peaks["w"] = response.tops(z, places(peaks, signs)._replace(low=low, high=high))
    terms = response.at(z, places(peaks, signs))
    with np.errstate(invalid="ignore"):
        peaks["error"], peaks["response"] = terms.violation(np), terms.response
    if len(response.domain.shape) == 1:
        return peaks
    # Along a ridge, several samples lead to one top.
    peaks["low"] = peaks["high"] = peaks["w"]
    peaks = peaks[np.argsort(-rank(peaks["error"]), kind="stable")]
    cells = [
        np.searchsorted(axis, w) for axis, w in zip(response.domain.axes, peaks["w"].T, strict=True)
    ]
    keys = np.column_stack([*cells, peaks["side"], peaks["element"], peaks["corner"]])
    return peaks[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def never_finite(response: Response, z: Any) -> np.ndarray:
    """The samples at which the violation is NaN or +inf for each of a wide scatter of designs.
    A simulator is asked about the design itself only, since the rest may break its bounds."""
    random, centre = (
        np.random.default_rng(0),
        np.zeros((1, len(response.violation.widths.relative))),
    )
    failing = np.ones(len(response.domain.grid), bool)
    for reach in [0.0] if response.simulated else np.geomspace(1e-3, 1e3, _SCATTER):

        def moved(leaf: Any, reach: float = reach) -> Any:
            change = reach * random.uniform(-1, 1, leaf.shape) * np.where(leaf != 0, leaf, 1)
            return (leaf + change).astype(leaf.dtype)

        errors = response.violations(response.scan(jax.tree.map(moved, z), centre))[0]
        failing &= (rank(errors) == np.inf).any(axis=0)
    return failing


def magnitude(response: Response, peak: np.void) -> float:
    """Of the weighted response at a peak."""
    weight = response.profiles[2][peak["element"], peak["sample"]]
    return float(np.nan_to_num(weight * abs(peak["response"]), posinf=0))


def rounding(response: Response, z: Any, peak: np.ndarray, signs: np.ndarray) -> float:
    """How much of the violation at a peak rounding could explain.

    Terms that cancel inside the response show only in how it answers a small change of the design.
    """
    if not np.isfinite(peak["error"][0]):
        return 0.0
    terms = 0.0 if response.simulated else response.sensitivity(z, places(peak, signs), _NUDGES)
    return float(_ROUNDING * response.eps * (terms + magnitude(response, peak[0])))
