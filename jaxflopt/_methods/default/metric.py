"""The estimate of the Lagrangian's Hessian: where it starts, and how it learns."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core import hessian
from jaxflopt._core.arrays import all_finite, irregular

_FIRST_STEP = 0.3
_TILT = 0.01
_MOST_SOFTENING = 0.1


def initial(sizes: Array, variation: Array, used: Array) -> Array:
    """A factor whose first step moves the variables by a fraction of their ``sizes``.

    It is slightly tilted. A diagonal estimate would keep any symmetry of the start for ever, and so
    could end on a saddle. Variables that nothing has ``used`` are left where they are.
    """
    n, dtype = len(sizes), sizes.dtype
    tilt = jnp.outer(used * irregular(n, dtype, 1), used * irregular(n, dtype, 2)) * (
        _TILT / n**0.5
    )
    scales = sizes * jnp.sqrt(_FIRST_STEP / variation)
    return scales[:, None] * (np.eye(n, dtype=dtype) + tilt)


def updated(factor: Array, step: Array, change: Array, first: Array, whole: Array) -> Array:
    """The factor after a whitened ``step`` changed the Lagrangian's gradient by ``change``.

    An update corrects one direction a step, which is too slow if all are wrong alike. So the whole
    estimate is first scaled to the curvature met: either way after its ``first`` step, and after
    that only downwards, as a nearly linear problem needs, and only if the step was taken ``whole``.
    """
    change = change @ factor
    met = jnp.sqrt((change @ change) / (step @ step))
    most = jnp.where(first, jnp.maximum((step @ change) / (step @ step), 1), 1)
    root = jnp.sqrt(jnp.clip(met, jnp.where(whole, _MOST_SOFTENING, 1), most))
    step, change = step * root, change / root
    new = hessian.bfgs(factor / root, step, hessian.damped(step, change))
    return jnp.where(all_finite(new), new, factor)
