"""Small array helpers that every loop body needs, for both executors."""

import functools

import jax
import numpy as np
from jax import Array

from jaxflopt._core.control import Tree
from jaxflopt._core.executor import is_stepped, xp
from jaxflopt._core.types import DType, Numeric

_SMALL_PRODUCT = 2**18  # multiplications, below which XLA's call to a library is most of the cost


def select(condition: Numeric, if_true: Tree, if_false: Tree) -> Tree:
    """``xp.where`` on pytrees. Leaves that both sides share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), if_true, if_false)


def integer(value: Numeric) -> Array:
    """A counter or a code."""
    return xp.asarray(value, xp.int32)


def largest(values: Array, axis: int | None = None) -> Array:
    """The greatest magnitude, which is 0 if there are no values."""
    return xp.max(xp.abs(values), axis=axis, initial=0)


def quotient(numerator: Numeric, denominator: Numeric, otherwise: Numeric = 0.0) -> Array:
    """``numerator / denominator`` where the denominator is positive, else ``otherwise``."""
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), otherwise)


def all_finite(*arrays: Array) -> Array:
    """Whether the arrays hold no NaN or Inf, nor numbers so large that their sum overflows."""
    return xp.isfinite(sum(xp.sum(array) for array in arrays if array.size))


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """``array[index]`` without the code that checks and wraps the index. It is clipped instead."""
    if is_stepped():
        return array.take(index, axis, mode="clip")
    if index.ndim == 0:
        return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, index: Array, row: Numeric) -> Array:
    """``array.at[index].set(row)`` without a scatter, which cannot be part of one kernel."""
    if is_stepped():
        copy: Numeric = array.copy()
        copy[min(index, len(array) - 1)] = row
        return copy
    row = xp.asarray(row, array.dtype)
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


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
