"""Questions about a traced function."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.errors import UnexpectedTracerError

from jaxflopt._core.executor import is_key
from jaxflopt._core.types import Equation, Jaxpr, Numeric, Variable

# Where ``custom_jvp`` and ``custom_vjp`` hold Python functions, which are new for each trace.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call")
# In the names of operations that hold Python functions, or allow only some kinds of derivative.
_SPECIAL = ("custom_jvp", "custom_vjp", "hi_primitive", "callback", "ffi", "while")


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation of a jaxpr, those in loops and inner calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    for parameter in equation.params.values():
        for inner in parameter if isinstance(parameter, tuple) else [parameter]:
            if hasattr(inner, "eqns"):
                yield inner


def interpret(
    jaxpr: Jaxpr, inputs: Numeric, outputs: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """Evaluate a jaxpr, with ``outputs(equation, operands)`` for each of its equations. ``inputs``
    begin with the constants."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: list[Variable]) -> list[Numeric]:
        return [v.val if hasattr(v, "val") else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, outputs(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def called(
    equation: Equation, operands: list[Any], outputs: Callable[[Any, list[Any]], list[Any]]
) -> list[Any] | None:
    """The same for the body of an equation that is a call, less any rule for its derivative. None
    for other equations."""
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    inputs = [*getattr(inner, "consts", ()), *operands]
    return interpret(getattr(inner, "jaxpr", inner), inputs, outputs)


def applied(equation: Equation, inputs: list[Numeric]) -> list[Numeric]:
    """The outputs of an equation that has no derivative rule of its own."""
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return outputs if equation.primitive.multiple_results else [outputs]


def widest(jaxpr: Jaxpr) -> int:
    """The number of elements in the largest array that a jaxpr touches."""
    variables = (v for eqn in equations(jaxpr) for v in (*eqn.invars, *eqn.outvars))
    return max((getattr(variable.aval, "size", 1) for variable in variables), default=1)


def widest_from(jaxpr: Jaxpr, variable: Variable) -> int:
    """The same among the arrays that depend on one input."""
    dependent, most = {variable}, 1
    for equation in jaxpr.eqns:
        if any(v in dependent for v in equation.invars if not hasattr(v, "val")):
            dependent.update(equation.outvars)
            most = max(most, *(getattr(v.aval, "size", 1) for v in equation.outvars), 1)
    return most


def is_self_contained(closed: Jaxpr) -> bool:
    """Whether a trace is plain arithmetic, which can stand for its function in every way."""
    names = {equation.primitive.name for equation in equations(closed.jaxpr)}
    is_special = any(word in name for name in names for word in _SPECIAL)
    return not (is_special or closed.effects or any(map(is_key, closed.consts)))


def form(jaxpr: Jaxpr, with_numbers: bool = True) -> list[Any]:
    """A value that is equal for two jaxprs only if they give the same results from the same
    constants and inputs. Rules for derivatives are left out. So are the numbers that its own
    equations take as operands, if it is not to be ``with_numbers``."""
    numbers: dict[Variable, int] = {}

    def define(variables: list[Variable]) -> list[Any]:
        for variable in variables:
            numbers[variable] = len(numbers)
        return [variable.aval for variable in variables]

    def use(variables: list[Variable], with_numbers: bool = True) -> list[Any]:
        return [
            (v.aval, with_numbers and frozen(v.val)) if hasattr(v, "val") else numbers[v]
            for v in variables
        ]

    found: list[Any] = [define([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        names = sorted(equation.params.keys() - _RULES)
        parameters = [(name, _parameter(equation.params[name])) for name in names]
        operands = use(equation.invars, with_numbers)
        found.append((equation.primitive, parameters, operands, define(equation.outvars)))
    return [*found, use(jaxpr.outvars)]


def rules_form(jaxpr: Jaxpr, variables: int = 1) -> list[Any] | None:
    """What ``form`` leaves out, as the derivative by the first few inputs shows it."""
    if not any(_RULES & equation.params.keys() for equation in equations(jaxpr)):
        return None
    count, kinds = len(jaxpr.constvars), [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]

    def derivative(forward: bool, *inputs: Numeric) -> Any:
        def outputs(x: list[Numeric]) -> list[Numeric]:
            return jax.core.eval_jaxpr(jaxpr, inputs[:count], *x, *inputs[count + variables :])

        x = list(inputs[count : count + variables])
        if forward:
            return jax.jvp(outputs, (x,), (x,))
        values, pull = jax.vjp(outputs, x)
        return pull(values)

    for forward in (False, True):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError, UnexpectedTracerError):
            return closed_form(jax.make_jaxpr(partial(derivative, forward))(*kinds))
    return [object()]  # which equals nothing


def closed_form(closed: Jaxpr) -> list[Any]:
    """With its constants."""
    return [form(getattr(closed, "jaxpr", closed)), *map(frozen, getattr(closed, "consts", ()))]


def frozen(array: Numeric) -> Any:
    """As it is now, since the user may write to it. A tracer equals nothing."""
    if isinstance(array, jax.core.Tracer):
        return object()
    array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _parameter(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return closed_form(value)
    if isinstance(value, tuple):
        return [*map(_parameter, value)]
    return frozen(value) if isinstance(value, np.ndarray | jax.Array) else value


def scanned(
    equation: Equation,
    operands: list[Any],
    outputs: Callable[[Any, list[Any]], list[Any]],
    uniform: Callable[[Any], Any],
) -> list[Any]:
    """The same for the body of a ``scan``. Values may be pytrees, and ``uniform`` gives a carried
    one the structure that it keeps from trip to trip."""
    parameters, closed = equation.params, equation.params["jaxpr"]
    body = getattr(closed, "jaxpr", closed)

    def count_unsliced(outer: list[Variable], inner: list[Variable]) -> int:
        """By the shapes, since the parameters that say so differ between versions of JAX."""
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = count_unsliced(equation.outvars, body.outvars)
    held = count_unsliced(equation.invars, body.invars) - carried
    constants = [*getattr(closed, "consts", ()), *operands[:held]]

    def trip(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = interpret(body, [*constants, *carry, *row], outputs)
        return [*map(uniform, found[:carried])], found[carried:]

    first, rows = [*map(uniform, operands[held : held + carried])], operands[held + carried :]
    last, stacked = jax.lax.scan(trip, first, rows, parameters["length"], parameters["reverse"])
    return [*last, *stacked]
