"""Named conditions, such as a process corner with its temperature. A *case* is one specification
under one of them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.spec import Spec
from jaxflopt._solve.call import is_array


class Condition(NamedTuple):
    name: Any
    args: tuple[PyTree, ...]  # that follow the user's own: its value

    @property
    def form(self) -> Hashable:
        """All but its numbers. Conditions of one form share compiled code."""
        leaves, structure = jax.tree.flatten(self.args)
        return structure, *(
            jax.typeof(leaf) if is_array(leaf) else leaf if isinstance(leaf, str) else id(leaf)
            for leaf in leaves
        )


class Case(NamedTuple):
    spec: Spec
    number: int  # of that
    condition: int


def read_conditions(conditions: Any) -> tuple[Condition, ...]:
    """Without any there is one, which has no name and no value."""
    if conditions is None:
        return (Condition(None, ()),)
    if not isinstance(conditions, Mapping):
        raise TypeError(
            'conditions must be a dict of names and values, such as {"hot": 125, "cold": -40}, '
            f"not {conditions!r:.200}"
        )
    if not conditions:
        raise ValueError("conditions is empty; name at least one, or leave it out")
    for name in conditions:
        if not isinstance(name, str):
            raise TypeError(f"the name of a condition must be a string, not {name!r}")
    return tuple(Condition(name, (value,)) for name, value in conditions.items())
