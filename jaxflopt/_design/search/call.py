"""All that ``design`` asks of the search: a request, its starts and its allowed values."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._api.multistart import read_starts
from jaxflopt._api.starts import sample_starts
from jaxflopt._core.types import PyTree
from jaxflopt._design.search import sigma_design
from jaxflopt._design.search.confirmation import Answer
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.statement.allowed import Allowed, hull
from jaxflopt._design.statement.request import Options, Request, read_request
from jaxflopt._design.statement.steps import Multiples
from jaxflopt._design.statement.variables import flat
from jaxflopt._explore.clock import read_max_time
from jaxflopt._problem.by_name import nearest
from jaxflopt._problem.inputs import check_count
from jaxflopt._problem.ranges import centre, finite_ranges
from jaxflopt._runs.archive import Path
from jaxflopt._runs.linear_starts import as_first_sampled

_OWN = ("values", "starts", "max_nodes")
_OF_OTHER_CALLS = ("cost", "choices", "distribution", "fidelity")
_KEYWORDS = [name for name in (*Options._fields, *_OWN) if name not in _OF_OTHER_CALLS]


class DesignCall(NamedTuple):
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
        values = [own if isinstance(own, np.ndarray) else False for own in self.allowed]
        steps = {k: own.step for k, own in enumerate(self.allowed) if isinstance(own, Multiples)}
        explores = [True] * self.request.options.explore  # no entry otherwise, as in older files
        others = {"start/others": self.starts[1:], "method/explore": explores}
        return {"values": values, "values/steps": steps, **others}

    def solve(self, plan: Plan, starts: list[PyTree]) -> Answer:
        return sigma_design.designed(plan, starts, self.allowed, self.max_nodes)

    def solve_again(self, plan: Plan, start: PyTree) -> Answer:
        """From an earlier answer."""
        return sigma_design.designed(plan, [start], self.allowed, self.max_nodes, is_again=True)

    def for_checkpoint(self, path: Path | None) -> "DesignCall":
        """With the starts that the file has, if an earlier version sampled them."""
        if path is None or len(self.starts) == 1:
            return self
        request, others = self.request, jax.tree.map(lambda *a: np.stack(a), *self.starts[1:])
        others = as_first_sampled(path, others, request.options.bounds, of_design=True)
        return self._replace(starts=[self.starts[0], *_rows(request, others)])


def read_design_call(
    call: str, specs: Any, x0: PyTree, args: PyTree, keywords: dict[str, Any]
) -> DesignCall:
    for name in keywords.keys() - set(_KEYWORDS):
        raise TypeError(f"{call} has no argument {name!r}; {nearest(name, _KEYWORDS)}")
    keywords = {"progress": None} | keywords
    values, starts, max_nodes = (keywords.pop(name, None) for name in _OWN)
    if max_nodes is not None:
        check_count("max_nodes", max_nodes, 1)
    explores, max_time = keywords.get("explore", False), keywords.get("max_time")
    if not isinstance(explores, bool | np.bool_):
        raise TypeError(f"explore must be True or False, not {explores!r}")
    keywords["explore"] = bool(explores) or x0 is None or max_time is not None
    keywords["max_time"] = None if max_time is None else read_max_time(max_time)
    start = centre(keywords.get("bounds")) if x0 is None else x0
    request = read_request(specs, start, args, Options(**keywords))
    request = request._replace(has_start=x0 is not None)
    allowed = request.allowed(values)
    if request.options.explore:
        finite_ranges(hull(allowed, request.variables.bounds), request.x0)
    return DesignCall(request, _starts(request, starts), allowed, max_nodes)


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
    return first + _rows(request, starts)


def _rows(request: Request, starts: PyTree) -> list[PyTree]:
    rows = [
        jax.tree.map(operator.itemgetter(i), starts) for i in range(len(jax.tree.leaves(starts)[0]))
    ]
    variables = request.variables
    return [variables.tree(variables.rounded(np.clip(flat(z), *variables.bounds))) for z in rows]
