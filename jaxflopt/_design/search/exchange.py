"""The exchange method: solve on a working set, survey the whole bands, and exchange points.

It is the same for JAX functions and for simulators. Only the local solver differs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.inner_tolerance import ROUGHEST, InnerTolerance
from jaxflopt._design.search.local_solver import LocalSolver, Solved, Task
from jaxflopt._design.search.on_models.solver import ModelSolver, OnMove
from jaxflopt._design.search.working_set import WorkingSet
from jaxflopt._design.statement.allowed import Allowed, nearest_allowed
from jaxflopt._design.statement.variables import Bounds, Toleranced, flat
from jaxflopt._design.worst_case import survey as _survey
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import FEW_CORNERS, Candidate, Judge
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_MOST_ROUNDS, _MOST_SHORT_ROUNDS = 60, 200
_MOST_FAILURES = 4  # solves in a row that fail and do not improve the design
# Fixed points settle fast only if the peaks pin the design down, and a solve can slip a resonance
# between them. So after this many full solves the points follow their peaks, which costs more.
_PLAIN_ROUNDS = 4
_MOST_UNFINISHED = 3  # designs whose checks are finished at the end, in case one is the best


class Outcome(NamedTuple):
    best: Candidate
    status: Status
    message: str
    accuracy: float | None = None  # as on a solution


class Exchange:
    """It keeps its working set, and any models, from one run to the next."""

    def __init__(
        self,
        judge: Judge,
        budget: Budget,
        on_round: Callable[[Candidate], None] = lambda _: None,
        on_move: OnMove = lambda *_: None,
    ) -> None:
        self.judge, self.budget, self.on_round = judge, budget, on_round
        self.evaluator, self.request = judge.evaluator, judge.evaluator.request
        self.allowed: Allowed = []  # values, without which no design counts as met
        has_models = self.evaluator.suits_models
        self.working = WorkingSet(judge, budget, is_small=has_models)
        self.solver = (
            ModelSolver(self.working, on_move) if has_models else LocalSolver(self.working)
        )

    def run(
        self,
        z0: PyTree,
        bounds: Bounds | None = None,
        is_near: bool = False,
        until_met: bool = False,
        until_settling: bool = False,
    ) -> Outcome:
        """From a start that ``is_near`` the answer, it keeps the points that it has. It raises
        ``Spent`` only if the budget does not allow even a look at the start."""
        self.working.follows_peaks, bounds = False, bounds or self.request.variables.given_bounds
        if not is_near:
            self.working.clear()
        solver: LocalSolver = self.solver
        while (start := solver.begin(z0, bounds, is_near)) is None:
            solver = solver.fallback
        task = Task(z0, bounds, until_met=until_met, until_settling=until_settling)
        run = _Rounds(self, solver, start, task._replace(allowed=self.allowed))
        try:
            return run.finish(is_near)
        except Spent:
            return run.failure(Status.MAX_EVALS, SPENT)


class _Rounds:
    """The rounds from one start."""

    def __init__(
        self, exchange: Exchange, solver: LocalSolver, start: Candidate, task: Task
    ) -> None:
        """The ``task`` has what all its solves share."""
        self.solver, self.task = solver, task
        self.working, self.budget = exchange.working, exchange.budget
        self.judge, self.evaluator = exchange.judge, exchange.evaluator
        self.on_round = exchange.on_round
        self.latest, self.rounds = start, 0
        self._surveyed = [start]  # the best few

    def finish(self, is_near: bool) -> Outcome:
        order, memory = self.judge.order, None
        if _is_hopeless(self.evaluator, self.latest):
            return self.failure(Status.NONFINITE, "")
        if met := self._met():
            return met
        has_corners = self.evaluator.box.count > 1 and not isinstance(self.latest.z, Toleranced)
        if has_corners and not is_near:
            memory = self._nominal_first()
        start, inner = self.latest, self._first_tolerance(is_near)
        most_solves = _MOST_SHORT_ROUNDS if inner.points else _MOST_ROUNDS
        solves = full_solves = failures = 0
        while solves < most_solves:
            if met := self._met():
                return met
            if self.budget.is_spent:
                return self.failure(Status.MAX_EVALS, SPENT)
            self.working.take(self.latest, is_near or self.rounds > 0, finite=not start.finite)
            solved = self.solver.solve(
                self.task._replace(start=start.z, memory=memory, inner=inner)
            )
            status, is_unfinished = solved.status, solved.status in (None, Status.MET)
            solves += status != Status.MET  # those go on with one search, which has its own limit
            full_solves += not (is_unfinished or inner.tol)
            latest, has_worst_case = self._review(solved)
            self.working.follows_peaks = full_solves >= _PLAIN_ROUNDS
            has_no_new_peaks = has_worst_case and not inner.tol
            inner = self._next_tolerance(inner, start, solved)
            if has_no_new_peaks and status == Status.CONVERGED:
                return self._met() or Outcome(latest, status, CONVERGED, solved.accuracy)
            if self.budget.ran_out(status):
                return self._met() or self.failure(Status.MAX_EVALS, SPENT)

            went_well = (is_unfinished or status == Status.CONVERGED) and latest.finite
            has_gained = order(latest) < order(start) and not has_no_new_peaks
            failures = 0 if went_well or has_gained else failures + 1
            is_stuck = failures >= _MOST_FAILURES or (has_no_new_peaks and failures > 1)
            # More points could only make it harder to meet the constraints.
            if is_stuck or solved.is_final or status == Status.INFEASIBLE:
                return self._met() or self.failure(status or Status.STALLED, solved.message)
            if solved.hands_over or not latest.finite:
                self.solver = self.solver.fallback
            # After a solve that ran away, go back, now with the points that it exploited.
            if status == Status.UNBOUNDED or (start.finite and not latest.finite):
                memory = None
            else:
                start, memory = latest, solved.memory
        return self.failure(Status.STALLED, _UNSETTLED.format(most_solves))

    def failure(self, status: Status, message: str) -> Outcome:
        best = self._best()
        lost = self.latest if best.finite else best
        if np.all(lost.values < np.inf) or (best.finite and status == Status.MAX_EVALS):
            return Outcome(best, status, message)
        return Outcome(best, Status.NONFINITE, where_not_finite(self.evaluator, lost))

    def _best(self) -> Candidate:
        """The answer of a run that has not converged. A design whose check is unfinished may look
        better than it is, so its check is finished first, as far as the budget allows."""
        surveyed, order = sorted(self._surveyed, key=self.judge.order), self.judge.order
        checked = [candidate for candidate in surveyed if candidate.complete]

        def may_be_best(candidate: Candidate) -> bool:
            return all(order(candidate) < order(other) for other in checked)

        for place, candidate in enumerate(surveyed):
            if not candidate.complete and may_be_best(candidate):
                try:
                    surveyed[place] = self.solver.finish_check(candidate, may_be_best)
                except Spent:
                    break
                checked += [surveyed[place]] * surveyed[place].complete
        return min(checked or surveyed, key=order)

    def _met(self) -> Outcome | None:
        if not (self.task.until_met and self.latest.meets):
            return None
        z, meets = flat(self.latest.z), lambda found: found.meets
        if np.array_equal(nearest := nearest_allowed(self.task.allowed, z)[0], z):
            found = self.latest = self.solver.finish_check(self.latest, meets)
        else:
            found = self.solver.check(self.evaluator.request.variables.tree(nearest), meets)
        return Outcome(found, Status.MET, MET) if found.meets and found.complete else None

    @property
    def _has_many_rounds(self) -> bool:
        """As when the worst corners keep changing. Models see those coming within one solve."""
        return self.evaluator.box.count > FEW_CORNERS and not self.evaluator.simulated

    def _first_tolerance(self, is_near: bool) -> InnerTolerance:
        """A solve that is cut short returns its best feasible point. With constraints that is often
        its start, and another method would lose its curvature."""
        if is_near or not self._has_many_rounds:
            return InnerTolerance()
        goals, method = self.evaluator.goals, self.evaluator.request.options.method
        is_constrained = self.judge.aim.hard or goals.ineq or goals.eq
        return InnerTolerance.first(cuts=not is_constrained and method is None)

    def _next_tolerance(
        self, inner: InnerTolerance, start: Candidate, solved: Solved
    ) -> InnerTolerance:
        if not (self._has_many_rounds and self.judge.aim.soft):
            return InnerTolerance()
        return inner.after(self.judge.goal(start), solved.value, self.judge.goal(self.latest))

    def _nominal_first(self) -> np.ndarray | None:
        """Go on from the design without tolerances, if that is the better start. Returns the
        memory for a warm start.

        Far from the optimum the worst corners are not those that will matter, and following them
        can lead to a poor local minimum. With a simulator, a step without them is also one run.
        """
        given, value = self.latest, self.judge.value
        self.working.take(given, with_peaks=False)
        task = Task(given.z, self.task.bounds, inner=InnerTolerance(ROUGHEST), is_nominal=True)
        solved = self.solver.solve(task)
        self.working.clear()
        nominal = self.solver.check(solved.z, lambda _: False, feasible=solved.is_feasible)
        self._record(nominal, solved)
        is_better = nominal.finite and not value(given) <= value(nominal)
        self.latest = nominal if is_better else given
        return solved.memory if is_better else None

    def _review(self, solved: Solved) -> tuple[Candidate, bool]:
        """Survey a solution, and say whether the working set held its true worst case."""
        self.working.evaluate(solved.z, self.solver.oracle)

        known: list[tuple[Candidate, bool]] = []  # since the test evaluates every specification

        def holds(found: Candidate) -> bool:
            if not known or known[0][0].surveys is not found.surveys:
                known[:] = [
                    (found, self.working.has_worst_case(found, solved.value, solved.accuracy))
                ]
            return known[0][1]

        matters = (lambda found: found.meets) if solved.status == Status.MET else holds
        latest = self.solver.check(solved.z, matters, self.working.highest, solved.is_feasible)
        self._record(latest, solved)
        if matters(latest) and not latest.complete:  # so it was the budget that cut the check short
            raise Spent
        return latest, holds(latest)

    def _record(self, latest: Candidate, solved: Solved) -> None:
        """The end of a round."""
        self.latest, self.rounds = latest, self.rounds + 1
        surveyed = sorted([*self._surveyed, latest], key=self.judge.order)
        self._surveyed = [candidate for candidate in surveyed if candidate.complete][:1]
        self._surveyed += [own for own in surveyed if not own.complete][:_MOST_UNFINISHED]
        corners, name = max(survey.corners for survey in latest.surveys), self.judge.goal_name
        row = self.budget.add_round(
            self.judge.goal(latest), solved.value, corners, solved.evaluations
        )
        self.evaluator.report.line(
            f"round {len(self.budget.history)}: {name} {row.value:.9g}, "
            f"{row.evaluations} evaluations"
        )
        self.evaluator.show(f"{name} {self.judge.goal(surveyed[0]):.7g}")
        self.on_round(latest)


def _is_hopeless(evaluator: Evaluator, start: Candidate) -> bool:
    """Whether a response stays NaN or infinite at some w of the grid however x is changed. That
    cannot be found out of a simulator."""
    return any(
        not (survey.value < np.inf or response.simulated)
        and _survey.never_finite(response, start.z).any()
        for response, survey in zip(evaluator.responses, start.surveys, strict=True)
    )


def where_not_finite(evaluator: Evaluator, candidate: Candidate) -> str:
    place = int(np.argmax(_survey.rank(candidate.values)))
    response = evaluator.responses[place]
    if response.simulated and (failure := evaluator.session.first_failure()):
        return _NO_RESULT.format(name=response.title, failure=failure)
    always = response.domain.grid[_survey.never_finite(response, candidate.z)]
    w = always[0] if len(always) else candidate.surveys[place].peaks.w[0]
    advice = "" if response.domain.is_measurement else "leave that frequency out of the band, or "
    return _NONFINITE.format(name=response.title, where=response.domain.text(w), advice=advice)


SPENT = (
    "The search was cut short, since max_evals ran out. Raise it, or design again from this result."
)
MET = (
    "The search stopped at the first design that meets every spec. Without until_met it may gain "
    "more margin."
)
CONVERGED = "No nearby design is better."
_NONFINITE = (
    "The response of {name} is NaN, or infinitely far outside its limit, at {where}; {advice}keep "
    "the parts where the response is finite."
)
_NO_RESULT = (
    "The response of {name} has no value for this design. Check the simulator with these parts, or "
    "start from a design that works. {failure}"
)
_UNSETTLED = (
    "The search did not settle: after {} rounds, each change of the design still raises a new peak "
    "in a band. Look for poles or noise in a response, give bounds, raise samples or tol, or "
    "design again from this result."
)
