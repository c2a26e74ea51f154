"""All that ``design`` asks of the search: a request, its starts and its allowed values."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._api.multistart import read_starts
from jaxflopt._api.starts import sample_starts
from jaxflopt._core.types import PyTree
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.allowed import Allowed, read_allowed
from jaxflopt._design.statement.request import Options, Request, read_request
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._problem.by_name import nearest
from jaxflopt._problem.inputs import check_count

_OWN = ("values", "starts", "max_nodes")
_KEYWORDS = [name for name in (*Options._fields, *_OWN) if name != "cost"]


class Brief(NamedTuple):
    request: Request
    starts: list[PyTree]
    allowed: Allowed
    max_nodes: int | None

    @property
    def is_discrete(self) -> bool:
        return any(values is not None for values in self.allowed)

    @property
    def settings(self) -> dict[str, Any]:
        """For a checkpoint: those that the request does not hold."""
        values = [False if own is None else own for own in self.allowed]
        return {"values": values, "start/others": self.starts[1:]}


def read_brief(call: str, specs: Any, x0: PyTree, args: PyTree, keywords: dict[str, Any]) -> Brief:
    for name in keywords.keys() - set(_KEYWORDS):
        raise TypeError(f"{call} has no argument {name!r}; {nearest(name, _KEYWORDS)}")
    keywords = {"progress": None} | keywords
    values, starts, max_nodes = (keywords.pop(name, None) for name in _OWN)
    if max_nodes is not None:
        check_count("max_nodes", max_nodes, 1)
    request = read_request(specs, x0, args, Options(**keywords))
    names = labels.part_names(request.x0)
    allowed = read_allowed(values, request.x0, request.bounds, "values", names)
    return Brief(request, _starts(request, starts), allowed, max_nodes)


def _starts(request: Request, starts: PyTree) -> list[PyTree]:
    if starts is None:
        return [request.x0]
    first = []
    if np.isscalar(starts):
        check_count("starts", starts, 1)
        first, count, seed = [request.x0], starts, request.options.seed
        starts = sample_starts(request.x0, count, bounds=request.options.bounds, seed=seed)  # type: ignore[arg-type]
        starts = jax.tree.map(lambda leaf: leaf[:-1], starts)
    else:
        starts = read_starts(starts)
    if jax.tree.map(lambda leaf: leaf.shape[1:], starts) != jax.tree.map(np.shape, request.x0):
        raise ValueError("starts must be a count, or a pytree like x0 with a leading axis")
    rows = [
        jax.tree.map(operator.itemgetter(i), starts) for i in range(len(jax.tree.leaves(starts)[0]))
    ]
    return first + [request.tree(np.clip(flat(row), *request.bounds)) for row in rows]
