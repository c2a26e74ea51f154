"""A solve with a simulator, as rounds of a method; and the one place that chooses its answer.

Every point that is simulated is seen here, a difference too. A round's success is only a *claim*,
which falls if any of them is better by more than its accuracy, or if a variable that seemed to have
no effect proves to act in steps. The next round then starts from the best point.
"""

import itertools
from typing import Any

import numpy as np
from jax import Array

from jaxflopt._core import control, executor
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._external.models.models import Models
from jaxflopt._external.simulation import Simulation
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Best, Limits, Result, stop_if
from jaxflopt._methods.default import differenced, stages
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.flopt2 import certificate
from jaxflopt._methods.flopt2.procedure import Cycles
from jaxflopt._methods.rough.poll import Poll, rounding
from jaxflopt._methods.rough.seen import Point, Seen
from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.job import Job
from jaxflopt._methods.trust_region.models_first import Modelled
from jaxflopt._methods.trust_region.search import Search
from jaxflopt._problem.nearby import nearby
from jaxflopt._problem.status import Reason
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solver import UNLIMITED, Solver, tolerance

_MOST_ROUNDS = 5  # enough to find a step, allow for it, polish, and do the last two again
_STALLS = (Reason.STALLED, Reason.FLAT, Reason.NOISY)


class Rounds:
    def __init__(self, setup: Setup, simulation: Simulation, is_capped: bool) -> None:
        """A run that ``is_capped`` has a budget of calls, which the session keeps to."""
        assert setup.session is not None
        self.setup, self.session, self.simulation = setup, setup.session, simulation
        self.solver, self._is_capped = Solver(setup.traced, setup.inputs), is_capped
        self.problem, self._is_default = (
            self.solver.problem,
            isinstance(self.solver.algorithm, Default),
        )
        self.bounds = np.asarray(self.problem.lower), np.asarray(self.problem.upper)
        self.seen: Seen | None = None
        self._count, self._grains = 0, np.zeros(self.problem.size)  # of the rounded variables
        self._polled = np.zeros(self.problem.size, bool)
        self._ended: Numeric = None  # the reason of a round that has yet to be judged
        self._claim: Result | None = None
        self._last: Result | None = None  # of the whole run, once that is over
        self._has_modelled, self._inherited = False, 0  # failures, by the last search

    def start(self, x0: np.ndarray, is_given: bool) -> PyTree:
        """From ``x0``, or else from a point near it at which the simulators work. If it
        ``is_given`` with the call, so may a warm start be."""
        points = map(self._simulated, itertools.chain([x0], nearby(x0, *self.bounds)))
        if (start := next((point for point in points if point.finite), None)) is None:
            state = self.solver.start(x0)  # type: ignore[arg-type]
            return state._replace(reason=stop_if(True, Reason.NO_RESULT, state.reason))
        self.seen = Seen(start, lambda point: point.violation)
        self.simulation.has_crashed = self._has_crashed
        by_models = self.session.may_model and not self.session.prefers_differences
        return self._begin(start.x, by_models, is_given and start.x is x0)

    def step(self, state: PyTree) -> PyTree:
        """The judging of a round is a step of its own, since it takes calls."""
        if self._ended is not None:
            return self._after(state._replace(reason=self._ended))
        if self._proves_rough(state):
            return self._next(state, by_models=True)
        state = control.conformed(self.solver.algorithm.step(state), state)  # type: ignore[attr-defined]
        if int(state.reason) != Reason.RUNNING:
            self._ended = state.reason
        return state._replace(reason=np.asarray(Reason.RUNNING, np.int32))

    def result(self, state: PyTree) -> Result:
        if self._last is not None and int(state.reason) == int(self._last.reason):
            return self._last
        return self._with_best(self._tested(state))

    def best(self, own: Best) -> Best:
        """Of all the points, given the method's ``own`` best."""
        if self.seen is None:
            return own
        x, errors, _, rows = self.seen.best
        other = Best.at(self.problem, x, errors, rows, np.all(rows <= 0))  # type: ignore[arg-type]
        return own.offer(control.conformed(other, own))

    # Points.

    def _point(self, x: np.ndarray, values: Any) -> Point:
        problem = self.problem
        with executor.stepped():
            rows = problem.objective_rows(values.errors), problem.constraint_rows(*values[1:])
        return Point(x, values.errors, *map(np.asarray, rows))

    def _simulated(self, x: np.ndarray) -> Point:
        return self._point(x, self.simulation.values(x))

    def _has_crashed(self, x: np.ndarray) -> bool:
        assert self.seen is not None
        values = self.simulation.known(x)
        is_within = np.array_equal(x, np.clip(x, *self.bounds))
        return values is not None and is_within and self.seen.note(self._point(x, values)) is None

    def _offer(self, best: Best) -> None:
        if best.finite:
            self._has_crashed(np.asarray(best.x))

    # A round.

    def _begin(
        self, x: np.ndarray, by_models: bool, is_given: bool = False, is_final: bool = False
    ) -> PyTree:
        setup, problem, simulation, tol = (
            self.setup,
            self.problem,
            self.simulation,
            self.setup.inputs.tol,
        )
        assert self.seen is not None
        self._count, self._ended = self._count + 1, None
        job, chart = self._job(x) if by_models else None, self._chart(x)
        held = (self._grains > 0) & (self._claim is not None)  # while the others are polished
        simulation.steps.lower, simulation.steps.upper = (
            np.where(held, x, end) for end in self.bounds
        )
        if not (job or simulation.steps.is_measured):
            simulation.measure_noise(x)
        if self._is_default:
            aim = tolerance(problem, tol or max(differenced.TOL, tolerance(problem, None)))
            limits = Limits(aim, np.int32(UNLIMITED))  # type: ignore[arg-type]
            finisher = differenced.Differenced(problem, limits, simulation, self._is_capped)
            self.solver.algorithm = finisher
        else:  # another method takes the noise for a coarser precision
            eps = max(setup.traced.eps, simulation.steps.level)
            self.solver = Solver(setup.traced._replace(eps=eps), setup.inputs)
        if job:
            search = Search(job, chart, x, Accuracy(job, tol and float(tol)))
            search.test.grains, search.test.is_final = self._grains, is_final
            search.accuracy.first = self.seen.start
            search.trials.inherit(self.seen)
            self._has_modelled, self._inherited = True, len(self.seen.failures)
            self.solver.algorithm = Modelled(search, finisher, limits)
        state = self.solver.start(None if is_given else x)  # type: ignore[arg-type]
        if self._count > 1 and self._is_default:
            state = stages.with_references(finisher.goal, *self.seen.start[2:], state)  # type: ignore[arg-type]
        return state

    def _job(self, x: np.ndarray) -> Job | None:
        """If models suit."""
        job = Job(self.problem, self.setup.run_part, Models(self.session))
        return job if self._is_default and job.lay_out(self._chart(x), x) else None

    def _chart(self, x: np.ndarray) -> Chart:
        """No variable's size is less than it was at the start."""
        assert self.seen is not None
        chart = Chart(x, self.bounds)
        chart.sizes = np.maximum(chart.sizes, Chart(self.seen.start.x, self.bounds).sizes)
        return chart

    def _tested(self, state: PyTree) -> Result:
        """The report's methods make their optimality test only now."""
        result = self.solver.algorithm.result(state)
        if result.accuracy is None:
            return result._replace(accuracy=_accuracy(self.solver, self.setup, result))
        return result

    def _proves_rough(self, state: PyTree) -> bool:
        """Whether differences have met failures or steps, with which models would do better."""
        fresh, x = self.simulation.steps.silent & ~self._polled, np.asarray(state.best.x)
        fails = self.seen and len(self.seen.failures) > len(x) and self.session.may_model
        if self._claim or not (fresh.any() or (fails and not self._has_modelled)):
            return False
        self._polled |= fresh
        if self._count >= _MOST_ROUNDS or self._job(x) is None:
            self._has_modelled = True
            return False
        return self._poll(x, fresh) if fresh.any() else True

    def _after(self, state: PyTree) -> PyTree:
        """The next round, or the end."""
        result, algorithm = self._tested(state), self.solver.algorithm
        reason, before = int(result.reason), self._lowest(result)
        if self.seen and isinstance(algorithm, Modelled):
            self.seen.failures += algorithm.search.trials.failures[self._inherited :]
        by_models = isinstance(algorithm, Modelled) and not algorithm.has_handed_over
        has_steps = False
        if not by_models and reason in (Reason.CONVERGED, *_STALLS):
            self._poll(np.asarray(result.best.x), self.simulation.steps.silent | (self._grains > 0))
            has_steps = bool(self._grains.any())
        has_gained = self._lowest(result) < before - float(result.accuracy) * (not has_steps)  # type: ignore[arg-type]
        if reason == Reason.CONVERGED:
            self._claim = self._claim if has_steps else result
            result = result._replace(reason=np.int32(Reason.NOISY if has_steps else Reason.BEATEN))  # type: ignore[arg-type]
        if has_fallen := self._claim is not None and self._is_beaten(self._claim):
            self._claim = None
        if self._count < _MOST_ROUNDS:
            if self._claim is None and (has_fallen or has_gained):
                return self._next(state, self.session.may_model or has_steps)
            if self._claim is None and not by_models and self._may_need_models(reason, has_steps):
                return self._next(state, by_models=True, is_final=self._has_failures)
            if self._claim and self._grains.any() and self._may_polish(has_gained):
                return self._next(state, by_models=False)
        self._last = self._with_best(self._claim or result)
        return state._replace(reason=np.asarray(self._last.reason, np.int32))

    def _may_polish(self, has_gained: bool) -> bool:
        """By differences, the variables that are not rounded; and again if a poll has moved one."""
        algorithm = self.solver.algorithm
        if self.session.prefers_differences and isinstance(algorithm, Modelled):
            return True
        return (
            algorithm.search.accuracy.has_only_steps
            if isinstance(algorithm, Modelled)
            else has_gained
        )

    def _may_need_models(self, reason: int, has_steps: bool) -> bool:
        """After differences. Failed runs hinder their test more than they do that of the models."""
        assert self.seen is not None
        is_hopeful = (
            reason in _STALLS
            and self.session.may_model
            and (self._has_failures or not self._has_modelled)
        )
        return (
            (has_steps or is_hopeful)
            and self._count < 3
            and self._job(self.seen.best.x) is not None
        )

    @property
    def _has_failures(self) -> bool:
        return bool(self.seen and self.seen.failures)

    def _next(self, state: PyTree, by_models: bool, is_final: bool = False) -> PyTree:
        fresh = self._begin(np.asarray(self.best(state.best).x), by_models, is_final=is_final)
        return (
            fresh._replace(history=state.history, iterations=state.iterations)
            if self._is_default
            else fresh
        )

    def _lowest(self, result: Result) -> float:
        self._offer(result.best)
        return float(self.best(result.best).value)

    def _is_beaten(self, claim: Result) -> bool:
        return bool(self.best(claim.best).value < claim.best.value - claim.accuracy)  # type: ignore[operator]

    def _with_best(self, result: Result) -> Result:
        """A success by differences keeps the point that its multipliers belong to."""
        is_exact = int(result.reason) == Reason.CONVERGED and not self.session.may_model
        return result if is_exact else result._replace(best=self.best(result.best))

    def _poll(self, x: np.ndarray, variables: np.ndarray) -> bool:
        """Returns whether any acts in steps. Printed digits are such steps too, unless differences
        must live with them."""
        assert self.seen is not None
        if not (variables.any() and self.simulation.is_differenced):
            return False
        seen, chart, centre = self.seen, self._chart(x), self._simulated(x)

        def simulate(move: np.ndarray) -> Point | None:
            return seen.note(self._simulated(chart.moved(x, move, self.bounds)))

        level = (
            self.problem.eps if self._job(x) else max(self.simulation.steps.level, self.problem.eps)
        )
        blur = rounding(np.nan_to_num(np.concatenate(centre[2:]), neginf=0), level)
        steps = Poll(simulate, centre, blur).steps(
            variables * self.problem.eps**0.5, self._grains > 0
        )
        for step in steps:
            self._grains[step.variable] = step.length
        return bool(steps)


def _accuracy(solver: Solver, setup: Setup, result: Result) -> Array:
    """What the test of a method other than the default allows."""
    problem, value = solver.problem, result.best.value
    tol: Numeric = tolerance(problem, setup.inputs.tol)
    if isinstance(solver.algorithm, Cycles):
        tol = np.maximum(tol, certificate.ACCURACY)
    rounding = 4 * problem.eps * result.variation * problem.reported_slope(value)
    return optimality.Standard.of(problem, tol).accuracy * abs(value) + rounding
