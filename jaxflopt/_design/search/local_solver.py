"""What the exchange asks of a local solver, and the usual one: ``minimax`` on the working set.

That serves JAX functions, and simulators by differences. The other is ``on_models/solver.py``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import warm
from jaxflopt._design.search.inner_tolerance import InnerTolerance
from jaxflopt._design.search.working_set import WorkingSet
from jaxflopt._design.statement.allowed import Values
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._design.worst_case.points import Points
from jaxflopt._external.oracle import Oracle
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._simulated.models.models import Models
from jaxflopt._solve.solution import Solution
from jaxflopt._solve.solver import default_tol

_RELAXED = 1e-3  # the tolerance of a node: a step of an E series usually costs a hundred times that

SETTLING = "The search was settling short of the specifications."

Matters = Callable[[Candidate], bool]  # whether a design is worth the rest of its check


class Task(NamedTuple):
    """One solve on the working set."""

    start: PyTree
    bounds: Bounds | None
    memory: np.ndarray | None = None  # for a warm start
    inner: InnerTolerance = InnerTolerance()
    is_nominal: bool = False  # without the tolerances
    until_met: bool = False  # it may stop as soon as the working set is met
    until_settling: bool = False  # or, with the message ``SETTLING``, once it seems unlikely to be
    allowed: Sequence[Values | None] = ()  # values, without which no design counts as met


class Solved(NamedTuple):
    z: PyTree
    value: float  # on the working set
    status: Status | None  # None if it was cut short, and another solve should go on from it
    is_feasible: bool
    message: str = ""
    accuracy: float | None = None  # as on a solution
    memory: np.ndarray | None = None
    evaluations: int = 0
    is_final: bool = False  # a failure that no further round could mend
    hands_over: bool = False  # to the solver's ``fallback``


class Relaxed(NamedTuple):
    """A node of the search over allowed values, solved as if all values were allowed."""

    z: np.ndarray
    bound: float  # on the value of any design in it; -inf if not known, and inf if there is none
    memory: np.ndarray | None = None


class LocalSolver:
    def __init__(self, working: WorkingSet) -> None:
        self.working, self.judge, self.budget = working, working.judge, working.budget
        self.evaluator, self.request = self.judge.evaluator, self.judge.evaluator.request
        self.fallback = self  # which takes over if this one cannot go on
        self.is_cut_short = False  # whether ``approach`` has stopped while it was still gaining
        # Differences would give a simulator fractions, so only the branching moves these.
        self._is_held = (self.request.variables.whole_steps > 0) & self.evaluator.simulated

    @property
    def models(self) -> Models | None:
        """If they have led the search."""
        return None

    @property
    def oracle(self) -> Oracle:
        """On which it sees the working set."""
        return self.evaluator.session

    def inherit_from(self, earlier: "LocalSolver") -> None:
        """Take over from the solver of a design that differs only in its limits."""
        self.working.inherit_from(earlier.working)

    def resume_test(self, earlier: "LocalSolver") -> None:
        """The next solve starts at that one's answer, and its limits have hardly changed."""

    # Solving.

    def solve(self, task: Task) -> Solved:
        # The passes of one Jacobian count as evaluations.
        passes = min(len(self.judge.aim.soft), len(flat(task.start)))
        most = self.budget.share(task.inner.points and task.inner.points * passes)
        solution = self._solution(task, most)
        status = Status(int(solution.status))
        has_accuracy = solution.accuracy is not None and solution.success
        return Solved(
            z=jax.tree.map(np.asarray, solution.x),
            value=float(solution.value),
            status=None if most and status == Status.MAX_EVALS else status,
            is_feasible=bool(solution._feasible),
            message="" if solution.success else solution._cause._replace(signed=False).message,
            accuracy=float(solution.accuracy) if has_accuracy else None,  # type: ignore[arg-type]
            memory=warm.memory_of(solution),
            evaluations=int(solution.num_evals),
        )

    def relax(
        self, z: np.ndarray, bounds: Bounds, memory: np.ndarray | None, cutoff: float
    ) -> Relaxed:
        """One solve on the working set as it is, whose value is a lower bound on the true one. It
        is rough, so twice the fall that its test still predicted is taken off."""
        if np.any(self._is_held & np.less(*bounds)):
            return Relaxed(self.request.variables.rounded(z), -np.inf)
        self.working.follows_peaks = False
        task = Task(self.request.variables.tree(z), bounds, memory, InnerTolerance(_RELAXED))
        solution = self._solution(task, None)
        if self.budget.ran_out(solution.status):
            raise Spent
        bound = np.inf if solution.status == Status.INFEASIBLE else -np.inf
        if solution.success:
            value = float(solution.value)
            bound = value - 2 * float(solution.optimality) * abs(value)
        return Relaxed(flat(solution.x), bound, warm.memory_of(solution))

    def _solution(self, task: Task, most: int | None) -> Solution:
        options, (z, bounds, memory, inner, *_) = self.request.options, task
        if self._is_held.any():
            (lower, upper), held = bounds or self.request.variables.bounds, self._is_held
            bounds = np.where(held, flat(z), lower), np.where(held, flat(z), upper)
        memory = warm.fitted(memory, flat(z), bounds) if options.method is None else None
        tol = options.tol
        # A number, so that one compilation serves; but a simulator's solve has its own default.
        if inner.tol or not self.evaluator.simulated:
            tol = max(inner.tol, float(tol or default_tol(self.judge.eps)))
        keywords = {"memory": memory, "most": most, "tol": tol}
        posed, order = self.working.posed(z, bounds, task.is_nominal, **keywords)
        solution, (soft, hard) = self.budget.solve(posed), self.judge.aim
        columns = [*np.asarray(solution.multipliers).T] if soft else []
        columns += [*np.asarray(solution.ineq_multipliers[0]).T] if hard else []
        self.working.note_active(dict(zip(order, columns, strict=True)))
        return solution

    def approach(self, z: PyTree, bounds: Bounds, until_met: bool) -> Candidate | None:
        """Go near the optimum, with no test of it. None if that is no cheaper than a solve."""
        return None

    def blur(self, best: Candidate) -> float:
        """How uncertain noise makes the value of ``best``; 0 if that is too little to mention."""
        return 0

    # Checking a design over the whole bands and all corners.

    def begin(self, z: PyTree, bounds: Bounds | None, is_near: bool) -> Candidate | None:
        """A first look at a start. None if the run is one for the ``fallback``."""
        return self.check(z, lambda _: False)

    def check(
        self, z: PyTree, matters: Matters, seeds: list[Points] | None = None, feasible: bool = False
    ) -> Candidate:
        """Quickly, and then thoroughly if it ``matters``. A search for the worst corners also
        starts from the ``seeds``, which by default are the working set."""
        found = self.judge.candidate(z, seeds or self.working.points, True, feasible)
        is_thorough = found.complete and self.evaluator.box.listed
        return self.judge.thorough(found) if not is_thorough and matters(found) else found

    def finish_check(self, candidate: Candidate, matters: Matters) -> Candidate:
        return self.judge.thorough(candidate)

    # Going on from a checkpoint.

    def recall(self, z: PyTree, feasible: bool) -> Candidate:
        """A design that an earlier run had checked."""
        candidate = self.judge.candidate(z, feasible=feasible)
        return candidate if self.evaluator.box.listed else self.judge.thorough(candidate)

    def last_visited(self, start: PyTree) -> PyTree:
        """Where an earlier run from ``start`` had got to, if its checkpoint does not say."""
        return start
