"""A program with its callbacks lifted out.

A callback takes longer than the model that answers it, and a design has two for each specification.
So one program gives the ``Questions`` of all the sites, the models answer them together, and
another is ``Given`` the answers. A site within a loop stays a callback.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxflopt._core.types import Equation, PyTree
from jaxflopt._external.call_site import asked
from jaxflopt._problem import jaxprs

BySite = dict[tuple[int, str], Any]  # by the place in the trace, and the name of the inputs


@dataclasses.dataclass(frozen=True)
class Questions:
    function: Callable[..., Any]

    def __call__(self, *args: PyTree) -> BySite:
        return _evaluated(self.function, args, {})[0]


@dataclasses.dataclass(frozen=True)
class Given:
    function: Callable[..., Any]

    def __call__(self, answers: BySite, *args: PyTree) -> PyTree:
        return _evaluated(self.function, args, answers)[1]


def _evaluated(
    function: Callable[..., Any], args: PyTree, answers: BySite
) -> tuple[BySite, PyTree]:
    """JAX drops the callbacks whose results go unused."""
    closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    questions: BySite = {}
    pending: list[tuple[int, str]] = []

    def outputs(equation: Equation, operands: list[Array]) -> list[Array]:
        if (found := jaxprs.called(equation, operands, outputs)) is not None:
            return found
        if equation.primitive.name != "name":
            return jaxprs.applied(equation, operands)
        if asked(name := equation.params["name"]):
            pending.append(key := (len(questions), name))
            questions[key] = operands[0]
        elif pending:
            return [answers.get(pending.pop(), operands[0])]
        return operands

    leaves = jaxprs.interpret(closed.jaxpr, closed.consts, outputs)
    return questions, jax.tree.unflatten(jax.tree.structure(shapes), leaves)
