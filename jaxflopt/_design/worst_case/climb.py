"""The climb to a peak of a violation along one axis, by comparing values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core.control import for_loop
from jaxflopt._core.executor import xp
from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.violation import Place, Violation

HALVINGS = 36  # of a bracket: enough to reach a kink or a step, where the error is first order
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
