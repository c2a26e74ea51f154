"""Branch and bound over allowed values (Dakin, 1965).

A *node* is a set of bounds. It is solved as if every value between them were allowed, and on the
working set alone, so its value is a lower bound. A part that comes out between two allowed values
splits the node in two. A design that is all allowed is surveyed in full, and its peaks join the
working set. Each solve is local, and so is the proof that this gives.
"""

import bisect
import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import Numeric
from jaxflopt._design.search.exchange import Exchange, Outcome
from jaxflopt._design.search.local_solver import Relaxed
from jaxflopt._design.search.pseudocosts import Pseudocosts
from jaxflopt._design.statement.allowed import Allowed, nearest_allowed
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_GAIN = 1e-6  # relative: a node that could gain less is not searched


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
        self.exchange, self.budget, self.judge = exchange, exchange.budget, exchange.judge
        self.request, self._report = exchange.request, exchange.evaluator.report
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
        self.exchange.working.take(root)
        self.open = [_node(-np.inf, *bounds, flat(root.z))]
        self.consider(nearest_allowed(self.allowed, flat(root.z))[0], bounds)

    def search(self, most: int) -> None:
        """The most promising node first; then down its nearer side, which soon finds a design."""
        try:
            while (self.diving or self.open) and self.nodes < most and not self._may_stop:
                node = self.diving = self.diving or heapq.heappop(self.open)
                self.diving = self._visit(node) if node.bound < self._cutoff else None
                self._on_node()
                best = self.judge.goal(self.best.best) if self.best else np.nan
                self._report.state(
                    f"{self.nodes} trials, {len(self.open)} waiting, best {best:.7g}"
                )
        except Spent:
            pass
        finally:
            self.open, self.diving = self.remaining, None

    @property
    def is_met(self) -> bool:
        """Whether the best design is all that was asked for."""
        best = self.best and self.best.best
        return bool(self.request.options.until_met and best and best.meets and best.complete)

    @property
    def _may_stop(self) -> bool:
        return self.is_met or self.budget.is_spent or self.budget.is_late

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
        lower, upper, z = (
            np.array(part, flat(self.request.variables.start).dtype) for part in node[1:4]
        )
        z, origin = np.clip(z, lower, upper), node.origin
        relaxed = self.exchange.solver.relax(
            z, (lower, upper), origin and origin.memory, self._cutoff
        )
        self.nodes, bound = self.nodes + 1, max(node.bound, relaxed.bound)
        if origin and np.isfinite(relaxed.bound):
            self._pseudocosts.learn(origin.part, origin.move, bound - node.bound)
        if bound >= self._cutoff:
            return None
        nearest, (misses, _) = nearest_allowed(self.allowed, relaxed.z)
        if np.all(misses == 0):
            self.consider(nearest, (lower, upper))
            # If the working set has flattered this design, its neighbours have yet to be ruled out.
            if bound >= self._cutoff or not np.any(self.discrete & (lower < upper)):
                return None
        nearer, farther = self._children(bound, lower, upper, relaxed)
        heapq.heappush(self.open, farther)
        return nearer

    def _children(
        self, bound: float, lower: np.ndarray, upper: np.ndarray, relaxed: Relaxed
    ) -> tuple[Node, Node]:
        """The nearer first."""
        z, free = relaxed.z, self.discrete & (lower < upper)
        nearest, moves = nearest_allowed(self.allowed, z)
        part = int(np.argmax(np.where(free, self._pseudocosts.scores(*moves), -1)))
        values: Numeric = self.allowed[part]
        place = bisect.bisect(values, nearest[part] if moves[0, part] == 0 else z[part])
        place = min(place, bisect.bisect_left(values, upper[part]))
        here = np.arange(len(z)) == part
        below = (lower, np.where(here, values[place - 1], upper))
        above = (np.where(here, values[place], lower), upper)
        sides = (below, above) if nearest[part] < values[place] else (above, below)
        nearer, farther = (
            _node(bound, *side, z, Origin(relaxed.memory, part, move))
            for side, move in zip(sides, moves[:, part], strict=True)
        )
        return nearer, farther

    def consider(self, z: np.ndarray, bounds: Bounds) -> None:
        """A choice of allowed values, with the continuous variables solved for again."""
        if z[self.discrete].tobytes() in self._tried:
            return
        fixed = (np.where(self.discrete, z, bounds[0]), np.where(self.discrete, z, bounds[1]))
        if np.equal(*fixed).all():  # nothing is left to choose
            candidate = self.exchange.solver.check(self.request.variables.tree(z), self._is_better)
            outcome = Outcome(
                candidate, Status.CONVERGED if candidate.finite else Status.NONFINITE, ""
            )
            self.exchange.working.take(candidate)
        else:
            until_met = self.request.options.until_met
            outcome = self.exchange.run(self.request.variables.tree(z), fixed, True, until_met)
        self._offer(outcome)
        if self.budget.ran_out(outcome.status):
            raise Spent
        self._tried.add(z[self.discrete].tobytes())

    def recall(self, z: np.ndarray, feasible: bool, status: Status, accuracy: float | None) -> None:
        """The best choice of an earlier run, which is not solved again."""
        candidate = self.exchange.solver.recall(self.request.variables.tree(z), feasible)
        self.exchange.working.take(candidate)
        self.best = Outcome(candidate, status, "", accuracy)

    def _is_better(self, candidate: Candidate) -> bool:
        return self.best is None or self.judge.order(candidate) < self.judge.order(self.best.best)

    def _offer(self, outcome: Outcome) -> None:
        """A design whose check the budget has cut short may look better than it is."""
        is_unchecked = self.best and self.best.best.complete and not outcome.best.complete
        if self._is_better(outcome.best):
            if not is_unchecked:
                self.best = outcome
            if not outcome.best.complete:
                raise Spent


def _node(
    bound: float, lower: np.ndarray, upper: np.ndarray, z: np.ndarray, origin: Origin | None = None
) -> Node:
    return Node(bound, tuple(lower.tolist()), tuple(upper.tolist()), tuple(z.tolist()), origin)
