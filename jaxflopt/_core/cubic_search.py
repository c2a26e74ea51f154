"""Fletcher's 1972 line search, as a judgement on one trial at a time."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.executor import xp

_FLAT_ENOUGH = 0.9  # of the first slope: Wolfe's curvature condition, with the report's value
_MOST_GROWTH = 10.0  # of the step when extrapolating, as in the report
_RETREAT_FROM_NONFINITE = 0.1  # undoes one such growth
_LEAST_RETREAT = 0.9  # or a jump in the values, as from noise, would keep a search creeping


class Search(NamedTuple):
    """A search along one direction. Lengths are multiples of that direction."""

    step: Array  # from the base point to the next trial
    travelled: Array  # from the origin of the search to the base point
    value: Array  # at the base point
    slope: Array  # at the base point
    first_slope: Array  # at the origin


def begin(value: Array, slope: Array, step: Array) -> Search:
    travelled = xp.zeros_like(step)
    return Search(step=step, travelled=travelled, value=value, slope=slope, first_slope=slope)


def cubic_fraction(
    step: Array, value: Array, slope: Array, end_value: Array, end_slope: Array
) -> Array:
    """The fraction of a failed step at which the cubic through both its ends is least."""
    z = 3 * (value - end_value) / step + slope + end_slope
    size = xp.maximum(xp.abs(z), xp.abs(end_slope))  # keeps the squares from overflowing
    root = size * xp.sqrt((z / size) ** 2 - (slope / size) * (end_slope / size))
    fraction = 1 - (end_slope + root - z) / (2 * root + end_slope - slope)
    rounding = 16 * xp.finfo(fraction.dtype).eps  # all that is left of it before a steep wall
    sound = (fraction > rounding) & (fraction < 1)
    return xp.where(sound, xp.minimum(fraction, _LEAST_RETREAT), _RETREAT_FROM_NONFINITE)


def judge(search: Search, value: Array, slope: Array) -> tuple[Search, Array, Array]:
    """Weigh a trial: the search to go on with, whether its base moved, and whether it is over."""
    lower = (value < search.value) & xp.isfinite(value) & xp.isfinite(slope)
    accepted = lower & (xp.abs(slope) <= _FLAT_ENOUGH * xp.abs(search.first_slope))
    moved = accepted | (lower & (slope <= 0))

    secant = xp.where(search.slope < slope, slope / (search.slope - slope), _MOST_GROWTH)
    onward = xp.minimum(secant, _MOST_GROWTH)
    back = cubic_fraction(search.step, search.value, search.slope, value, slope)
    search = search._replace(
        step=search.step * xp.where(moved, onward, back),
        travelled=search.travelled + xp.where(moved, search.step, 0),
        value=xp.where(moved, value, search.value),
        slope=xp.where(moved, slope, search.slope),
    )
    return search, moved, accepted
