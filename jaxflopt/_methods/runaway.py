"""Variables that leave for infinity: when they have, and what that says of the problem."""

from jax import Array

from jaxflopt._core.arrays import integer
from jaxflopt._core.executor import xp
from jaxflopt._problem.status import Reason

FAR = 30.0  # times a variable's typical size: beyond what a poor start explains
GONE = 1e3  # and so far that an optimum there would hardly be the one that was meant

_FADED = 1e-4  # of the value: a variable with less effect no longer takes part


def has_run_away(x: Array, value: Array, typical: Array) -> Array:
    """Whether a variable's start is lost in its rounding, or the value is about to overflow."""
    limits = xp.finfo(x.dtype)
    return xp.any(xp.abs(x) > 100 * typical / limits.eps) | (value < -(limits.max**0.5))


def is_beyond(factor: float, x: Array, typical: Array) -> Array:
    return xp.any(xp.abs(x) > factor * typical)


def has_faded(factor: float, x: Array, value: Array, typical: Array, slopes: Array) -> Array:
    """Whether a variable lies that far out, where its term has faded and so everything is flat."""
    return is_beyond(factor, xp.where(slopes * xp.abs(x) < _FADED * xp.abs(value), x, 0), typical)


def have_faded_together(x: Array, typical: Array, jacobians: tuple[Array, Array]) -> Array:
    """Whether several lie so far out that only their ratios matter: each has its effect on the
    rows, but a factor on them all has none."""
    far = xp.where(xp.abs(x) > GONE * typical, x, 0)
    together, apart = (
        xp.concatenate([size(jacobian) @ size(far) for jacobian in jacobians])
        for size in (xp.asarray, xp.abs)
    )
    cancel = xp.all(xp.abs(together) <= _FADED * apart) & xp.any(apart > 0)
    return cancel & is_beyond(GONE**2, x, typical)


def curves_up(value: Array, moves: Array, curved: Array, free: Array) -> Array:
    """Whether each ``free`` move curves too much for a factor on the variables to have no effect,
    though their slopes cancel, as in a poor basis. The ``moves`` are relative to the variables,
    and the ``curved`` ones have a curvature of 1."""
    rises = _FADED * xp.abs(value) * xp.max(moves**2, axis=1) < 1
    return xp.any(free) & xp.all(~free | (curved & rises))


def reason(x: Array, typical: Array, slopes: Array, reference: Array) -> Array:
    """The value has no floor if, by its ``slopes``, doubling the variables that have run away would
    still change it by more than a millionth of its first size."""
    growth = xp.abs(x) / typical
    fall = xp.sum(xp.where(10 * growth >= xp.sqrt(xp.max(growth)), xp.abs(slopes * x), 0))
    return xp.where(fall > 1e-6 * reference, Reason.UNBOUNDED, Reason.RAN_OFF)


def farthest(x: Array, typical: Array) -> Array:
    return integer(xp.argmax(xp.abs(x) / typical))
