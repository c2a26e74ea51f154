"""Branch and bound over allowed values (Dakin, 1965).

A *node* is a set of bounds. It is solved as if every value between them were allowed, and on the
working set alone, so its value is a lower bound. A part that comes out between two allowed values
splits the node in two. A design that is all allowed is surveyed in full, and its peaks join the
working set. Each solve is local, and so is the proof that this gives.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import Numeric
from jaxflopt._design.search.exchange import Exchange, Outcome
from jaxflopt._design.search.pseudocosts import Pseudocosts
from jaxflopt._design.search.warm import memory_of
from jaxflopt._design.statement.allowed import Allowed
from jaxflopt._design.statement.request import Bounds
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._solve import progress
from jaxflopt._solve.solution import Solution

_ON_VALUE = 1e-6  # of the gap to the next: a part this near an allowed value is taken to have it
_GAIN = 1e-6  # relative: a node that promises less is not searched


class Origin(NamedTuple):
    """What a node has from its parent, unless it has come from a checkpoint."""

    memory: np.ndarray | None  # for a warm start
    part: int  # that was branched on
    move: float  # of that, relatively


class Node(NamedTuple):
    bound: float  # its parent's value
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    start: tuple[float, ...]
    origin: Origin | None = None


class Tree:
    def __init__(self, exchange: Exchange, allowed: Allowed, on_node: Callable[[], None]) -> None:
        self.exchange, self.effort, self.judge = exchange, exchange.effort, exchange.judge
        self.request = self.judge.evaluator.request
        self.allowed, self._on_node = allowed, on_node
        self.discrete = np.array([values is not None for values in allowed])
        self.open: list[Node] = []
        self.diving: Node | None = None  # the next node, which is not among the open ones
        self.best: Outcome | None = None
        self.nodes = 0
        self._tried: set[bytes] = set()
        self._pseudocosts = Pseudocosts(len(allowed))

    def plant(self, root: Candidate, bounds: Bounds) -> None:
        """Rounding the continuous design gives a first one to beat."""
        self.exchange.take(root)
        self.open = [_node(-np.inf, *bounds, flat(root.z))]
        self.consider(self._nearest(flat(root.z))[0], bounds)

    def search(self, most: int) -> None:
        """The most promising node first; then down its nearer side, which soon finds a design."""
        display = progress.Display() if self.request.options.progress else None
        try:
            while (self.diving or self.open) and self.nodes < most and not self.effort.is_spent:
                node = self.diving = self.diving or heapq.heappop(self.open)
                self.diving = self._visit(node) if node.bound < self._cutoff else None
                self._on_node()
                if display:
                    best = self.judge.goal(self.best.best) if self.best else np.nan
                    display.update(f"{self.nodes} nodes, {len(self.open)} open, best {best:.7g}")
        except Spent:
            pass
        finally:
            self.open, self.diving = self.remaining, None
            if display:
                display.close()

    @property
    def remaining(self) -> list[Node]:
        nodes, cutoff = [*self.open, *filter(None, [self.diving])], self._cutoff
        return sorted(node for node in nodes if node.bound < cutoff)

    @property
    def _cutoff(self) -> float:
        if self.best is None or any((order := self.judge.order(self.best.best))[:-1]):
            return np.inf
        return order[-1] - _GAIN * abs(order[-1])

    def _visit(self, node: Node) -> Node | None:
        """Returns the child to visit next, if there is one."""
        lower, upper, z = (np.array(part, flat(self.request.z0).dtype) for part in node[1:4])
        start, origin = self.request.tree(np.clip(z, lower, upper)), node.origin
        solution = self.exchange.relax(start, (lower, upper), origin and origin.memory)
        if self.effort.ran_out(solution.status):
            raise Spent
        self.nodes, bound = self.nodes + 1, max(node.bound, _lower_bound(solution))
        if origin and solution.success:
            self._pseudocosts.learn(origin.part, origin.move, bound - node.bound)
        if solution.status == Status.INFEASIBLE or bound >= self._cutoff:
            return None
        nearest, (misses, _) = self._nearest(flat(solution.x))
        if np.all(misses == 0):
            self.consider(nearest, (lower, upper))
            # If the working set has flattered this design, its neighbours have yet to be ruled out.
            if bound >= self._cutoff or not np.any(self.discrete & (lower < upper)):
                return None
        nearer, farther = self._children(bound, lower, upper, solution)
        heapq.heappush(self.open, farther)
        return nearer

    def _children(
        self, bound: float, lower: np.ndarray, upper: np.ndarray, solution: Solution
    ) -> tuple[Node, Node]:
        """The nearer first."""
        z, free = flat(solution.x), self.discrete & (lower < upper)
        nearest, moves = self._nearest(z)
        part = int(np.argmax(np.where(free, self._pseudocosts.scores(*moves), -1)))
        values: Numeric = self.allowed[part]
        place = np.searchsorted(values, nearest[part] if moves[0, part] == 0 else z[part], "right")
        place = min(place, np.searchsorted(values, upper[part]))
        here = np.arange(len(z)) == part
        below = (lower, np.where(here, values[place - 1], upper))
        above = (np.where(here, values[place], lower), upper)
        sides = (below, above) if nearest[part] < values[place] else (above, below)
        nearer, farther = (
            _node(bound, *side, z, Origin(memory_of(solution), part, move))
            for side, move in zip(sides, moves[:, part], strict=True)
        )
        return nearer, farther

    def _nearest(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest allowed values; and the relative moves to them, and to the next nearest."""
        nearest, moves = z.copy(), np.zeros((2, len(z)))
        for part, values in enumerate(self.allowed):
            if values is not None:
                distances = np.abs(values - z[part])
                nearest[part], two = values[distances.argmin()], np.sort(distances)[:2]
                if len(values) > 1 and two[0] > _ON_VALUE * two.sum():
                    moves[:, part] = two / max(abs(z[part]), two.sum())
        return nearest, moves

    def consider(self, z: np.ndarray, bounds: Bounds) -> None:
        """A choice of allowed values, with the continuous variables solved for again."""
        if z[self.discrete].tobytes() in self._tried:
            return
        fixed = (np.where(self.discrete, z, bounds[0]), np.where(self.discrete, z, bounds[1]))
        if self.discrete.all():
            candidate = self.judge.candidate(
                self.request.tree(z), self.exchange.working.points, quick=True
            )
            if self._is_better(candidate) and not (
                candidate.complete and self.judge.evaluator.box.listed
            ):
                candidate = self.judge.thorough(candidate)
            outcome = Outcome(
                candidate, Status.CONVERGED if candidate.finite else Status.NONFINITE, ""
            )
            self.exchange.take(candidate)
        else:
            outcome = self.exchange.run(self.request.tree(z), fixed, is_near=True)
        if self._is_better(outcome.best):
            self.best = outcome
        if self.effort.ran_out(outcome.status):
            raise Spent
        self._tried.add(z[self.discrete].tobytes())

    def _is_better(self, candidate: Candidate) -> bool:
        return self.best is None or self.judge.order(candidate) < self.judge.order(self.best.best)


def _lower_bound(solution: Solution) -> float:
    """A node is solved roughly, so twice the fall that its test still promised is taken off."""
    value = float(solution.value)
    return value - 2 * float(solution.optimality) * abs(value) if solution.success else -np.inf


def _node(
    bound: float, lower: np.ndarray, upper: np.ndarray, z: np.ndarray, origin: Origin | None = None
) -> Node:
    return Node(bound, tuple(lower.tolist()), tuple(upper.tolist()), tuple(z.tolist()), origin)


def hull(allowed: Allowed, bounds: Bounds) -> Bounds:
    """The bounds, drawn in to the outermost allowed values."""
    lower, upper = (
        np.array(
            [
                end if values is None else values[side]
                for values, end in zip(allowed, ends, strict=True)
            ],
            ends.dtype,
        )
        for side, ends in zip((0, -1), bounds, strict=True)
    )
    return lower, upper
