"""The course of a design: the exchange from each start, and then the search over allowed values."""

from typing import Any, NamedTuple

import numpy as np

from jaxflopt._design import branch
from jaxflopt._design.allowed import Allowed
from jaxflopt._design.box import flat
from jaxflopt._design.exchange import SPENT, Exchange, Outcome, where_not_finite
from jaxflopt._design.job import Bounds, Job
from jaxflopt._design.judge import Aim, Candidate
from jaxflopt._design.record import Ending, Record
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._solve import progress

_NODES, _SIMULATED_NODES = 5000, 50  # by default: about a minute, or some thousands of calls


class Search(NamedTuple):
    """How the search over allowed values went."""

    complete: bool  # whether every choice has been tried or ruled out
    nodes: int  # that were solved
    bound: float  # that no choice beats, as far as local solves can show


class Plan:
    def __init__(self, job: Job, record: Record | None = None) -> None:
        self.job, self.record = job, record or Record(job)
        self.exchange = Exchange(job, Aim.of(job), self.record.after_round)
        self.judge = self.exchange.judge

    def run(
        self, starts: list[Any], allowed: Allowed | None = None, max_nodes: int | None = None
    ) -> tuple[Outcome, Search | None]:
        if allowed is None or all(values is None for values in allowed):
            return self._best_of(starts, None), None
        bounds = branch.hull(allowed, self.job.bounds)
        root = self._best_of([self.job.tree(np.clip(flat(z), *bounds)) for z in starts], bounds)
        most = max_nodes or (_SIMULATED_NODES if self.job.simulated else _NODES)
        return self._search(root, allowed, bounds, most)

    def _best_of(self, starts: list[Any], bounds: Bounds | None) -> Outcome:
        """A design that has converged wins a tie with one that is lower only by rounding."""
        outcomes = [self._recalled(ending) for ending in self.record.endings]
        for number in range(len(outcomes), len(starts)):
            if len(starts) > 1 and self.job.options.progress:
                progress.say(f"start {number + 1} of {len(starts)}")
            try:
                outcomes.append(self._from(self.record.resume(starts[number]), bounds))
            except Spent:
                if not outcomes:
                    raise
                outcomes[-1] = outcomes[-1]._replace(status=Status.MAX_EVALS, message=SPENT)
            if outcomes[-1].status == Status.MAX_EVALS and self.job.options.max_evals is not None:
                best = min(outcomes, key=lambda outcome: self.judge.order(outcome.best))
                return best._replace(status=Status.MAX_EVALS, message=SPENT)
            self.record.after_start(outcomes[-1])

        def order(outcome: Outcome) -> tuple[Any, ...]:
            *faults, goal = self.judge.order(outcome.best)
            return *faults, goal + 1e-6 * abs(goal) * (outcome.status != Status.CONVERGED)

        return min(outcomes, key=order)

    def _recalled(self, ending: Ending) -> Outcome:
        candidate = self.judge.candidate(self.job.tree(ending.z), feasible=ending.feasible)
        candidate = candidate if self.job.box.listed else self.judge.thorough(candidate)
        return Outcome(candidate, Status(ending.status), ending.message)

    def _from(self, start: Any, bounds: Bounds | None) -> Outcome:
        """If hard specifications defeat the solver, they are first met for their own sake."""
        outcome, hard = self.exchange.run(start, bounds), self.exchange.aim.hard
        if outcome.status in (Status.CONVERGED, Status.MAX_EVALS) or not self.judge.excess(
            outcome.best
        ):
            return outcome
        best = outcome.best.z if outcome.best.finite else start
        nearest = Exchange(self.job, Aim(hard, ())).run(best, bounds)
        if not self.judge.excess(nearest.best) and nearest.best.feasible:
            return self.exchange.run(nearest.best.z, bounds)
        if nearest.status != Status.CONVERGED:
            return min(outcome, nearest, key=lambda outcome: self.judge.order(outcome.best))
        return Outcome(
            nearest.best, Status.INFEASIBLE, self._unmet(nearest.best, "design near here")
        )

    def _unmet(self, nearest: Candidate, kind: str) -> str:
        missed = nearest.values > self.judge.reserves(nearest)
        names = [
            repr(self.job.specs[place].name) for place in self.exchange.aim.hard if missed[place]
        ]
        return (
            f"No {kind} can meet {' and '.join(names) or 'the constraints'}, and x is the nearest "
            "design; relax the limits, tolerances or bounds, or try other starts."
        )

    def _search(
        self, root: Outcome, allowed: Allowed, bounds: Bounds, most: int
    ) -> tuple[Outcome, Search]:
        tree = branch.Tree(self.exchange, allowed, self.record.after_node)
        try:
            if not self.record.restore(tree, root.best, bounds):
                tree.plant(root.best, bounds)
            if root.status not in (Status.INFEASIBLE, Status.NONFINITE):
                tree.search(most)
            else:
                tree.open = []
        except Spent:
            if tree.best is None:
                return root._replace(status=Status.MAX_EVALS, message=_NO_CHOICE), Search(
                    False, 0, -np.inf
                )
        assert tree.best is not None
        outcome, goal = tree.best, self.judge.goal(tree.best.best)
        search = Search(not tree.open, int(tree.nodes), min([goal, *(n.bound for n in tree.open)]))
        if not outcome.best.finite:
            return outcome._replace(
                status=Status.NONFINITE, message=where_not_finite(self.job, outcome.best)
            ), search
        if tree.open:
            return outcome._replace(
                status=Status.MAX_EVALS, message=_INCOMPLETE.format(search)
            ), search
        if any(self.judge.order(outcome.best)[:-1]):
            message = self._unmet(outcome.best, "choice of the allowed values")
            return outcome._replace(status=Status.INFEASIBLE, message=message), search
        if outcome.status == Status.CONVERGED:
            outcome = outcome._replace(message=_COMPLETE.format(search))
        return outcome, search


_COMPLETE = "The search was complete: after {0.nodes} nodes, no other allowed values do better."
_INCOMPLETE = (
    "The search was not complete: x is the best of {0.nodes} nodes, and other allowed values might "
    "reach {0.bound:.6g}; raise max_nodes, or max_evals if that was given."
)
_NO_CHOICE = (
    "The search was not complete: the budget ran out before any allowed values were tried, so x "
    "does not have them; raise max_evals."
)
