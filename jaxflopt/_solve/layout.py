"""Between the user's pytrees and flat arrays, and from a flat result to a ``Solution``."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import integer
from jaxflopt._core.executor import xp
from jaxflopt._core.types import DType, Leaf, Numeric, PyTree, TreeDef
from jaxflopt._methods.common import Result
from jaxflopt._problem.function import Function
from jaxflopt._problem.messages import Given
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason
from jaxflopt._solve.solution import History, Outcome, Solution


def ravel(tree: PyTree, dtype: DType) -> Array:
    leaves = [xp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves) if leaves else xp.zeros(0, dtype)


def unravel(shapes: PyTree, flat: Numeric, restore_dtypes: bool = False) -> PyTree:
    """The last axis of ``flat`` as a pytree like ``shapes``."""
    structure: TreeDef
    leaves, structure = jax.tree.flatten(shapes)
    parts, end = [], 0
    for leaf in leaves:
        start, end = end, end + math.prod(leaf.shape)
        part = flat[..., start:end].reshape((*flat.shape[:-1], *leaf.shape))
        parts.append(part.astype(leaf.dtype) if restore_dtypes else part)
    return structure.unflatten(parts)


def shapes_of(tree: PyTree) -> PyTree:
    def shape(leaf: Leaf) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype)

    return jax.tree.map(shape, tree)


class Layout(NamedTuple):
    """The shapes of the variables, and of what each function returns."""

    x: PyTree
    errors: PyTree
    ineq: PyTree
    eq: PyTree

    def solution(self, problem: Problem, result: Result) -> Solution:
        best, multipliers = result.best, result.multipliers
        reason, converged = integer(result.reason), result.reason == Reason.CONVERGED
        if problem.p is None:
            weights = multipliers.objective.reshape(-1, problem.errors.size).sum(axis=0)
        else:
            weights = least_pth.multipliers(problem.magnitudes(best.errors), problem.p)
            slope = problem.reported_slope(best.value)
            multipliers = jax.tree.map(lambda y: y * slope, multipliers)
        ran_off = (
            (reason == Reason.UNBOUNDED)
            | (reason == Reason.RAN_OFF)
            | (reason == Reason.RAN_OFF_INFEASIBLE)
        )
        outcome = Outcome(
            reason, best.feasible | converged, given(problem), ran_off * result.farthest
        )
        return Solution(
            x=unravel(self.x, best.x, restore_dtypes=True),
            value=best.value,
            errors=_unravel_output(self.errors, problem.errors, best.errors),
            multipliers=_unravel_output(self.errors, problem.errors, weights),
            ineq_multipliers=_unravel_output(self.ineq, problem.ineq, multipliers.ineq),
            eq_multipliers=_unravel_output(self.eq, problem.eq, multipliers.eq),
            bound_multipliers=unravel(self.x, multipliers.bounds),
            violation=best.violation,
            optimality=result.optimality,
            status=reason // 10,
            success=converged,
            num_evals=integer(result.evals),
            history=History(result.history),
            _outcome=integer(outcome.packed()),
            _memory=result.memory,
            accuracy=result.accuracy,
        )


def given(problem: Problem) -> int:
    signed = not problem.absolute and problem.errors.size > 1
    return int(Given.SIGNED * signed | Given.BOUNDS * problem.bounded)


def _unravel_output(shapes: PyTree, function: Function | None, flat: Array) -> PyTree:
    if function and function.points:
        flat = flat.reshape(len(function.points[0]), -1)
    return unravel(shapes, flat)
