"""Fletcher's 1972 quasi-Newton method, one evaluation at a time."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core import cubic_search, hessian
from jaxflopt._core.arrays import all_finite, integer
from jaxflopt._core.control import when
from jaxflopt._core.executor import xp
from jaxflopt._core.types import Numeric


class Descent(NamedTuple):
    x: Array  # the base of the line search, and the lowest point so far
    factor: Array  # of the inverse Hessian estimate
    direction: Array
    whitened: Array  # the direction, which is also minus the gradient at the search's origin
    first_value: Array  # at that origin
    search: cubic_search.Search
    iterations: Array
    finished: Array

    @property
    def trial(self) -> Array:
        return self.x + self.search.step * self.direction


def idle(x: Array, factor: Array) -> Descent:
    """A descent whose trial is ``x`` itself."""
    zero, zeros = xp.zeros((), x.dtype), xp.zeros_like(x)
    search = cubic_search.begin(zero, zero, zero)
    return Descent(
        x=x,
        factor=factor,
        direction=zeros,
        whitened=zeros,
        first_value=zero,
        search=search,
        iterations=integer(0),
        finished=xp.zeros((), bool),
    )


def begin(x: Array, factor: Array, value: Array, gradient: Array, estimate: Numeric) -> Descent:
    """Start from ``x``, hoping to fall as far as ``estimate``."""
    hoped = xp.where(value > estimate, value - estimate, 1)
    return _aim(idle(x, factor), value, gradient, hoped)


def _aim(descent: Descent, value: Array, gradient: Array, decrease: Array) -> Descent:
    """A new direction, with a first step that should bring the given decrease again."""
    whitened = -gradient @ descent.factor
    slope = -whitened @ whitened
    step = xp.minimum(1, -2 * decrease / slope)
    return descent._replace(
        direction=descent.factor @ whitened,
        whitened=whitened,
        first_value=value,
        search=cubic_search.begin(value, slope, step),
        finished=descent.finished | ~((slope < 0) & (step > 0)),
    )


def advance(descent: Descent, value: Array, gradient: Array, eps: Array) -> Descent:
    """Go on from the value and gradient at ``descent.trial``."""
    small = ~xp.any(xp.abs(descent.search.step * descent.direction) >= eps)
    search, moved, accepted = cubic_search.judge(
        descent.search, value, gradient @ descent.direction
    )
    descent = descent._replace(
        x=xp.where(moved, descent.trial, descent.x),
        search=search,
        finished=(small & (accepted | ~moved)) | ~xp.isfinite(search.step),
    )

    def next_iteration(descent: Descent) -> Descent:
        step = search.travelled * descent.whitened
        change = gradient @ descent.factor + descent.whitened
        factor = hessian.fletcher_switch(descent.factor, step, change)
        factor = xp.where(all_finite(factor), factor, descent.factor)
        descent = descent._replace(factor=factor, iterations=descent.iterations + 1)
        return _aim(descent, value, gradient, descent.first_value - value)

    return when(accepted & ~small, next_iteration, descent)
