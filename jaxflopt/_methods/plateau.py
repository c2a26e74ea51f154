"""A start at which the worst error is constant but for rounding.

A ladder whose parts are far too large reflects everything: its reflection is 1 to the last digit,
and its slopes are noise. No short move lowers the value, so the point passes the optimality test,
but it is no optimum. A very flat minimum can look the same from close by. A solve comes down into
a minimum, though, whereas it is on a plateau from the start.

A slope or a curvature here is a change of the value, as the variables move by their sizes.
"""

from jax import Array

from jaxflopt._core.executor import xp
from jaxflopt._methods.optimality import Balance
from jaxflopt._problem.problem import Problem

_ROUNDINGS = 1000  # of a value, which a long chain of arithmetic can add up to
# A probe is 1e-4 of the variables' sizes away or more. So slopes that are noise show as a curvature
# of up to about this many times themselves. At a minimum the curvature is far larger than that.
_NOISE_GAIN = 3e4


def level(problem: Problem, values: Array, slopes: Array) -> Array:
    """The highest of some values whose slopes are lost in their rounding, or -inf. One whose slope
    is exactly 0 is a true constant, such as a floor under the other errors."""
    is_flat = (slopes > 0) & (slopes <= _ROUNDINGS * problem.eps * xp.abs(values))
    return xp.max(xp.where(is_flat, values, -xp.inf))


def is_on(problem: Problem, value: Array, level: Array, slope: Array, curvature: Array) -> Array:
    """Whether the value is still at that level, and no probe has found a true curvature."""
    rounding = _ROUNDINGS * problem.eps * xp.abs(value)
    is_noise = curvature <= _NOISE_GAIN * xp.minimum(slope, rounding)
    return (xp.abs(value - level) <= rounding) & (slope > 0) & is_noise


def is_at(problem: Problem, x: Array, balance: Balance, sizes: Array, curvature: Array) -> Array:
    """``is_on`` for a method that keeps no level from its start, and so takes the one at ``x``."""
    here = level(problem, balance.value, balance.terms @ xp.abs(x))
    return is_on(problem, balance.value, here, balance.terms @ sizes, curvature)
