"""Quasi-Newton updates of a Hessian estimate H, held as a factor Z with H^-1 = Z Z^T.

Whatever rounding does to Z, the estimate stays positive definite, and a direction costs two
matrix products and no solve. The updates take their vectors in *whitened* coordinates, in which
H is the identity: a step Z s appears as s, and a change of gradient y as Z^T y.
"""

from jax import Array

from jaxflopt._core.executor import always_compiled, xp

_LEAST_KEPT = 0.2  # Powell's value


@always_compiled
def factor_of(hessian: Array) -> Array:
    """The factor of a given matrix; NaN unless it is positive definite."""
    from jax.scipy.linalg import solve_triangular  # slow to import

    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    return solve_triangular(xp.linalg.cholesky(hessian), identity, lower=True).T


def bfgs(factor: Array, step: Array, change: Array) -> Array:
    """The BFGS update, for ``step @ change > 0``."""
    curvature = step @ change
    row = step / (xp.sqrt(curvature) * xp.sqrt(step @ step)) - change / curvature
    return factor + xp.outer(factor @ step, row)


def bfgs_of_root(root: Array, move: Array, change: Array) -> Array:
    """The damped BFGS update of an estimate held as H = root^T root. Nothing is whitened."""
    along = root @ move
    length = xp.sqrt(along @ along)
    held = along @ root
    share = _damping_share((move @ change) / length**2)
    change = share * change + (1 - share) * held
    return root + xp.outer(along / length, change / xp.sqrt(move @ change) - held / length)


def dfp(factor: Array, step: Array, change: Array) -> Array:
    """The Davidon-Fletcher-Powell update, for ``step @ change > 0``."""
    length = xp.sqrt(change @ change)
    column = step / xp.sqrt(step @ change) - change / length
    return factor + xp.outer(factor @ column, change / length)


def fletcher_switch(factor: Array, step: Array, change: Array) -> Array:
    """BFGS if the step met less curvature than the estimate held, and DFP if more."""
    less = step @ change <= step @ step
    return xp.where(less, bfgs(factor, step, change), dfp(factor, step, change))


def damped(step: Array, change: Array) -> Array:
    """Powell's damping: ``change``, mixed so as to keep a fifth of the estimated curvature."""
    share = _damping_share((step @ change) / (step @ step))
    return share * change + (1 - share) * step


def needs_damping(step: Array, change: Array) -> Array:
    return step @ change < _LEAST_KEPT * (step @ step)


def _damping_share(ratio: Array) -> Array:
    """From the ``ratio`` of the curvature that a step met to that which was estimated."""
    return xp.where(ratio < _LEAST_KEPT, (1 - _LEAST_KEPT) / (1 - ratio), 1)
