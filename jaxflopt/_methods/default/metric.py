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


def updated(factor: Array, step: Array, change: Array, may_soften: Array) -> Array:
    """The factor after a whitened ``step`` changed the Lagrangian's gradient by ``change``.

    If the step met less curvature than expected, the whole estimate is softened first. An update
    alone corrects one direction a step, too slowly for a problem that is nearly linear.
    """
    change = change @ factor
    met = jnp.sqrt((change @ change) / (step @ step))
    root = jnp.sqrt(jnp.where(may_soften, jnp.clip(met, _MOST_SOFTENING, 1), 1))
    step, change = step * root, change / root
    new = hessian.bfgs(factor / root, step, hessian.damped(step, change))
    return jnp.where(all_finite(new), new, factor)
