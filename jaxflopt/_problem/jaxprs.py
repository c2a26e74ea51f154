"""Questions about a traced function."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those in loops and inner calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                if hasattr(inner, "eqns"):
                    yield from equations(inner)


def interpret(jaxpr: Any, inputs: Any, outputs: Callable[[Any, list[Any]], list[Any]]) -> list[Any]:
    """Evaluate a jaxpr, with ``outputs(equation, operands)`` for each of its equations. ``inputs``
    begin with the constants."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: Any) -> list[Any]:
        return [v.val if hasattr(v, "val") else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, outputs(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def applied(equation: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of an equation that has no derivative rule of its own."""
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return outputs if equation.primitive.multiple_results else [outputs]


def widest(jaxpr: Any) -> int:
    """The number of elements in the largest array that a jaxpr touches."""
    variables = (v for eqn in equations(jaxpr) for v in (*eqn.invars, *eqn.outvars))
    return max((getattr(variable.aval, "size", 1) for variable in variables), default=1)


def widest_from(jaxpr: Any, variable: Any) -> int:
    """The same among the arrays that depend on one input."""
    dependent, most = {variable}, 1
    for equation in jaxpr.eqns:
        if any(v in dependent for v in equation.invars if not hasattr(v, "val")):
            dependent.update(equation.outvars)
            most = max(most, *(getattr(v.aval, "size", 1) for v in equation.outvars), 1)
    return most


def are_alike(first: Any, second: Any) -> bool:
    """Whether two jaxprs are sure to give the same results from the same constants and inputs."""
    twins: dict[Any, Any] = {}

    def define(ones: Any, others: Any) -> bool:
        twins.update(zip(ones, others, strict=False))
        return [one.aval for one in ones] == [other.aval for other in others]

    def use(ones: Any, others: Any) -> bool:
        return len(ones) == len(others) and all(
            _are_equal_numbers(one, other) if hasattr(one, "val") else twins.get(one) is other
            for one, other in zip(ones, others, strict=True)
        )

    return (
        define([*first.constvars, *first.invars], [*second.constvars, *second.invars])
        and len(first.eqns) == len(second.eqns)
        and all(
            one.primitive is other.primitive
            and use(one.invars, other.invars)
            and one.params.keys() == other.params.keys()
            and all(_are_equal(value, other.params[name]) for name, value in one.params.items())
            and define(one.outvars, other.outvars)
            for one, other in zip(first.eqns, second.eqns, strict=True)
        )
        and use(first.outvars, second.outvars)
    )


def _are_equal_numbers(one: Any, other: Any) -> bool:
    """A longer literal may be the user's own array, and so have changed in both."""
    if not hasattr(other, "val") or one.aval != other.aval or one.aval.shape:
        return False
    return np.asarray(one.val).tobytes() == np.asarray(other.val).tobytes()


def _are_equal(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if type(one) is not type(other) or isinstance(one, np.ndarray | jax.Array):
        return False
    if hasattr(one, "eqns"):
        held = getattr(one, "consts", ())
        return not held and are_alike(getattr(one, "jaxpr", one), getattr(other, "jaxpr", other))
    if isinstance(one, tuple):
        return len(one) == len(other) and all(map(_are_equal, one, other))
    return bool(one == other)
