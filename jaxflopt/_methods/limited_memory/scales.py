"""Sizes of the variables and constraints, estimated from a few random passes, with no Jacobian."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxflopt._core.arrays import irregular, quotient
from jaxflopt._core.control import for_each
from jaxflopt._core.executor import always_compiled, xp
from jaxflopt._methods import scaling
from jaxflopt._problem.problem import Problem

_PASSES = 4
_ALIKE = 100.0  # variables within this factor of the usual size are given that size


class Scales(NamedTuple):
    typical: Array  # size of each variable
    units: Array  # of each constraint row


def cost(problem: Problem) -> int:
    return 2 * _PASSES * problem.gradient_cost


def _draws(size: int, dtype: np.dtype) -> np.ndarray:
    return np.stack([irregular(size, dtype, seed) for seed in range(_PASSES)])


def _root_mean_square(by_pass: Array) -> Array:
    return xp.sqrt(xp.mean(by_pass**2, axis=0))


def _usual(values: Array, otherwise: Array | float) -> Array:
    """The geometric mean of the positive values."""
    known = (values > 0) & (values < xp.inf)
    logs = xp.sum(xp.log(xp.where(known, values, 1))) / xp.sum(known, dtype=values.dtype)
    return xp.where(xp.any(known), xp.exp(logs), otherwise)


def _nearest(usual: Array, one: Array, other: Array) -> Array:
    """To the ``usual``, of the sizes between two estimates."""
    return xp.clip(usual, xp.minimum(one, other), xp.maximum(one, other))


@always_compiled
def estimate(problem: Problem, x: Array) -> Scales:
    """With little memory, sizes that differ by chance do harm. So a variable departs from the usual
    size only as far as its start, its slopes and its curvature all agree."""

    def passes(x: Array) -> tuple[Array, Array]:
        rows, pull, _ = problem.pullback(lambda x: (problem.rows(problem.errors(x)), None), x)
        return rows, for_each(pull, _draws(len(rows), x.dtype))

    rows, pulled = passes(x)
    slopes = _root_mean_square(pulled)
    slope = _usual(slopes, 0)
    by_slope = quotient(scaling.spread(rows), slope, 1)
    usual = _usual(xp.abs(x), xp.where(by_slope > 0, by_slope, 1))
    by_effect = usual * quotient(slope, slopes, 1)
    by_start = xp.where(x != 0, xp.abs(x), by_effect)
    own = _nearest(usual, by_start, by_effect)
    near = scaling.nearby(problem, x, scaling.PROBE * own)
    curvatures = quotient(_root_mean_square(passes(near)[1] - pulled), xp.abs(near - x))
    by_curvature = usual * xp.sqrt(quotient(_usual(curvatures, 0), curvatures, xp.inf))
    own = xp.where(by_curvature < xp.inf, _nearest(usual, own, by_curvature), own)
    typical = xp.where((own < _ALIKE * usual) & (usual < _ALIKE * own), usual, own)

    def constraints(x: Array) -> Array:
        return problem.constraint_rows(*problem.constraints(x))

    def change(signs: Array) -> Array:
        return constraints(scaling.nearby(problem, x, scaling.PROBE * typical * signs)) - here

    here = constraints(x)
    changes = for_each(change, _draws(len(x), x.dtype)) / scaling.PROBE
    units = xp.maximum(_root_mean_square(changes), xp.abs(here) / len(x) ** 0.5)
    return Scales(typical, xp.where(units > 0, units, 1))
