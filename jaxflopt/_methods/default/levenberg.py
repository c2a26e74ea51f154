"""The curvature for a long, bent valley, along which the Lagrangian often curves down.

BFGS cannot hold a negative curvature, so there some directions of its estimate become far too soft.
Shortening the whole step for their sake leaves none for the others. So Levenberg's *damping* is
added, which shortens the soft directions alone. The Hessian estimate is then

    root.T @ root + damping * diag(1 / sizes**2)

where ``root`` has BFGS updates of its own.
"""

from jax import Array

from jaxflopt._core import hessian
from jaxflopt._core.arrays import all_finite, may_call_libraries, pick, put, quotient
from jaxflopt._core.control import for_loop
from jaxflopt._core.executor import xp
from jaxflopt._methods.default import curvature
from jaxflopt._methods.default.line_search import LineSearch

_FIRST_ROOT = 0.01  # of the damping's: enough for an update to act on, and too little to matter
_SOFTENING = 3.0  # of the damping, after a step that was accepted at once: Nielsen's value
_LEAST_SHARE = 1e-6  # of the curvature: it slows no step, yet a few cuts make it matter again


def curvature_along(whitened: Array, relative_move: Array) -> Array:
    """The estimated curvature along a direction, in the units of the damping."""
    return quotient(whitened @ whitened, relative_move @ relative_move)


def first_root(damping: Array, sizes: Array) -> Array:
    return xp.diag(_FIRST_ROOT * xp.sqrt(damping) / sizes)


def next_damping(damping: Array, whole: Array, search: LineSearch) -> Array:
    """It rises by as much as the step was cut, and stays if the step needed a correction. ``whole``
    is all the curvature along that step."""
    was_easy = (search.length == 1) & (search.corrections == 0)
    damping = xp.maximum(damping, _LEAST_SHARE * whole)
    return damping / xp.where(was_easy, _SOFTENING, search.length)


def updated(root: Array, move: Array, change: Array) -> Array:
    """After a ``move`` changed the Lagrangian's gradient by ``change``."""
    along = root @ move
    kept = curvature.fading((move @ change) / (along @ along), len(move))
    new = hessian.bfgs_of_root(root * xp.sqrt(kept), move, change)
    return xp.where(all_finite(new), new, root)


def factor(root: Array, damping: Array, sizes: Array) -> Array:
    """Of the inverse of the estimate, for the quadratic programme.

    If QR is the root stacked on an identity, the lower half of Q is the inverse of R. Unlike
    Cholesky's method that does not square the condition. A kernel uses modified Gram-Schmidt.
    """
    n, scales = len(sizes), sizes / xp.sqrt(damping)

    def orthogonalise(index: Array, columns: Array) -> Array:
        column = pick(columns, index)
        column = column / xp.sqrt(column @ column)
        shares = xp.where(xp.arange(n) > index, columns @ column, 0)
        return put(columns - xp.outer(shares, column), index, column)

    stacked = xp.concatenate([root * scales[None], xp.eye(n, dtype=sizes.dtype)])
    if may_call_libraries(stacked):
        return scales[:, None] * xp.linalg.qr(stacked)[0][n:]
    return scales[:, None] * for_loop(n, orthogonalise, stacked.T)[:, n:].T
