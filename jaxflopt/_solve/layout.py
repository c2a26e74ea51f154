"""From the user's pytrees to a flat problem, and from a flat result to a ``Solution``."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import quotient
from jaxflopt._methods.common import Result
from jaxflopt._problem.function import Function
from jaxflopt._problem.inputs import as_arrays
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.sampled import Sampled
from jaxflopt._problem.status import Reason
from jaxflopt._solve.call import Call, function_name
from jaxflopt._solve.solution import History, Solution


def ravel(tree: Any, dtype: Any) -> Array:
    leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


def unravel(shapes: Any, flat: Array, restore_dtypes: bool = False) -> Any:
    """``flat`` as a pytree like ``shapes``."""
    structure: Any
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in leaves)])
    parts = [flat[a:b].reshape(leaf.shape) for a, b, leaf in zip(ends, ends[1:], leaves)]  # noqa: B905
    if restore_dtypes:
        parts = [part.astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    return structure.unflatten(parts)


def _shapes(tree: Any) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))

    return jax.tree.map(shape, tree)


class Layout(NamedTuple):
    """The shapes of the variables, and of what each function returns."""

    x: Any
    errors: Any
    ineq: Any
    eq: Any

    def solution(self, problem: Problem, result: Result) -> Solution:
        best, multipliers = result.best, result.multipliers
        if problem.p is None:
            weights = multipliers.objective.reshape(-1, problem.errors.size).sum(axis=0)
        else:
            weights = least_pth.multipliers(problem.magnitudes(best.errors), problem.p)
            if problem.absolute:  # the methods minimised half the square
                multipliers = jax.tree.map(lambda y: quotient(y, best.value), multipliers)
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
            status=result.reason // 10,
            success=result.reason == Reason.CONVERGED,
            num_evals=result.evals,
            history=History(result.history),
            _outcome=2 * result.reason + (best.feasible | (result.reason == Reason.CONVERGED)),
            _memory=result.memory,
        )


def _unravel_output(shapes: Any, function: Function | None, flat: Array) -> Any:
    if function and function.points:
        by_point = flat.reshape(len(function.points[0]), -1)
        return jax.vmap(lambda row: unravel(shapes, row))(by_point)
    return unravel(shapes, flat)


def flatten(call: Call) -> tuple[Problem, Array, Layout]:
    """Trace each of the user's functions once: the flat problem, its start, and the way back."""
    task, inputs = call
    x_shapes = _shapes(inputs.x0)
    dtype = jnp.result_type(*(leaf.dtype for leaf in jax.tree.leaves(x_shapes)))
    x0 = ravel(inputs.x0, dtype)

    names = (function_name(task.solver), "ineq", "eq")
    traced = [_trace(call, place, name, x0, x_shapes) for place, name in enumerate(names)]
    (errors, ineq, eq), shapes = zip(*traced, strict=True)
    _check_outputs(call, errors, shapes[0], ineq, eq)

    dtypes = [leaf.dtype for leaf in jax.tree.leaves((x_shapes, shapes))]
    lower, upper = inputs.bounds or (np.full(len(x0), -np.inf), np.full(len(x0), np.inf))
    problem = Problem(
        errors=errors,
        ineq=ineq,
        eq=eq,
        lower=jnp.asarray(lower, dtype),
        upper=jnp.asarray(upper, dtype),
        p=None if inputs.p is None else jnp.asarray(inputs.p, dtype),
        absolute=task.absolute,
        bounded=inputs.bounds is not None,
        eps=max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact)),
    )
    return problem, x0, Layout(x_shapes, *shapes)


def _trace(call: Call, place: int, name: str, x0: Array, x_shapes: Any) -> tuple[Any, Any]:
    """One of the three functions and the shapes of its output; no function if that is empty."""
    task, arrays = call.task, [jnp.asarray(array) for array in call.inputs.arrays]
    given: Any = task.functions(arrays)[place]
    if given is None:
        return None, None
    point_structure: Any
    points, point_structure = jax.tree.flatten(given.points if isinstance(given, Sampled) else None)
    shapes = []

    def flat_function(x: Array, arrays: list[Array], point: list[Array]) -> Array:
        parts = task.functions(arrays)
        function: Any = parts[place]
        variables = unravel(x_shapes, x, restore_dtypes=True)
        if points:
            output = function.fn(variables, point_structure.unflatten(point), *parts[-1])
        else:
            output = function(variables, *parts[-1])
        output = _numbers(name, output)
        shapes.append(_shapes(output))
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(output)))
        return ravel(output, jnp.result_type(x, 1j) if is_complex else x.dtype)

    function = Function.trace(flat_function, x0, arrays, points)
    return (function if function.size else None), shapes[0]


def _numbers(name: str, output: Any) -> Any:
    if output is None:
        raise TypeError(f"{name} returned None; it must return numbers")
    try:
        output = jax.tree.map(jnp.asarray, as_arrays(output))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return numbers, but it returned {output!r}") from None
    if any(leaf.dtype == bool for leaf in jax.tree.leaves(output)):
        raise TypeError(
            f"{name} returned True or False; return a number, such as a - b in place of a >= b"
        )
    return output


def _check_outputs(
    call: Call, errors: Function | None, shapes: Any, ineq: Function | None, eq: Function | None
) -> None:
    solver = call.task.solver
    if errors is None:
        raise ValueError(f"{function_name(solver)} returned an empty array: nothing to minimise")
    if solver == "minimize" and (errors.size != 1 or errors.is_complex):
        raise ValueError(
            f"fun must return one real number, but it returned {shapes}; "
            "for several errors use minimax or least_pth"
        )
    if errors.is_complex and not call.task.absolute:
        raise TypeError("errors returned complex numbers; pass absolute=True to use their moduli")
    for name, function in (("ineq", ineq), ("eq", eq)):
        if function and function.is_complex:
            raise TypeError(f"{name} must be real; return real and imaginary parts separately")
