"""A design's course: exploring, the exchange from each start, and choosing allowed values."""

from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import afar, branch, exploring
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.exchange import MET, SPENT, Exchange, Outcome, where_not_finite
from jaxflopt._design.search.record import Finished, Record
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.allowed import Allowed, hull, nearest_allowed
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Candidate, Judge
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status


class Search(NamedTuple):
    """How the search over allowed values went."""

    complete: bool  # whether every choice has been tried or ruled out
    nodes: int  # that were solved
    bound: float  # that no choice beats, as far as local solves can show


class Plan:
    def __init__(
        self,
        evaluator: Evaluator,
        budget: Budget,
        record: Record | None = None,
        neighbour: "Plan | None" = None,
    ) -> None:
        """It may start from the answer of a ``neighbour``, which differs only in its limits."""
        self.evaluator, self.request, self.budget = evaluator, evaluator.request, budget
        self.judge = Judge(evaluator, Aim.of(self.request))
        self.record = record = record or Record(budget, evaluator)
        self.exchange = Exchange(self.judge, budget, record.after_round, record.after_move)
        self._is_near = neighbour is not None
        if neighbour:
            self.exchange.solver.inherit_from(neighbour.exchange.solver)

    def run(
        self, starts: list[PyTree], allowed: Allowed | None = None, max_nodes: int | None = None
    ) -> tuple[Outcome, Search | None]:
        options, allowed = self.request.options, _if_any(allowed)
        if not options.explore or self._is_near:
            return self._run(starts, allowed, max_nodes)
        bounds = self.request.variables.bounds
        bounds = hull(allowed, bounds) if allowed else bounds
        if self.evaluator.simulated:
            start, sentence = afar.explore(self.judge, self.record, bounds, starts)
            outcome, search = self._run([start], allowed, max_nodes)
            return outcome._replace(message=f"{outcome.message} {sentence}".strip()), search
        # A design that only just meets its specifications may miss them with allowed values.
        until_met = options.until_met and not allowed
        found, sentences = exploring.starts(self.judge, self.record, bounds, until_met)
        given = [z for z in starts if self.request.has_start or z is not self.request.x0]
        outcome, search = self._run(found[:1] + given + found[1:], allowed, max_nodes)
        return outcome._replace(message=f"{outcome.message} {sentences}"), search

    def run_again(
        self, answer: PyTree, allowed: Allowed | None, max_nodes: int | None
    ) -> tuple[Outcome, Search | None]:
        """From the ``answer`` of a coarser search, which is then the one to beat."""
        return self._run([answer], _if_any(allowed), max_nodes, flat(answer))

    def run_within(
        self, start: PyTree, bounds: Bounds, allowed: Allowed, max_nodes: int | None
    ) -> tuple[Outcome, Search | None]:
        """From a start that is near the answer. Allowed values are sought among them all."""
        self.record.latest = None
        if _if_any(allowed):
            return self.run_again(start, allowed, max_nodes)
        given = bounds if np.isfinite(bounds).any() else None
        return self._best_of([start], given, self.request.options.until_met), None

    def for_request(
        self, request: Request, record: Record | None = None, outer: Record | None = None
    ) -> "Plan":
        """One that differs only in its numbers. It takes over this one's ``record``, if that is
        given. Otherwise it goes on from this one's answer, and keeps the ``outer`` up to date."""
        evaluator = self.evaluator.like(request)
        budget = self.budget.shared_with(evaluator)
        if record:
            return Plan(evaluator, budget, record, self if self._is_near else None)
        return Plan(evaluator, budget, Record(budget, evaluator, outer), self)

    def _run(
        self,
        starts: list[PyTree],
        allowed: Allowed | None,
        max_nodes: int | None,
        incumbent: np.ndarray | None = None,
    ) -> tuple[Outcome, Search | None]:
        if allowed is None:
            return self._best_of(starts, None, self.request.options.until_met), None
        bounds, self.exchange.allowed = hull(allowed, self.request.variables.bounds), allowed
        root = self._root([np.clip(flat(z), *bounds) for z in starts], allowed, bounds)
        most = max_nodes or self.evaluator.allowance.nodes
        return self._search(root, allowed, bounds, most, incumbent)

    def _root(self, starts: list[np.ndarray], allowed: Allowed, bounds: Bounds) -> Outcome:
        """The continuous design cannot be built, so it gets only half of a simulator's budget."""
        session, tree = self.evaluator.session, self.request.variables.tree
        until_met = self.request.options.until_met
        has_used_its_half = self.record.has_tree and session.has_inherited
        if has_used_its_half and self.record.latest is not None:
            root = self.exchange.solver.recall(tree(self.record.latest), feasible=False)
            return Outcome(root, Status.MAX_EVALS, SPENT)
        try:
            with session.sparing_half():
                return self._best_of([tree(z) for z in starts], bounds, until_met)
        except Spent:
            rounded = tree(nearest_allowed(allowed, starts[0])[0])
            checked = self.exchange.solver.check(rounded, lambda _: True)
            return Outcome(checked, Status.MAX_EVALS, SPENT)

    def _best_of(self, starts: list[PyTree], bounds: Bounds | None, until_met: bool) -> Outcome:
        """A design that has converged wins a tie with one that is lower only by rounding."""
        if not until_met:
            self.record.reopen_if_only_met()
        outcomes = [self.recalled(own) for own in self.record.finished]
        if outcomes and outcomes[-1].status == Status.MET:
            return outcomes[-1]
        for number in range(len(outcomes), len(starts)):
            if outcomes and self.budget.is_late:
                break
            if len(starts) > 1:
                self.evaluator.report.line(f"start {number + 1} of {len(starts)}")
            try:
                start = self._resumed(starts[number], is_only=len(starts) == 1)
                outcomes.append(self._from(start, bounds, until_met))
                self.record.after_round(outcomes[-1].best)
            except Spent:
                if not outcomes:
                    raise
                outcomes[-1] = outcomes[-1]._replace(status=Status.MAX_EVALS, message=SPENT)
            if self.budget.ran_out(outcomes[-1].status):
                checked = [outcome for outcome in outcomes if outcome.best.complete] or outcomes
                best = min(checked, key=lambda outcome: self.judge.order(outcome.best))
                return best._replace(status=Status.MAX_EVALS, message=SPENT)
            self.record.after_start(outcomes[-1])
            if outcomes[-1].status == Status.MET:
                return outcomes[-1]

        def order(outcome: Outcome) -> tuple[Any, ...]:
            *faults, goal = self.judge.order(outcome.best)
            return *faults, goal + 1e-6 * abs(goal) * (outcome.status != Status.CONVERGED)

        return min(outcomes, key=order)

    def recalled(self, finished: Finished) -> Outcome:
        z = self.request.variables.tree(finished.z)
        candidate = self.exchange.solver.recall(z, finished.feasible)
        return Outcome(candidate, Status(finished.status), finished.message, finished.accuracy)

    def _resumed(self, start: PyTree, is_only: bool) -> PyTree:
        """Where the run from that start had got to, if it goes on from a checkpoint."""
        has_runs = self.evaluator.session.has_inherited
        if (latest := self.record.latest) is not None:
            self._is_near |= has_runs  # which spares a simulator the design without tolerances
            return self.request.variables.tree(latest)
        is_under_way = has_runs and is_only and not self._is_near
        return self.exchange.solver.last_visited(start) if is_under_way else start

    def _from(self, start: PyTree, bounds: Bounds | None, until_met: bool) -> Outcome:
        """If hard specifications defeat the solver, they are first met for their own sake."""
        outcome = self._exchanged(self.exchange, start, bounds, until_met)
        hard, self._is_near = self.judge.aim.hard, False
        has_failed = outcome.status not in (Status.CONVERGED, Status.MAX_EVALS)
        if not (has_failed and self.judge.excess(outcome.best)):
            return outcome
        best = outcome.best.z if outcome.best.finite else start
        try:
            nearest = self._exchanged(
                Exchange(Judge(self.evaluator, Aim(hard, ())), self.budget), best, bounds, False
            )
            if not self.judge.excess(nearest.best) and nearest.best.feasible:
                return self.exchange.run(nearest.best.z, bounds, until_met=until_met)
        except Spent:
            return outcome._replace(status=Status.MAX_EVALS, message=SPENT)
        if self.budget.ran_out(nearest.status):
            outcome = outcome._replace(status=Status.MAX_EVALS, message=SPENT)
        if nearest.status != Status.CONVERGED:
            return min(outcome, nearest, key=lambda outcome: self.judge.order(outcome.best))
        return Outcome(nearest.best, Status.INFEASIBLE, self._unmet(nearest.best, "nearby design"))

    def _exchanged(
        self, exchange: Exchange, start: PyTree, bounds: Bounds | None, until_met: bool
    ) -> Outcome:
        """Exploring has looked from afar already."""
        if self.request.options.explore:
            outcome = exchange.run(start, bounds, self._is_near, until_met)
        else:
            outcome = afar.run_with_looks(exchange, start, bounds, self._is_near, until_met)
        return outcome._replace(message=outcome.message + _on_noise(exchange, outcome))

    def _unmet(self, nearest: Candidate, kind: str) -> str:
        missed = nearest.values > self.judge.guard_bands(nearest)
        cases = self.request.cases
        names = dict.fromkeys(repr(cases[k].spec.name) for k in self.judge.aim.hard if missed[k])
        wanted = " and ".join(names) or "the constraints"
        return f"No {kind} can meet {wanted}, and this design comes nearest."

    def _search(
        self,
        root: Outcome,
        allowed: Allowed,
        bounds: Bounds,
        most: int,
        incumbent: np.ndarray | None,
    ) -> tuple[Outcome, Search]:
        tree = branch.Tree(self.exchange, allowed, self.record.after_step)
        try:
            if not self.record.restore(tree, root, bounds):
                tree.plant(root.best, bounds)
            if incumbent is not None:
                tree.consider(nearest_allowed(allowed, incumbent)[0], bounds)
            assert tree.best is not None
            has_faults = any(self.judge.order(tree.best.best)[:-1])
            if has_faults and root.status in (Status.INFEASIBLE, Status.NONFINITE):
                tree.open = []
            else:
                tree.search(most)
        except Spent:
            if tree.best is None:
                return Outcome(root.best, Status.MAX_EVALS, _NO_CHOICE), Search(False, 0, -np.inf)
        assert tree.best is not None
        bound = min([self.judge.goal(tree.best.best), *(node.bound for node in tree.open)])
        search = Search(not tree.open, int(tree.nodes), bound)
        if tree.is_met:
            return Outcome(tree.best.best, Status.MET, MET), search
        accuracy = tree.best.accuracy or root.accuracy
        return self._after(search, tree.best._replace(accuracy=accuracy)), search

    def _after(self, search: Search, outcome: Outcome) -> Outcome:
        """The outcome of the best choice, as the search leaves it."""
        best = outcome.best
        if not best.finite:
            return Outcome(best, Status.NONFINITE, where_not_finite(self.evaluator, best))
        if not search.complete:
            hope = "do better"
            if np.isfinite(search.bound):
                hope = f"reach {self.judge.goal_text(search.bound)}"
            return Outcome(best, Status.MAX_EVALS, _INCOMPLETE.format(search, hope))
        if any(self.judge.order(best)[:-1]):
            message = self._unmet(best, "choice of the allowed values")
            return Outcome(best, Status.INFEASIBLE, message)
        if outcome.status == Status.CONVERGED:
            return outcome._replace(message=_COMPLETE.format(search))
        return outcome


