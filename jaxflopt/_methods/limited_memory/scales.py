"""Sizes of the variables and constraints, estimated from a few random passes, with no Jacobian."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxflopt._core.arrays import irregular, quotient
from jaxflopt._core.control import for_each, for_loop
from jaxflopt._core.executor import always_compiled, xp
from jaxflopt._methods import scaling
from jaxflopt._problem.problem import Problem

_PASSES = 4
_ALIKE = 100.0  # variables within this factor of the usual size are given that size
_BALANCINGS = 4  # each halves the digits by which a size is wrong
_BALANCED = 8.0  # as ``_ALIKE``, for the sizes that those leave
_FEW = 40  # variables, whose sizes twice the usual memory of L-BFGS can learn by itself


class Scales(NamedTuple):
    typical: Array  # size of each variable
    units: Array  # of each constraint row


def cost(problem: Problem) -> int:
    return (1 + _BALANCINGS * (problem.size > _FEW)) * _PASSES * problem.gradient_cost


def _draws(size: int, dtype: np.dtype) -> np.ndarray:
    return np.stack([irregular(size, dtype, seed) for seed in range(_PASSES)])


def _root_mean_square(by_pass: Array) -> Array:
    return xp.sqrt(xp.mean(by_pass**2, axis=0))


def _usual(values: Array, otherwise: Array | float) -> Array:
    """The geometric mean of the positive values."""
    known = (values > 0) & (values < xp.inf)
    logs = xp.sum(xp.log(xp.where(known, values, 1))) / xp.sum(known, dtype=values.dtype)
    return xp.where(xp.any(known), xp.exp(logs), otherwise)


def _is_near(sizes: Array, usual: Array, factor: float) -> Array:
    return (sizes < factor * usual) & (usual < factor * sizes)


def _gradients(problem: Problem, points: Array) -> Array:
    """At each point, of its own random sum of the errors' rows."""

    def gradient(pair: tuple[Array, Array]) -> Array:
        x, weights = pair
        return problem.pullback(lambda x: (problem.rows(problem.errors(x)), None), x)[1](weights)

    return for_each(gradient, (points, _draws(problem.num_rows, points.dtype)))


def _balanced(problem: Problem, x: Array, gradients: Array, sizes: Array) -> Array:
    """A step towards sizes over which all the slopes change alike (Ruiz's equilibration). That is
    the preconditioner. A variable along which nothing curves keeps its size."""
    moves = scaling.PROBE * sizes * xp.sign(_draws(len(x), x.dtype))
    points = for_each(partial(scaling.nearby, problem, x), moves)
    changes = _root_mean_square(_gradients(problem, points) - gradients)
    curved = changes > problem.eps**0.75 * _root_mean_square(gradients)  # or else it is rounding
    changes = xp.where(curved & (changes < xp.inf), changes * sizes, 0)
    return sizes * xp.sqrt(quotient(_usual(changes, 0), changes, 1))


@always_compiled
def estimate(problem: Problem, x: Array) -> Scales:
    """With little memory, sizes that differ by chance do harm. So a variable departs from the usual
    size only as far as its start and its slopes agree; and its curvature has the last word."""
    gradients = _gradients(problem, xp.tile(x, (_PASSES, 1)))
    slopes = _root_mean_square(gradients)
    slope = _usual(slopes, 0)
    by_slope = quotient(scaling.spread(problem.rows(problem.errors(x))), slope, 1)
    usual = _usual(xp.abs(x), xp.where(by_slope > 0, by_slope, 1))
    by_effect = usual * quotient(slope, slopes, 1)
    by_start = xp.where(x != 0, xp.abs(x), by_effect)
    own = xp.clip(usual, xp.minimum(by_start, by_effect), xp.maximum(by_start, by_effect))
    typical = xp.where(_is_near(own, usual, _ALIKE), usual, own)
    if problem.size > _FEW:
        own = for_loop(_BALANCINGS, lambda _, own: _balanced(problem, x, gradients, own), typical)
        typical = xp.where(_is_near(own, usual, _BALANCED), usual, own)

    def constraints(x: Array) -> Array:
        return problem.constraint_rows(*problem.constraints(x))

    def change(signs: Array) -> Array:
        return constraints(scaling.nearby(problem, x, scaling.PROBE * typical * signs)) - here

    here = constraints(x)
    changes = for_each(change, _draws(len(x), x.dtype)) / scaling.PROBE
    units = xp.maximum(_root_mean_square(changes), xp.abs(here) / len(x) ** 0.5)
    return Scales(typical, xp.where(units > 0, units, 1))
