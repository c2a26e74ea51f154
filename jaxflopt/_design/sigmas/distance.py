"""The worst-case distance of a case, and the shares of its variance."""

from typing import NamedTuple

import numpy as np

from jaxflopt._design.sigmas.scatter import Scatter, Top
from jaxflopt._design.statement import tolerance

FARTHEST = 8.0  # sigmas, beyond which no build is made: a device's model would mean little there
FIRST_RADIUS = 3.0  # at which the worst-case points are sought first, if there is no sigma

_MOST_PEAKS = 3  # of a band, from the nearest to failing
_NEARLY = 1.25  # times the least distance by the slopes: another peak within it may be nearer
_STRAIGHT = 0.15  # of a distance: if the slopes miss it by more, its direction is sought again
_UNTURNED = 2.0  # a worst-case point turns little with the radius, and that counts to second order
_AXES, _FURTHER = 6, 1.05  # that are tried for a ring of failures, and how much further out
_MOST_TRIALS = 12  # along one ray


class Failure(NamedTuple):
    """The nearest build, among its neighbours, at which a row just reaches its limit."""

    distance: float  # negative if the row is beyond its limit at the mean
    normals: np.ndarray
    row: int


def by_slopes(scatter: Scatter) -> np.ndarray:
    """The distance of each row, if it were linear."""
    rows = scatter.rows
    gaps = rows.limit - rows.each_at_its_corner(rows.at_mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps == 0, 0, gaps / scatter.spreads)


def nearest_failures(scatter: Scatter, radius: float, reach: float = 0.0) -> list[Failure]:
    """From the nearest on. The search starts at that ``radius``. It takes in the peaks that are
    up to ``reach`` sigmas further off, and always the nearest on each side of the limits."""
    estimates, found = by_slopes(scatter), list[Failure]()
    most = _MOST_PEAKS if scatter.rows.response.simulated and not reach else 8 * _MOST_PEAKS
    peaks = scatter.rows.peaks(-estimates, most)
    least = estimates[peaks[0]]
    for row in peaks:
        is_near = estimates[row] <= max(_NEARLY * least, least + reach, least)
        if is_near or (scatter.is_curved and row in scatter.rows.peaks(-estimates, 1)):
            found += (own := _of_row(scatter, row, radius))
            found += _on_axes(scatter, own[0]) if reach and scatter.is_curved else []
    return sorted(found, key=lambda failure: failure.distance)


def _of_row(scatter: Scatter, row: int, radius: float) -> list[Failure]:
    rows = scatter.rows
    excess = rows.at_mean(row)[row] - rows.limit[row]
    if excess == np.inf:
        return [Failure(-np.inf, rows.origin, row)]
    sign, found = -1 if excess > 0 else 1, list[Failure]()
    for top in scatter.tops(row, radius, not scatter.has_tops(row, sign), sign):
        for _ in range(scatter.effort.steps):
            distance, top = _along_ray(scatter, row, sign, top)
            is_straight = abs(abs(by_slopes(scatter)[row]) - distance) <= _STRAIGHT * distance
            if found or distance > FARTHEST or (is_straight and not scatter.is_curved):
                break
            if abs(distance - radius) < _UNTURNED * scatter.effort.tol**0.5 * radius:
                break
            before, radius, top = top, distance, scatter.climbed(top, row, distance, sign)
            if top is before:
                break
        length = np.linalg.norm(top.normals) or 1
        found.append(Failure(sign * distance, top.normals * min(distance, FARTHEST) / length, row))
    return found


def _on_axes(scatter: Scatter, nearest: Failure) -> list[Failure]:
    """Those of the steepest that fail a little further out, as all do in a sum of squares."""
    assert scatter.slopes is not None
    rows, (distance, normals, row) = scatter.rows, nearest
    if not 0 < distance <= FARTHEST:
        return []
    steepest = np.argsort(-np.abs(scatter.slopes[:, row]))[:_AXES]
    points = distance * np.eye(len(normals))[steepest]
    fails = rows.heights(_FURTHER * points, row)[:, row] > rows.limit[row]
    return [Failure(_FURTHER * distance, point, row) for point in points[fails]]


def _along_ray(scatter: Scatter, row: int, sign: int, top: Top) -> tuple[float, Top]:
    """The distance at which the limit is crossed, and the last build on the way there. It is the
    secant method, kept within a bracket."""
    rows, length = scatter.rows, float(np.linalg.norm(top.normals))
    limit, direction = sign * rows.limit[row], top.normals / (length or 1)
    tried = [(0.0, sign * rows.at_mean(row)[row] - limit), (length, top.height - limit)]
    for _ in range(_MOST_TRIALS * (1 if rows.response.simulated else 5)):
        high = min((r for r, excess in tried if excess > 0), default=np.inf)
        low = max((r for r, excess in tried if excess <= 0 and r < high), default=0.0)
        (a, at_a), (b, at_b) = tried[-2:]
        with np.errstate(all="ignore"):
            guess = float(b - at_b * (b - a) / np.float64(at_b - at_a))
        if not (low <= guess <= high and np.isfinite([at_a, at_b]).all()):
            guess = (low + high) / 2 if high < np.inf else 2 * low if low < FARTHEST else np.inf
        if abs(guess - b) <= 10 * scatter.effort.tol * b or high - low <= 10 * scatter.effort.tol:
            break
        if low >= FARTHEST:
            is_bounded = rows.variation.num_draws < rows.variation.num_random
            return (np.inf if is_bounded and _has_levelled(tried) else guess), top
        normals = min(guess, FARTHEST) * direction
        top = Top(normals, sign * rows.heights(normals[None], row)[0, row])
        tried.append((min(guess, FARTHEST), top.height - limit))
    return float(np.clip(guess, low, high)), top


def _has_levelled(tried: list[tuple[float, float]]) -> bool:
    """As a response does where its tolerances have ends: its last slope is under half its mean."""
    (_, first), (a, at_a), (b, at_b) = tried[0], *tried[-2:]
    return (at_b - at_a) * b < (at_b - first) * (b - a) / 2


def variances(scatter: Scatter, row: int, is_curved: bool) -> np.ndarray:
    """That each quantity gives the row, by its slope. The slopes of one that ``is_curved`` are
    those at its worst-case point, since at the mean it may have a kink."""
    rows, variation = scatter.rows, scatter.rows.variation
    moves = np.eye(variation.size)
    with np.errstate(invalid="ignore"):
        slopes = (rows.of_builds(moves) - rows.of_builds(-moves))[:, row] / 2 if len(moves) else []
    if variation.num_random:
        assert scatter.slopes is not None
        step = np.full(variation.num_random, scatter.effort.at_mean)
        stretch = (variation.from_normals(step) - variation.from_normals(0 * step)) / step
        bent = scatter.bent_slopes.get(int(rows.channel[row])) if is_curved else None
        random = (scatter.slopes if bent is None else bent)[:, row]
        slopes = np.append(slopes, random / np.where(stretch, stretch, 1))
    kinds = [own.distribution for own in variation.quantities]
    known = {kind: tolerance.variance(kind) for kind in set(kinds)}
    return np.nan_to_num(np.square(slopes) * [known[kind] for kind in kinds], posinf=0)
