"""Many responses as one function, so that they share their compiled programs.

Compiling even a small program takes far longer than running it, and a design has several for each
response. Responses that a loop has made mostly have the same *code*, and differ only in numbers.
One copy of that code then serves them all. If there are many codes, they become the branches of
one function.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import Equation, Jaxpr, Numeric, PyTree
from jaxflopt._design.worst_case.programs import Admitted
from jaxflopt._problem import jaxprs
from jaxflopt._solve import cache
from jaxflopt._solve.call import Task, is_array

_MANY_CODES = 8  # for fewer, their own programs compile soon enough, and run without a branch


class _Code:
    """The traces of some responses that differ only in their numbers."""

    def __init__(self, traces: Sequence[Jaxpr]) -> None:
        self._jaxpr = traces[0].jaxpr
        numbers = [[*trace.consts, *_literals(trace.jaxpr)] for trace in traces]
        self._tables = [*map(_table, zip(*numbers, strict=True))]

    def __call__(self, row: Array, inputs: list[Numeric]) -> Array:
        numbers = (
            table[0] if len(table) == 1 else jnp.asarray(table)[row] for table in self._tables
        )
        constants = [next(numbers) for _ in self._jaxpr.constvars]

        def outputs(equation: Equation, operands: list[Any]) -> list[Any]:
            pairs = zip(equation.invars, operands, strict=True)
            own = [next(numbers) if hasattr(variable, "val") else a for variable, a in pairs]
            return jaxprs.applied(equation, own)

        typed = [
            jnp.asarray(a, v.aval.dtype) for a, v in zip(inputs, self._jaxpr.invars, strict=True)
        ]
        return jaxprs.interpret(self._jaxpr, [*constants, *typed], outputs)[0]


def _table(column: Sequence[Numeric]) -> np.ndarray:
    """It has one row if they are all equal: a constant, which XLA can make use of."""
    first = np.array(column[0])
    is_shared = all(np.asarray(own).tobytes() == first.tobytes() for own in column)
    return first[None] if is_shared else np.array(column)


def _literals(jaxpr: Jaxpr) -> list[np.ndarray]:
    variables = (variable for equation in jaxpr.eqns for variable in equation.invars)
    return [np.asarray(v.val, v.aval.dtype) for v in variables if hasattr(v, "val")]


@dataclasses.dataclass(frozen=True, eq=False)
class _Pool:
    codes: list[_Code]
    version: object = dataclasses.field(default_factory=object)  # which does not keep it alive


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Member:
    """One response of a pool, which is called as the response itself is."""

    pool: _Pool
    place: Numeric  # the number of its code, and its row in the tables of that

    @property
    def branches(self) -> bool:
        """If so, ``vmap`` over the members would run every code for each."""
        return len(self.pool.codes) > 1

    def __call__(self, *arguments: PyTree) -> Array:
        inputs = [leaf for leaf in jax.tree.leaves(arguments) if is_array(leaf)]
        code, row = self.place
        return jax.lax.switch(code, [partial(own, row, inputs) for own in self.pool.codes])


def joined(responses: Sequence[Admitted]) -> list[Admitted]:
    """The same responses, as members of pools where that saves compiling. Each must have a
    ``trace``, and they must take and return the same shapes."""
    functions, structure = jax.tree.flatten([own.function for own in responses])
    task = Task(structure, tuple(functions), version=[own.version for own in responses])
    kept = cache.entry(task).items  # so that a later design finds the same pools
    if "members" not in kept:
        kept["members"] = _members([_with_indices_as_numbers(own.trace) for own in responses])
    return [
        own._replace(function=member, version=member.pool.version) if member else own
        for own, member in zip(responses, kept["members"], strict=True)
    ]


def _with_indices_as_numbers(trace: Jaxpr) -> Jaxpr:
    """So that ``x[2]`` and ``x[3]`` have the same code."""

    def outputs(equation: Equation, operands: list[Any]) -> list[Any]:
        if equation.primitive.name != "slice" or set(equation.params["strides"] or ()) - {1}:
            return jaxprs.applied(equation, operands)
        starts, shape = equation.params["start_indices"], equation.outvars[0].aval.shape
        return [jax.lax.dynamic_slice(operands[0], starts, shape, allow_negative_indices=False)]

    def evaluate(*inputs: Array) -> list[Array]:
        return jaxprs.interpret(trace.jaxpr, [*trace.consts, *inputs], outputs)

    return jax.make_jaxpr(evaluate)(*(variable.aval for variable in trace.jaxpr.invars))


def _members(traces: Sequence[Jaxpr]) -> list[Member | None]:
    forms: list[Any] = []
    groups: list[list[int]] = []  # of the traces that have each form
    for number, trace in enumerate(traces):
        if (form := jaxprs.form(trace.jaxpr, with_numbers=False)) not in forms:
            forms.append(form)
            groups.append([])
        groups[forms.index(form)].append(number)
    pools = [groups] if len(groups) >= _MANY_CODES else [[own] for own in groups if len(own) > 1]
    members: list[Member | None] = [None] * len(traces)
    for own in pools:
        pool = _Pool([_Code([traces[number] for number in group]) for group in own])
        for code, group in enumerate(own):
            for row, number in enumerate(group):
                members[number] = Member(pool, np.array([code, row], np.int32))
    return members
