"""The estimate of the Lagrangian's Hessian, by damped BFGS (section 18.3)."""

from typing import NamedTuple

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
# After any other step along a kink it loses a half at most, and at most this over the number of
# variables, since more of them take more steps to learn. In trials 4 to 10 did equally well.
_MOST_FADING = 6
_SAME_PLACE = 0.003  # of the sizes. Shorter steps forget nothing, so the last converge quickly.


class Kink(NamedTuple):
    """Where several rows meet, and how far a step has gone along there."""

    active: ActiveSet
    distance: Array  # relative to the sizes of the variables


def initial(sizes: Array, variation: Array, used: Array) -> Array:
    """A factor whose first step moves the variables by a fraction of their ``sizes``.

    It is slightly tilted. A diagonal estimate would keep any symmetry of the start for ever, and so
    could end on a saddle. Variables that nothing has ``used`` are left where they are.
    """
    n, dtype = len(sizes), sizes.dtype
    tilt = xp.outer(used * irregular(n, dtype, 1), used * irregular(n, dtype, 2)) * (_TILT / n**0.5)
    scales = sizes * xp.sqrt(_FIRST_STEP / variation)
    return scales[:, None] * (np.eye(n, dtype=dtype) + tilt)


def updated(
    factor: Array,
    step: Array,
    change: Array,
    first: Array,
    whole: Array,
    kink: Kink | None = None,
) -> Array:
    """The factor after a whitened ``step`` changed the Lagrangian's gradient by ``change``.

    An update corrects one direction a step, which is too slow if all are wrong alike. So the whole
    estimate is first scaled to the curvature met: either way after its ``first`` step, and after
    that only downwards. A step that was taken ``whole`` may scale it far, as a nearly linear
    problem needs. Along a ``kink`` any long step may scale it a little, so that the curvature of
    earlier places and active sets fades.
    """
    change = change @ factor
    met = xp.sqrt((change @ change) / (step @ step))
    most = xp.where(first, xp.maximum((step @ change) / (step @ step), 1), 1)
    scale = xp.clip(met, xp.where(whole, _MOST_SOFTENING, 1), most)
    if kink is not None:
        change = _along_kink(step, change, kink.active)
        faded = fading((step @ change) / (step @ step), len(step))
        scale = xp.where(first | (kink.distance < _SAME_PLACE), scale, xp.minimum(scale, faded))
    root = xp.sqrt(scale)
    step, change = step * root, change / root
    new = hessian.bfgs(factor / root, step, hessian.damped(step, change))
    return xp.where(all_finite(new), new, factor)


def fading(ratio: Array, size: int) -> Array:
    """The share of an estimate to keep, from the ``ratio`` of the curvature that a step met to that
    which was estimated. It is Oren and Luenberger's scaling, within limits."""
    return xp.clip(ratio, max(0.5, 1 - _MOST_FADING / size), 1)


def _along_kink(step: Array, change: Array, active: ActiveSet) -> Array:
    """If the curvature met is too low, only its part along the kink is learnt.

    Across a kink a Lagrangian may well curve down, and that has no bearing on a step. Powell's
    damping would turn it into a very high curvature, and a few such updates ruin the estimate.
    """
    shares = xp.where(active.rows < 0, active.responses @ (change - step), 0)
    return xp.where(hessian.needs_damping(step, change), step + shares @ active.responses, change)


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