def _on_noise(exchange: Exchange, outcome: Outcome) -> str:
    """Sentences for a search that has stalled, or that noise may have kept short of its specs."""
    best, has_stalled = outcome.best, outcome.status == Status.STALLED
    if not best.finite or (best.meets and not has_stalled):
        return ""
    responses: list[object] = [own.spec.response for own in exchange.evaluator.responses]
    cures = (own.cure_for_noise for own in responses if isinstance(own, Adaptive))
    cure = next(filter(None, cures), "")
    if blur := exchange.solver.blur(best):
        return _NOISE.format(blur, cure or _ANY_CURE)
    return f" {cure}" if has_stalled and cure else ""


def _if_any(allowed: Allowed | None) -> Allowed | None:
    return allowed if any(values is not None for values in allowed or ()) else None


_NOISE = (
    " Noise in the results blurs the margins or the objective by about {:.2g}, and may hold the "
    "search back. {}"
)
_ANY_CURE = "If the simulator takes time steps, make them smaller, or tighten its tolerance."
_COMPLETE = (
    "Among the allowed values, the search was complete: in {0.nodes} trials it found no better "
    "choice near this design."
)
_INCOMPLETE = (
    "The search among the allowed values was not complete. This is the best design from {0.nodes} "
    "trials, and another choice might {1}. To go on, raise max_nodes, or max_evals or max_time if "
    "that was given."
)
_NO_CHOICE = (
    "The search was not complete: max_evals ran out before any allowed values were tried, so the "
    "parts do not have such values. Raise max_evals."
)
