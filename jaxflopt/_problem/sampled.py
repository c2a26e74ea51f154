"""Error functions made of one function at many points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._problem.inputs import as_arrays, read_table


@functools.partial(jax.tree_util.register_dataclass, data_fields=["fn", "points"], meta_fields=[])
@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """What ``sampled`` returns."""

    fn: Callable[..., Any]
    points: PyTree

    def __call__(self, x: PyTree, *args: PyTree) -> PyTree:
        return jax.vmap(lambda point: as_arrays(self.fn(x, point, *args)))(self.points)


def sampled(fn: Callable[..., Any], points: PyTree) -> Callable[..., Any]:
    """The error function whose errors are ``fn(x, point, *args)`` for each of ``points``.

    A solver that knows this structure takes a Jacobian in one pass, however many variables there
    are, and ``Flopt2`` does not evaluate the points that it has dropped.

    Args:
        fn: The error, or errors, at one point.
        points: An array, or a pytree of arrays, with the points along the leading axis.

    >>> errors = sampled(lambda x, t: x * t - 1, [1.0, 2.0, 3.0])
    >>> errors(2.0).tolist()
    [1.0, 3.0, 5.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function fn(x, point, *args), not {type(fn).__name__}")
    points = as_arrays(read_table(points))
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(points)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "points must be arrays with one leading axis that is not empty, but their shapes are "
            f"{[np.shape(leaf) for leaf in jax.tree.leaves(points)]}"
        )
    return Sampled(fn, points)
