"""NumPy, without the Python wrappers that take longer than the arithmetic on a few numbers.

Each function here gives what NumPy's own does, for the arguments that the methods pass.
"""

import functools
from typing import Any

import numpy as np

from jaxflopt._core.types import DType, Numeric


def __getattr__(name: str) -> Any:
    return getattr(np, name)


sum = functools.partial(np.add.reduce, axis=None)
max = functools.partial(np.maximum.reduce, axis=None)
min = functools.partial(np.minimum.reduce, axis=None)
any = functools.partial(np.logical_or.reduce, axis=None)
all = functools.partial(np.logical_and.reduce, axis=None)
finfo = functools.cache(np.finfo)
abs = abs  # Python's own is quicker on a scalar, and the same on an array

_SCALARS = (np.float64, np.float32, np.int32, np.bool_)


def where(condition: Numeric, if_true: Numeric, if_false: Numeric) -> Numeric:
    if type(condition) is np.bool_ and (kind := _scalar_type(if_true, if_false)):
        return kind(if_true if condition else if_false)
    chosen: Numeric = np.where(condition, if_true, if_false)
    return chosen if chosen.ndim else chosen[()]


def maximum(one: Numeric, other: Numeric) -> Numeric:
    if kind := _scalar_type(one, other):
        return kind(one if one >= other or one != one else other)
    return np.maximum(one, other)


def minimum(one: Numeric, other: Numeric) -> Numeric:
    if kind := _scalar_type(one, other):
        return kind(one if one <= other or one != one else other)
    return np.minimum(one, other)


def _scalar_type(one: Numeric, other: Numeric) -> DType:
    """That of a result from two scalars, where it is plain; else None."""
    return _PROMOTIONS.get((type(one), type(other)))


_PROMOTIONS = {
    pair: kind
    for kind in _SCALARS
    for other in {np.bool_: (bool,), np.int32: (int,)}.get(kind, (int, float))
    for pair in ((kind, kind), (kind, other), (other, kind))
}


def clip(array: Numeric, lower: Numeric, upper: Numeric) -> Numeric:
    return minimum(maximum(array, lower), upper)


def argmax(array: Numeric, axis: int | None = None) -> Numeric:
    return array.argmax(axis)


def argmin(array: Numeric, axis: int | None = None) -> Numeric:
    return array.argmin(axis)


def outer(column: Numeric, row: Numeric) -> Numeric:
    """BLAS is several times as quick as broadcasting, once there are some dozens of each."""
    return np.dot(column[:, None], row[None])


def zeros_like(array: Numeric) -> Numeric:
    return np.zeros(array.shape, array.dtype)[()]
