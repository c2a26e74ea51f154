"""The trust region as the exchange's local solver.

Where models do not suit, or cannot finish, it hands over to its fallback, which takes differences.
``_simulated/policy.py`` says when.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import on_grid
from jaxflopt._design.search.inner_tolerance import ROUGHEST
from jaxflopt._design.search.local_solver import (
    SETTLING,
    LocalSolver,
    Matters,
    Relaxed,
    Solved,
    Task,
)
from jaxflopt._design.search.on_models import check
from jaxflopt._design.search.on_models.builds_to_run import NOMINAL
from jaxflopt._design.search.on_models.problem import DesignProblem
from jaxflopt._design.search.working_set import WorkingSet
from jaxflopt._design.statement.allowed import nearest_allowed
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._design.worst_case.points import Points
from jaxflopt._external.oracle import Calls, Oracle
from jaxflopt._external.session import Spent
from jaxflopt._problem.messages import Cause
from jaxflopt._problem.status import Reason, Status
from jaxflopt._simulated import policy
from jaxflopt._simulated.descent import starts_to_try
from jaxflopt._simulated.guide import Guide
from jaxflopt._simulated.history import Point
from jaxflopt._simulated.models.models import Models
from jaxflopt._simulated.problem import set_up
from jaxflopt._simulated.scaling import Scaling
from jaxflopt._simulated.trust_region import integers
from jaxflopt._simulated.trust_region.stages import DECIDED, Stop, minimise
from jaxflopt._simulated.trust_region.state import INITIAL_RADIUS, State

# Told of each new centre: the design, its value and violation, and whether that value is nominal
# although the design has tolerances.
OnMove = Callable[[PyTree, float, float, bool], None]

_MOST_ENDINGS = 6  # of the search from one start, each followed by a check that failed
_NEAR_RADIUS = 0.03  # from a start that is near the answer
_NODE_RADIUS, _NODE_ITERATIONS = 0.3, 8  # the radius is somewhat more than a step of E12
_MOST_ROUGH = 4  # iterations of a rough search, for each variable and one more
_NOTICEABLE = 1e-3  # of the value: more noise than printed digits bring
_LATE = (
    "The search was cut short, since max_time ran out. Raise it, or design again from this result."
)
_MESSAGES = {
    Reason.INFEASIBLE: "No nearby design keeps the constraints. Ease them, or try other starts.",
    Reason.HIDDEN_CONSTRAINT: Cause(Reason.HIDDEN_CONSTRAINT, "", False, False).message,
    Reason.NOISY: (
        "The simulator's noise hides whether a nearby design is better. Have it print more digits, "
        "or work to a tighter tolerance."
    ),
}


class ModelSolver(LocalSolver):
    def __init__(self, working: WorkingSet, on_move: OnMove) -> None:
        super().__init__(working)
        self.fallback, self._on_move = LocalSolver(working), on_move
        self._models = Models(self.evaluator.session)
        self._scaling: Scaling | None = None  # once the models have been set up
        self._has_models = False  # and once they have their initial points
        self._runs_every_condition = False  # since one that was not being run has failed
        self._rough_radius = INITIAL_RADIUS  # with which the last rough search ended
        self._tested: State | None = None  # see ``resume_test``
        # Of the exchange's rounds from the present start.
        self._search: State | None = None
        self._first_radius, self._endings = INITIAL_RADIUS, 0

    @property
    def models(self) -> Models | None:
        return self._models if self._has_models else None

    @property
    def oracle(self) -> Oracle:
        return self._models

    def inherit_from(self, earlier: LocalSolver) -> None:
        assert isinstance(earlier, ModelSolver)
        super().inherit_from(earlier)
        self._models, self._scaling = earlier._models, earlier._scaling
        self._has_models = earlier._has_models
        self._runs_every_condition = earlier._runs_every_condition
        self._rough_radius = earlier._rough_radius

    def resume_test(self, earlier: LocalSolver) -> None:
        assert isinstance(earlier, ModelSolver)
        self._tested = earlier._search if earlier._search and earlier._search.ending else None

    @property
    def _reserve(self) -> int:
        """The calls that the check of a design may take, with one build to draw it by."""
        box, specs = self.evaluator.box, len(self.request.specs)
        if box.count == 1:
            return self.evaluator.calls_per_build * (len(self.request.conditions) > 1)
        corners = box.count if box.listed else 3 * specs + box.size
        return self.evaluator.calls_per_build * (corners + 1)

    # Beginning.

    def begin(self, z: PyTree, bounds: Bounds | None, is_near: bool) -> Candidate | None:
        bounds, session = bounds or self.request.variables.bounds, self.evaluator.session
        self._search, self._endings = None, 0
        self._first_radius = _NEAR_RADIUS if is_near else INITIAL_RADIUS
        if is_near and self._has_models:
            return self.check(z, lambda _: False)
        self._has_models, x = False, flat(z)
        needed = (len(x) + 1) * self.evaluator.calls_per_build + self._reserve
        if session.calls_left < needed and not session.has_inherited:
            return None

        def guide() -> Guide:
            violations = on_grid.violations(self.evaluator, self.budget, bounds)
            return on_grid.softened(self.evaluator, violations)

        points = map(self.request.variables.tree, starts_to_try(x, bounds, guide))
        start = next((found for found in map(self.judge.nominal, points) if found.finite), None)
        if start is None or not self._set_up(x := flat(start.z), bounds):
            return None
        self.working.take(start)
        has_corners = self.evaluator.box.count > 1
        self._on_move(start.z, self.judge.goal(start), start.violation, True)
        if not has_corners:
            return start
        # The corners can only be ranked on models, so the initial points come first.
        self._search = self._new_search(x, bounds, is_nominal=True, tol=ROUGHEST)
        with contextlib.suppress(Spent):
            next(minimise(self._search, Stop(reserve=self._reserve)))
            with session.sparing(self._reserve):
                session.simulate(self._calls_for_fixed_parts(start.z, bounds))
        self._has_models = True
        with np.errstate(all="ignore"):
            self._models.refit(self.evaluator.calls(start.z), 0)
        return self.check(start.z, lambda _: False)

    def _set_up(self, x: np.ndarray, bounds: Bounds) -> bool:
        variables = self.request.variables
        first = flat(variables.start) if self.evaluator.session.has_inherited else x
        self._scaling = Scaling(x, bounds, first)
        all_calls = lambda own: self.evaluator.calls(variables.tree(own))  # noqa: E731
        self.evaluator.note_moving(self._models, variables.tree(x))
        return set_up(self._models, all_calls, self._scaling, x, bounds)

    def _calls_for_fixed_parts(self, z: PyTree, bounds: Bounds) -> Calls:
        """A part that the bounds fix, or that is not in x, has no initial point. It is still moved
        by its tolerance."""
        variation = self.request.variation
        are_fixed = variation.of_parts(
            np.equal(*bounds)[: variation.num_parts], bool(variation.others)
        )
        return self.evaluator.calls(z, np.eye(variation.size)[are_fixed]) if are_fixed.any() else []

    def _new_search(self, x: np.ndarray, bounds: Bounds, is_nominal: bool, tol: float) -> State:
        assert self._scaling
        problem = DesignProblem(
            self.working, self._models, bounds, is_nominal, self._runs_every_condition
        )
        with np.errstate(all="ignore"):
            return State.at(
                problem, self._scaling, x, tol or self.request.options.tol, self._has_models
            )

    # Solving.

    def solve(self, task: Task) -> Solved:
        search = self._search_for(task)
        try:
            while not (is_met := self._run_search(search, task)) and self._fails_elsewhere(search):
                self._runs_every_condition, self._search = True, None
                start = self.request.variables.tree(search.history.start.x)
                search = self._search_for(task._replace(start=start))
        except Spent:
            is_exact = not search.problem.is_partly_modelled
            search.centre = search.history.incumbent if is_exact else search.centre
            return self._solved(search, Status.MAX_EVALS)
        if is_met:
            return self._solved(search, Status.MET, _rounded_centre(search, task))
        if not search.ending:
            return self._cut_short(search, task)
        self._endings += 1
        if (reason := policy.FINAL.get(search.ending)) is None:
            return self._solved(search, None)._replace(hands_over=True, memory=search.curvature())
        solved = self._solved(search, Status(reason // 10))
        if reason != Reason.CONVERGED:
            return solved._replace(message=_MESSAGES[reason], is_final=True)
        hands_over = self._endings >= _MOST_ENDINGS
        return solved._replace(accuracy=search.accuracy.stated, hands_over=hands_over)

    def _cut_short(self, search: State, task: Task) -> Solved:
        if self.budget.is_late:
            return self._solved(search, Status.MAX_EVALS)._replace(message=_LATE, is_final=True)
        if _settles_short(search, task):
            return self._solved(search, Status.STALLED)._replace(message=SETTLING, is_final=True)
        return self._solved(search, None)

    def _search_for(self, task: Task) -> State:
        """The same search goes on from round to round, with the rows that have been added."""
        search, bounds = self._search, task.bounds or self.request.variables.bounds
        is_nominal = task.is_nominal or self.evaluator.box.count == 1
        if search and _problem(search).is_nominal == is_nominal:
            _problem(search).pose()
            search.reopen()
            return search
        self._search = self._new_search(flat(task.start), bounds, is_nominal, task.inner.tol)
        self._search.radius = self._first_radius
        if self._tested:
            self._search.take_over(self._tested)
            self._tested = None
        return self._search

    def _run_search(self, search: State, task: Task) -> bool:
        """To its end. Returns True if it has stopped sooner, at a centre that seems to do."""
        if self.budget.is_late:
            return False
        x, stop = search.centre.x, Stop(is_coarse=task.is_nominal, reserve=self._reserve)
        for _ in minimise(search, stop):
            self._has_models = True
            if _settles_short(search, task) or self.budget.is_late:
                break
            if search.ending or np.array_equal(x, search.centre.x):
                continue
            x = search.centre.x
            self._report(search, task.is_nominal)
            if task.until_met and self._seems_to_do(search, _rounded_centre(search, task)):
                return True
        return False

    def _seems_to_do(self, search: State, point: Point) -> bool:
        is_within_limits = point.value <= 0 or not self.judge.aim.soft
        return point.finite and is_within_limits and not search.accuracy.violation(point)

    def _fails_elsewhere(self, search: State) -> bool:
        """Whether its last centre fails under a condition that was not being run."""
        if self._runs_every_condition or len(self.request.conditions) == 1 or search.is_coarse:
            return False
        (calls,) = search.problem.simulate([search.centre.x], in_full=True)
        with np.errstate(all="ignore"):
            has_failed = search.history.add(search.problem.point(search.centre.x)) is None
        if has_failed:
            self._models.avoid(calls)
        return has_failed

    def _solved(self, search: State, status: Status | None, point: Point | None = None) -> Solved:
        centre = point or search.centre
        is_feasible = not search.accuracy.violation(centre)
        return Solved(self.request.variables.tree(centre.x), centre.value, status, is_feasible)

    def _report(self, search: State, is_nominal: bool) -> None:
        centre, remark = search.centre, " without tolerances" * is_nominal
        self.evaluator.show(f"{self.judge.goal_name} {centre.value:.7g}{remark}")
        if search.step and not is_nominal:
            corners = len({own for _, own in _problem(search).to_run.active} - {NOMINAL}) or 1
            self.budget.add_round(centre.value, search.step.point.value, corners)
        z, violation = self.request.variables.tree(centre.x), search.accuracy.violation(centre)
        self._on_move(z, centre.value, violation, is_nominal)

    def relax(
        self, z: np.ndarray, bounds: Bounds, memory: np.ndarray | None, cutoff: float
    ) -> Relaxed:
        """Only until it is clear on which side of the ``cutoff`` the node lies. The merit is a
        lower bound on the value of any feasible design."""
        if not self._has_models:
            return super().relax(z, bounds, memory, cutoff)
        if np.array_equal(*bounds):
            return Relaxed(z, -np.inf)
        self.working.follows_peaks, z = False, self.request.variables.rounded(z)
        search = self._new_search(z, bounds, is_nominal=False, tol=ROUGHEST)
        search.radius = _NODE_RADIUS
        for _ in minimise(search, Stop(True, cutoff, _NODE_ITERATIONS, reserve=self._reserve)):
            pass
        merit, uncertainty = search.merit, search.possible_reduction
        if np.any((search.problem.steps > 0) & np.less(*bounds)):
            with np.errstate(all="ignore"):
                step = integers.relaxation(search)
            search.centre, merit = step.point, step.merit.at(step.point)
            uncertainty += step.predicted_reduction
        if merit - search.centre.value > DECIDED * max(uncertainty, search.accuracy.tolerance):
            return Relaxed(search.centre.x, np.inf)
        return Relaxed(search.centre.x, merit - uncertainty if np.isfinite(merit) else -np.inf)

    def approach(self, z: PyTree, bounds: Bounds, until_met: bool) -> Candidate | None:
        if (start := self.begin(z, bounds, self._has_models)) is None:
            return None
        self.working.take(start)
        search = self._new_search(flat(start.z), bounds, is_nominal=False, tol=0)
        search.radius = self._rough_radius
        stop = Stop(
            True, iterations=_MOST_ROUGH * (len(search.centre.x) + 1), reserve=self._reserve
        )
        for _ in minimise(search, stop):
            self._has_models = True
            self._report(search, is_nominal=False)
            if self.budget.is_late or (until_met and self._seems_to_do(search, search.centre)):
                break
        self._rough_radius = max(search.radius, _NEAR_RADIUS)
        self.is_cut_short = search.iterations >= stop.iterations
        return self.check(self.request.variables.tree(search.centre.x), lambda _: False)

    def blur(self, best: Candidate) -> float:
        accuracy, size = self._search and self._search.accuracy, abs(self.judge.goal(best))
        is_noisy = accuracy and accuracy.is_set_by_noise and accuracy.stated > _NOTICEABLE * size
        return accuracy.stated if accuracy and is_noisy else 0

    # Checking.

    def check(
        self, z: PyTree, matters: Matters, seeds: list[Points] | None = None, feasible: bool = False
    ) -> Candidate:
        if not self._has_models:
            return super().check(z, matters, seeds, feasible)
        with np.errstate(all="ignore"):
            return check.checked(
                self.judge, self._models, z, self.working.highest, matters, feasible
            )

    def finish_check(self, candidate: Candidate, matters: Matters) -> Candidate:
        if candidate.complete:
            return candidate
        return self.check(candidate.z, matters, feasible=candidate.feasible)

    # Going on from a checkpoint.

    def recall(self, z: PyTree, feasible: bool) -> Candidate:
        """With models of the checkpoint's runs, which also serve any search that follows."""
        with np.errstate(all="ignore"):
            if not self._has_models and self._set_up(flat(z), self.request.variables.bounds):
                self._models.fit_to_checkpoint(self.evaluator.calls(z))
                self._has_models = self._models.are_fitted
            if self.evaluator.box.listed or not self._has_models:
                return super().recall(z, feasible)
            self._models.refit(self.evaluator.calls(z), check.FINE_SPACING)
            found = check.as_simulated(self.judge, self._models, z, self.working.highest, feasible)
        return found or self.check(z, lambda _: True, feasible=feasible)

    def last_visited(self, start: PyTree) -> PyTree:
        """The middle of the last runs."""
        x, variables = flat(start), self.request.variables
        can_run = (
            self.evaluator.session.calls_left >= self.evaluator.calls_per_build + self._reserve
        )
        if not (can_run and self._set_up(x, variables.bounds)):
            return start
        assert self._scaling
        with np.errstate(all="ignore"):
            self._models.fit_to_checkpoint(self.evaluator.calls(start))
            move = self._models.move_to_last_runs(len(x) + 1)
        return variables.tree(variables.rounded(self._scaling.moved(x, move, variables.bounds)))


def _settles_short(search: State, task: Task) -> bool:
    is_slow = search.is_settling and search.radius < INITIAL_RADIUS / 2
    return task.until_settling and is_slow and search.centre.value > 0


def _rounded_centre(search: State, task: Task) -> Point:
    """With the allowed values, as the models predict it."""
    with np.errstate(all="ignore"):
        return search.problem.point(nearest_allowed(task.allowed, search.centre.x)[0])


def _problem(search: State) -> DesignProblem:
    assert isinstance(search.problem, DesignProblem)
    return search.problem
