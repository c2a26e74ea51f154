"""A solve with a simulator, as rounds of a method.

A round's success is only a *claim*. It falls if the referee has seen a point that is better by more
than its accuracy, and the next round then starts there. Differences can claim nothing of a variable
that acts in steps, so models take over from them.
"""

import itertools

import numpy as np
from jax import Array

from jaxflopt._core import control
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._external.models.models import Models
from jaxflopt._external.simulation import Simulation
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Best, Limits, Result, stop_if
from jaxflopt._methods.default import differenced, stages
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.flopt2 import certificate
from jaxflopt._methods.flopt2.procedure import Cycles
from jaxflopt._methods.rough.referee import Referee, simulated
from jaxflopt._methods.trust_region.accuracy import Accuracy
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
        self.problem = self.solver.problem
        self._is_default = isinstance(self.solver.algorithm, Default)
        self._referee: Referee | None = None  # once a point has worked
        self._count, self._polled = 0, np.zeros(self.problem.size, bool)
        self._ended: Numeric = None  # the reason of a round that has yet to be judged
        self._claim: Result | None = None
        self._answer: Result | None = None
        self._may_try_models = False  # for the first time, if differences fail

    def start(self, x0: np.ndarray, is_given: bool) -> PyTree:
        """From ``x0``, or else from a point near it at which the simulators work. If it
        ``is_given`` with the call, so may a warm start be."""
        problem, session = self.problem, self.session
        others = nearby(x0, np.asarray(problem.lower), np.asarray(problem.upper))
        points = (simulated(problem, self.simulation, x) for x in itertools.chain([x0], others))
        if (start := next((point for point in points if point.finite), None)) is None:
            state = self.solver.start(x0)  # type: ignore[arg-type]
            return state._replace(reason=stop_if(True, Reason.NO_RESULT, state.reason))
        self._referee = Referee(problem, self.simulation, start)
        self._may_try_models = session.prefers_differences
        self._prepare(start.x, session.may_model and not session.prefers_differences)
        return self.solver.start(None if is_given and start.x is x0 else start.x)  # type: ignore[arg-type]

    def step(self, state: PyTree) -> PyTree:
        """The judging of a round is a step of its own, since it takes calls."""
        if self._ended is not None:
            return self._judged(state._replace(reason=self._ended))
        if self._proves_rough(np.asarray(state.best.x)):
            return self._next(state, by_models=True)
        state = control.conformed(self.solver.algorithm.step(state), state)  # type: ignore[attr-defined]
        self.referee.offer(state.best)
        if int(state.reason) != Reason.RUNNING:
            self._ended = state.reason
        return state._replace(reason=np.asarray(Reason.RUNNING, np.int32))

    def result(self, state: PyTree) -> Result:
        if self._answer is not None and int(state.reason) == int(self._answer.reason):
            return self._answer
        result = self._tested(state)
        return result._replace(best=self.best(result.best))

    def best(self, own: Best) -> Best:
        return self._referee.best_beside(own) if self._referee else own

    @property
    def referee(self) -> Referee:
        assert self._referee is not None
        return self._referee

    # Beginning a round.

    def _job(self, x: np.ndarray) -> Job | None:
        """If models suit."""
        job = Job(self.problem, self.setup.run_part, Models(self.session))
        return job if self._is_default and job.lay_out(self.referee.chart(x), x) else None

    def _prepare(self, x: np.ndarray, by_models: bool) -> None:
        setup, problem, referee = self.setup, self.problem, self.referee
        steps = self.simulation.steps
        self._count, self._ended, tol = self._count + 1, None, setup.inputs.tol
        job = self._job(x) if by_models else None
        held = (referee.grains > 0) & (self._claim is not None)  # while the others are polished
        steps.lower, steps.upper = (np.where(held, x, end) for end in referee.bounds)
        if not (job or steps.is_measured):
            self.simulation.measure_noise(x)
        if not self._is_default:  # which takes the noise for a coarser precision
            eps = max(setup.traced.eps, steps.level)
            self.solver = Solver(setup.traced._replace(eps=eps), setup.inputs)
            return
        aim = tolerance(problem, tol or max(differenced.TOL, tolerance(problem, None)))
        limits = Limits(aim, np.int32(UNLIMITED))  # type: ignore[arg-type]
        finisher = differenced.Differenced(problem, limits, self.simulation, self._is_capped)
        self.solver.algorithm = finisher
        if job:
            search = Search(job, referee.chart(x), x, Accuracy(job, tol and float(tol)))
            search.test.grains, search.accuracy.first = referee.grains, referee.start
            search.trials.inherit(referee)
            self.solver.algorithm, self._may_try_models = Modelled(search, finisher, limits), False

    def _next(self, state: PyTree, by_models: bool) -> PyTree:
        self._prepare(x := np.asarray(self.best(state.best).x), by_models)
        fresh, algorithm = self.solver.start(x), self.solver.algorithm  # type: ignore[arg-type]
        if not isinstance(algorithm, Default):
            return fresh
        fresh = stages.with_references(algorithm.goal, *self.referee.start[2:], fresh)  # type: ignore[arg-type]
        return fresh._replace(history=state.history, iterations=state.iterations)

    # Ending one.

    def _proves_rough(self, x: np.ndarray) -> bool:
        """Whether differences have met steps or failures, with which models would do better."""
        fresh = self.simulation.steps.silent & ~self._polled
        fails = self._may_try_models and len(self.referee.failures) > len(x)
        if self._claim or not (fresh.any() or fails):
            return False
        self._polled |= fresh
        if self._count >= _MOST_ROUNDS or self._job(x) is None:
            self._may_try_models = False
            return False
        return self.referee.poll(x, fresh, 0) or fails

    def _tested(self, state: PyTree) -> Result:
        """The report's methods make their optimality test only now."""
        result = self.solver.algorithm.result(state)
        if result.accuracy is None:
            return result._replace(accuracy=_accuracy(self.solver, self.setup, result))
        return result

    def _judged(self, state: PyTree) -> PyTree:
        """The first state of the next round, or the last of all."""
        result, algorithm, referee = self._tested(state), self.solver.algorithm, self.referee
        reason, before = int(result.reason), float(self.best(result.best).value)
        is_modelled = isinstance(algorithm, Modelled) and not algorithm.has_handed_over
        has_steps = (
            not is_modelled and reason in (Reason.CONVERGED, *_STALLS) and self._has_steps(result)
        )
        slack = 0 if has_steps else float(result.accuracy)  # type: ignore[arg-type]
        has_gained = bool(self.best(result.best).value < before - slack)
        if reason == Reason.CONVERGED:
            self._claim = self._claim if has_steps else result
            result = result._replace(reason=np.int32(Reason.NOISY if has_steps else Reason.BEATEN))  # type: ignore[arg-type]
        if self._claim and referee.beats(self._claim):
            self._claim, has_gained = None, True

        if self._count < _MOST_ROUNDS:
            if self._claim and referee.grains.any() and self._may_polish(has_gained):
                return self._next(state, by_models=False)
            # Failures by chance can spoil the test of differences, which models do not need.
            is_spoilt = (
                self._count == 1 and not is_modelled and len(referee.failures) > len(referee.grains)
            )
            needs_models = has_steps or (reason in _STALLS and (self._may_try_models or is_spoilt))
            if not self._claim and (has_gained or (needs_models and self._job(referee.best.x))):
                return self._next(state, self.session.may_model or has_steps)

        answer = self._claim or result
        # Without models the answer is differentiated, so its multipliers must belong to its point.
        is_exact = self._claim and not self.session.may_model
        self._answer = answer if is_exact else answer._replace(best=self.best(answer.best))
        return state._replace(reason=np.asarray(answer.reason, np.int32))

    def _has_steps(self, result: Result) -> bool:
        """Printed digits are steps too, unless differences must live with them."""
        x, steps, grains = np.asarray(result.best.x), self.simulation.steps, self.referee.grains
        if (variables := steps.silent | (grains > 0)).any():
            self.referee.poll(x, variables, 0 if self._job(x) else steps.level)
        return bool(grains.any())

    def _may_polish(self, has_gained: bool) -> bool:
        """By differences, the variables that are not rounded; and again if a poll has moved one."""
        if isinstance(algorithm := self.solver.algorithm, Modelled):
            return algorithm.search.accuracy.has_only_steps or self.session.prefers_differences
        return has_gained


def _accuracy(solver: Solver, setup: Setup, result: Result) -> Array:
    """What the test of a method other than the default allows."""
    problem, value = solver.problem, result.best.value
    tol: Numeric = tolerance(problem, setup.inputs.tol)
    if isinstance(solver.algorithm, Cycles):
        tol = np.maximum(tol, certificate.ACCURACY)
    rounding = 4 * problem.eps * result.variation * problem.reported_slope(value)
    return optimality.Standard.of(problem, tol).accuracy * abs(value) + rounding
