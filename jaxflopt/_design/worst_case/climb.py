"""The climb to a peak of a violation, by comparing values."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.control import for_loop
from jaxflopt._core.executor import xp
from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.violation import Place, Violation

HALVINGS = 36  # of a bracket: enough to reach a kink or a step, where the error is first order
_REACH = 4.0  # steps, within which a quadratic is trusted
_AGREEMENT = 0.01  # of a parabola's vertex with the highest point, relative to its step


class _Climb(NamedTuple):
    w: Array  # the highest point so far
    top: Array
    step: Array
    vertex: Array  # of the last parabola that rounding did not spoil
    trust: Array


def climb(
    heights: Callable[[Array], Array],
    w: Array,
    low: Array,
    high: Array,
    limit: Array,
    halvings: int = HALVINGS,
) -> Array:
    """Each ``w`` moved to a local maximum in its bracket. ``heights`` takes two for each, stacked,
    and has had ``limit`` taken off, whose size thus adds to their rounding.

    Kinks and steps do it no harm. Values place a smooth peak to half the digits, too few for the
    gradient in x there; a parabola through points whose heights still differ well beyond rounding
    supplies more, if it agrees.
    """
    resolved = xp.finfo(w.dtype).eps ** (2 / 3)

    # The first trip has no step, and takes the start: the response is then compiled once.
    def halve(trip: Array, state: _Climb) -> _Climb:
        step = xp.where(trip == 0, 0, state.step)
        pair = xp.clip(xp.stack([state.w - step, state.w + step]), low, high)
        both = heights(pair).astype(w.dtype)
        left, right = xp.where(xp.isnan(both), xp.inf, both)
        curvature = 2 * state.top - left - right
        fits = curvature > resolved * (xp.abs(state.top) + xp.abs(limit))
        top, vertex = xp.maximum(left, right), state.w + step * (right - left) / (2 * curvature)
        return _Climb(
            w=xp.where(top > state.top, xp.where(left > right, pair[0], pair[1]), state.w),
            top=xp.maximum(top, state.top),
            step=state.step / 2,
            vertex=xp.where(fits, vertex, state.vertex),
            trust=xp.where(fits, _AGREEMENT * step, state.trust),
        )

    reach = xp.maximum(w - low, high - w)
    start = _Climb(w=w, top=xp.full_like(reach, -xp.inf), step=reach, vertex=w, trust=0 * reach)
    end = for_loop(halvings + 1, halve, start)
    return xp.clip(xp.where(xp.abs(end.vertex - end.w) < end.trust, end.vertex, end.w), low, high)


def climbed(violation: Violation, z: PyTree, place: Place, args: PyTree) -> Place:
    """``place`` moved to a local maximum in its bracket, on a band of one axis."""

    def heights(pair: Array) -> Array:
        return jax.lax.map(lambda w: violation(z, place._replace(w=w[None]), *args), pair)

    limit = violation.terms(z, place, args).weighted_limit(jnp)
    return place._replace(w=climb(heights, place.w[0], place.low[0], place.high[0], limit)[None])


def climb_in_box(
    heights: Callable[[np.ndarray], np.ndarray],
    w: np.ndarray,
    step: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    halvings: int,
) -> np.ndarray:
    """The same over several axes, in NumPy. ``heights`` takes any number of points for each.

    A ridge may run between the axes, so a quadratic is fitted to three points along each.
    The next point is the best of those, and of the quadratic's tops on each face of a trust region.
    """
    block = np.array(list(itertools.product((-1, 0, 1), repeat=w.shape[1])))
    top, least = np.full(len(w), -np.inf), step * 0.5 ** (2 * halvings // 3)
    for _ in range(2 * halvings):
        centre = np.clip(w, low + step, high - step)
        points = np.clip(centre + block[:, None] * step, low, high).astype(w.dtype)
        values = heights(points)
        with np.errstate(all="ignore"):
            ends = [
                np.nan_to_num((end - centre) / step).clip(-_REACH, _REACH) for end in (low, high)
            ]
        tops = np.clip(centre + _tops(block, values, *ends) * step, low, high).astype(w.dtype)
        points, values = np.concatenate([points, tops]), np.concatenate([values, heights(tops)])
        values = np.where(np.isnan(values), np.inf, values)
        best = points[values.argmax(axis=0), np.arange(len(w))]
        best, top = (
            np.where((values.max(axis=0) > top)[:, None], best, w),
            np.maximum(top, values.max(axis=0)),
        )
        far = np.any(np.abs(best - w) > 1.01 * step, axis=1, keepdims=True)
        w, step = best, np.where(far, step, step / 3)
        if np.all(step <= least):
            break
    return w


def _tops(block: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of the quadratics through the ``values``, in steps from the block's centre. Each row of the
    block names a face: an axis is at its low end, free, or at its high end."""
    axes = block.shape[1]
    squares = (block[:, :, None] * block[:, None]).reshape(len(block), -1) / 2
    fit = np.linalg.pinv(np.column_stack([np.ones(len(block)), block, squares]))
    finite = np.isfinite(values).all(axis=0)
    terms = (fit @ np.where(finite, values, 0)).T
    slopes, hessians = terms[:, 1 : 1 + axes], terms[:, 1 + axes :].reshape(-1, axes, axes)
    free, held = (block == 0)[:, None], np.where(block[:, None] < 0, low, high)
    held = np.where(free, 0, held)
    inverses = np.linalg.pinv(hessians * free[..., None] * free[..., None, :], hermitian=True)
    moves = inverses @ (slopes[..., None] + hessians @ held[..., None])
    return np.clip(held - moves[..., 0], low, high)
