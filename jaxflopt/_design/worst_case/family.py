"""Specifications that share a response, as a pass band and its stop bands do.

Compiling takes time in proportion to the operations, so a solve maps one copy of it over them.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxflopt._core.types import Leaf, PyTree
from jaxflopt._design.statement.violation import PROFILES, Violation
from jaxflopt._design.worst_case.pool import Member
from jaxflopt._design.worst_case.programs import over
from jaxflopt._design.worst_case.response import Response
from jaxflopt._solve.call import is_array

_NUMBERS = (*PROFILES, "condition", "extremes")
_NUMBERS_IN_POOL = (*_NUMBERS, "response", "coordinates")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """Violations that differ only in numbers: their limits, weights, conditions and extremes,
    and their places in a pool."""

    first: Violation  # with None in place of those
    numbers: dict[str, PyTree]  # by member

    @classmethod
    def of(cls, members: Sequence[Response]) -> "Family":
        def stacked(*leaves: Leaf) -> np.ndarray | None:
            return np.array(leaves) if is_array(leaves[0]) else None

        names = _NUMBERS_IN_POOL if isinstance(members[0].violation.response, Member) else _NUMBERS
        own = [{name: getattr(m.violation, name) for name in names} for m in members]
        rest = jax.tree.map(lambda leaf: None if is_array(leaf) else leaf, own[0])
        return cls(dataclasses.replace(members[0].violation, **rest), jax.tree.map(stacked, *own))

    def map(self, function: Callable[[Violation, Any], PyTree], rows: PyTree) -> PyTree:
        """``function(violation, row)`` for each member, stacked."""

        def of_member(own: tuple[dict[str, PyTree], PyTree]) -> PyTree:
            rest = {name: getattr(self.first, name) for name in self.numbers}
            fields = jax.tree.map(
                lambda leaf, number: number if leaf is None else leaf,
                rest,
                own[0],
                is_leaf=lambda node: node is None,
            )
            return function(dataclasses.replace(self.first, **fields), own[1])

        if isinstance(self.first.response, Member) and self.first.response.branches:
            return jax.lax.map(of_member, (self.numbers, rows))
        if len(jax.tree.leaves(rows)[0]) > 1:
            return over(of_member, (self.numbers, rows))
        only = jax.tree.map(lambda leaf: leaf[0], (self.numbers, rows))
        return jax.tree.map(lambda leaf: leaf[None], of_member(only))


def families(responses: dict[int, Response], kind: Callable[[int], Hashable]) -> list[list[int]]:
    """The keys of the ``responses``, by family. The members of one are also of one ``kind``."""
    found: dict[Hashable, list[int]] = {}
    for place, response in responses.items():
        found.setdefault((_likeness(response), kind(place)), []).append(place)
    return list(found.values())


def _likeness(response: Response) -> Hashable:
    if response.simulated:  # whose calls are planned site by site
        return id(response.origin)
    violation, coordinates = response.violation, response.violation.coordinates
    profiles = [getattr(violation, name) for name in PROFILES]
    forms = [id(profile) if callable(profile) else np.shape(profile) for profile in profiles]
    code = id(violation.response), id(coordinates.table)
    return (
        violation.response.pool if isinstance(violation.response, Member) else code,
        coordinates.names,
        response.condition.form,
        violation.extremes and violation.extremes.sides,
        *forms,
    )
