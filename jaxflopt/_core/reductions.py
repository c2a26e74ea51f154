"""``jax.numpy``, with short reductions written out.

XLA gives each reduction buffers of its own, and allocates them all at each call of the program.
For a small solve that takes longer than the arithmetic does.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxflopt._core.types import Numeric

_SHORT = 12  # elements


@functools.partial(jax.jit, static_argnums=(0, 2))
def _written_out(combine: Callable[..., Any], array: jax.Array, axis: int) -> jax.Array:
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


def _reduction(name: str, combine: Callable[..., Any], kinds: str) -> Callable[..., Any]:
    def reduce(array: Numeric, axis: int | None = None, **options: Any) -> Any:
        array, initial = jnp.asarray(array), options.get("initial")
        length = array.size if axis is None else array.shape[axis]
        if not 0 < length <= _SHORT or array.dtype.kind not in kinds or "dtype" in options:
            return getattr(jnp, name)(array, axis, **options)
        result = _written_out(combine, array.ravel() if axis is None else array, axis or 0)
        return result if initial is None else combine(result, initial)

    return reduce


class _Numpy:
    sum = staticmethod(_reduction("sum", jnp.add, "f"))
    max = staticmethod(_reduction("max", jnp.maximum, "f"))
    min = staticmethod(_reduction("min", jnp.minimum, "f"))
    any = staticmethod(_reduction("any", jnp.logical_or, "b"))
    all = staticmethod(_reduction("all", jnp.logical_and, "b"))

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


numpy = _Numpy()
