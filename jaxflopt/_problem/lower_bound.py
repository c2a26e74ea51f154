"""A value below which a function cannot go, read from its jaxpr.

An error such as ``abs(z) - limit`` has a kink where z = 0, at which no gradient shows that it is
least. Its form does. This is interval arithmetic with lower ends only, and -inf for "unknown".
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core.types import Equation, Jaxpr, Numeric
from jaxflopt._problem.jaxprs import applied, called, equations, interpret

_MAGNITUDES = frozenset({"abs", "sqrt"})
_RISING = frozenset(  # in each operand that depends on x, so they map lower ends to lower ends
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy copy_p max min reduce_max
    reduce_min reduce_sum reshape rev slice split squeeze stack transpose unstack
    """.split()  # noqa: SIM905
)


class _Least(NamedTuple):
    """Stands for a value that depends on x."""

    end: Numeric


def takes_magnitudes(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _MAGNITUDES for equation in equations(jaxpr))


def lower_bound(jaxpr: Jaxpr, constants: list[Numeric], x: Array, *others: Numeric) -> Array:
    """Of the jaxpr's output, for any value of its first input."""
    inputs = [*constants, _Least(jnp.full_like(x, -jnp.inf)), *others]
    return _end(interpret(jaxpr, inputs, _outputs)[0])


def _end(value: Any) -> Numeric:
    return value.end if isinstance(value, _Least) else value


def _outputs(equation: Equation, inputs: list[Numeric]) -> list[Any]:
    name, varies = equation.primitive.name, [isinstance(value, _Least) for value in inputs]
    if (found := called(equation, inputs, _outputs)) is not None:
        return found
    plain = not (equation.effects or name.startswith("custom_") or "callback" in name)
    if plain and not any(varies):
        return applied(equation, inputs)

    # Only real numbers have a lower end. Others that depend on x, such as flags, have None.
    kinds, ends = [variable.aval for variable in equation.outvars], [*map(_end, inputs)]
    real = [jnp.issubdtype(kind.dtype, jnp.floating) for kind in kinds]
    if name in _RISING and all(real) and all(end is not None for end in ends):
        return [*map(_Least, applied(equation, ends))]
    end = _rule(name, equation.params, ends, varies) if all(real) else -jnp.inf
    return [
        _Least(jnp.full(kind.shape, end, kind.dtype) if is_real else None)
        for kind, is_real in zip(kinds, real, strict=True)
    ]


def _rule(name: str, params: Any, ends: list[Numeric], varies: list[bool]) -> Numeric:
    if name in (*_MAGNITUDES, "square") or (name == "integer_pow" and params["y"] % 2 == 0):
        return 0
    if name == "select_n":
        return functools.reduce(jnp.minimum, ends[1:]) if varies[0] else jax.lax.select_n(*ends)
    if name not in ("sub", "mul", "div", "pow") or any(end is None for end in ends):
        return -jnp.inf
    left, right = ends
    if name == "sub":
        return -jnp.inf if varies[1] else left - right
    if name == "pow":
        return jnp.where(left >= 0, 0, -jnp.inf)
    if all(varies) or (name == "div" and varies[1]):
        return jnp.where((left >= 0) & (right >= 0), 0, -jnp.inf)
    constant = right if varies[0] else left
    return jnp.where(constant > 0, left * right if name == "mul" else left / right, -jnp.inf)
