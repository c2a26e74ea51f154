"""Small array helpers that every loop body needs, for both executors."""

import functools

import jax
import numpy as np
from jax import Array

from jaxflopt._core.control import Tree, for_loop
from jaxflopt._core.executor import is_stepped, xp
from jaxflopt._core.types import DType, Numeric

LIBRARY_SIZE = 4096  # elements, from which XLA on a CPU gives a reduction to a library

_SMALL_PRODUCT = 2**18  # multiplications, below which XLA's call to a library is most of the cost


def select(condition: Numeric, if_true: Tree, if_false: Tree) -> Tree:
    """``xp.where`` on pytrees. Leaves that both sides share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), if_true, if_false)


def integer(value: Numeric) -> Array:
    """A counter or a code."""
    return np.int32(value) if is_stepped() else xp.asarray(value, xp.int32)  # type: ignore[return-value]


def largest(values: Array, axis: int | None = None) -> Array:
    """The greatest magnitude, which is 0 if there are no values."""
    return xp.max(xp.abs(values), axis=axis, initial=0)


def quotient(numerator: Numeric, denominator: Numeric, otherwise: Numeric = 0.0) -> Array:
    """``numerator / denominator`` where the denominator is positive, else ``otherwise``."""
    positive = denominator > 0
    if is_stepped():  # where no derivative is taken, and a division by 0 does no harm
        return xp.where(positive, numerator / denominator, otherwise)
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), otherwise)


def all_finite(*arrays: Array) -> Array:
    """Whether the arrays hold no NaN or Inf, nor numbers so large that their sum overflows."""
    return xp.isfinite(sum(xp.sum(array) for array in arrays if array.size))


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """``array[index]`` without the code that checks and wraps the index. It is clipped instead."""
    if is_stepped():
        if index.ndim:
            return array.take(index, axis, mode="clip")
        place = min(max(int(index), 0), array.shape[axis] - 1)
        return array[:, place] if axis else array[place]
    if index.ndim == 0:
        return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, index: Array, row: Numeric) -> Array:
    """``array.at[index].set(row)`` without a scatter, which cannot be part of one kernel."""
    if is_stepped():
        copy: Numeric = array.copy()
        copy[min(int(index), len(array) - 1)] = row
        return copy
    row = xp.asarray(row, array.dtype)
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def scattered(values: Array, places: Array, size: int) -> Array:
    """Zeros, but for the ``values`` in their ``places``. Compiled, it has no scatter either."""
    array: Numeric = xp.zeros(size, values.dtype)
    if is_stepped():
        array[places] = values
        return array
    return for_loop(len(places), lambda i, a: put(a, pick(places, i), pick(values, i)), array)


def places_of(flags: Array, size: int, filling: int) -> Array:
    """Those of the first ``size`` flags that are set."""
    if not is_stepped():
        return integer(xp.flatnonzero(flags, size=size, fill_value=filling))
    places: Numeric = np.full(size, filling, np.int32)
    found = flags.nonzero()[0][:size]
    places[: len(found)] = found
    return places


def may_call_libraries(largest: Array) -> bool:
    """Whether work on an array of this size can be no part of a single kernel anyway."""
    return is_stepped() or largest.size >= LIBRARY_SIZE


def product(left: Array, right: Array) -> Array:
    """``left @ right``. A small one goes row by row, since a library call would cost more."""
    if is_stepped() or left.size * right.shape[1] > _SMALL_PRODUCT:
        return left @ right
    return jax.lax.map(lambda row: row @ right, left)


@functools.lru_cache(maxsize=64)
def irregular(size: int, dtype: DType, seed: int = 0) -> np.ndarray:
    """Fixed numbers of either sign and magnitude 0.5 to 1, which share no problem's symmetry."""
    draws = np.random.RandomState(seed).uniform(-0.5, 0.5, size)  # its stream never changes
    numbers = (draws + np.copysign(0.5, draws)).astype(dtype)
    numbers.flags.writeable = False
    return numbers
