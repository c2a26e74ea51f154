"""The estimate of the Lagrangian's Hessian, by damped BFGS (section 18.3)."""

import numpy as np
from jax import Array

from jaxflopt._core import hessian
from jaxflopt._core.arrays import all_finite, irregular, product, quotient
from jaxflopt._core.executor import xp
from jaxflopt._core.quadratic import ActiveSet
from jaxflopt._methods.probes import Probes

_FIRST_STEP = 0.3  # of a variable's size: a real move, which yet leaves its sign as it is
_TILT = 0.01  # far above rounding, and too small to turn a step noticeably
_MOST_SOFTENING = 0.1  # of the whole estimate in one step, so that steps grow tenfold at most


def initial(sizes: Array, variation: Array, used: Array) -> Array:
    """A factor whose first step moves the variables by a fraction of their ``sizes``.

    It is slightly tilted. A diagonal estimate would keep any symmetry of the start for ever, and so
    could end on a saddle. Variables that nothing has ``used`` are left where they are.
    """
    n, dtype = len(sizes), sizes.dtype
    tilt = xp.outer(used * irregular(n, dtype, 1), used * irregular(n, dtype, 2)) * (_TILT / n**0.5)
    scales = sizes * xp.sqrt(_FIRST_STEP / variation)
    return scales[:, None] * (np.eye(n, dtype=dtype) + tilt)


def updated(factor: Array, step: Array, change: Array, first: Array, whole: Array) -> Array:
    """The factor after a whitened ``step`` changed the Lagrangian's gradient by ``change``.

    An update corrects one direction a step, which is too slow if all are wrong alike. So the whole
    estimate is first scaled to the curvature met: either way after its ``first`` step, and after
    that only downwards, as a nearly linear problem needs, and only if the step was taken ``whole``.
    """
    change = change @ factor
    met = xp.sqrt((change @ change) / (step @ step))
    most = xp.where(first, xp.maximum((step @ change) / (step @ step), 1), 1)
    root = xp.sqrt(xp.clip(met, xp.where(whole, _MOST_SOFTENING, 1), most))
    step, change = step * root, change / root
    new = hessian.bfgs(factor / root, step, hessian.damped(step, change))
    return xp.where(all_finite(new), new, factor)


def across(factor: Array, move: Array, change: Array, sizes: Array) -> Array:
    """``updated`` for a move in x that was made in several steps."""
    step = xp.linalg.lstsq(factor / sizes[:, None], move / sizes)[0]
    return updated(factor, step, change, first=xp.asarray(False), whole=xp.asarray(True))


def measured(factor: Array, active: ActiveSet, probes: Probes) -> Array:
    """The factor whose free moves are those that the optimality test found to be conjugate, and of
    curvature 1."""
    responses, basis = active.responses, probes.basis
    probed = (active.rows < 0) & ~probes.pending & (probes.measured > 0)
    lengths = xp.sum(responses**2, axis=1)
    changes = xp.where(probed[:, None], basis - product(responses, factor.T), 0)
    new = factor + product(changes.T, quotient(responses, lengths[:, None]))
    return xp.where(all_finite(new), new, factor)
