"""Solves that call a simulator. Python always steps them, and counts the simulator's calls.

Beside those calls a compiled loop would save nothing, and it could neither make them side by side,
nor pass on an exception.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxflopt._core import control, executor
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._external.ledger import Halted
from jaxflopt._external.models.models import Models
from jaxflopt._external.playback import Playback
from jaxflopt._external.session import Spent
from jaxflopt._external.simulation import Simulation
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Best, Limits, Result, Snapshot, Stepping
from jaxflopt._methods.default import differenced
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.flopt2 import certificate
from jaxflopt._methods.flopt2.procedure import Cycles
from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.chart import Bounds, Chart
from jaxflopt._methods.trust_region.job import Job
from jaxflopt._methods.trust_region.models_first import Modelled
from jaxflopt._methods.trust_region.search import Search
from jaxflopt._problem.nearby import nearby
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason
from jaxflopt._solve.layout import unravel
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Solution, format_tree
from jaxflopt._solve.solver import UNLIMITED, Solver, tolerance


class SimulatedDriver:
    """As ``Driver``. It holds the run itself, and a state only says how far that had come: a run
    is taken back to any earlier step by replaying the ledger."""

    def __init__(self, setup: Setup) -> None:
        assert setup.session is not None
        self.setup, self.session = setup, setup.session
        self._earlier = self.session.earlier_calls
        self._budget = math.inf if setup.inputs.max_evals is None else int(setup.inputs.max_evals)
        self._x0: PyTree = None
        self._steps: int | None = None  # that have been made, unless the last one was cut short
        self._state: PyTree = None
        self._simulation: Any = None
        self._first: Best | None = None
        self._failure = ""  # at the start, if no point near it works
        with setup.stepped():
            self.solver = self._solver(setup)

    def _solver(self, setup: Setup) -> Solver:
        """The session keeps to the user's budget, since only it knows what a step will cost."""
        inputs = setup.inputs._replace(max_evals=None if self._budget == math.inf else UNLIMITED)
        return Solver(setup.traced, inputs)

    def start(self, x0: Array | None = None) -> PyTree:
        """Nothing is simulated yet, so a checkpoint can be opened first."""
        self._x0, self._steps = x0, None
        with executor.stepped(self._unsimulated):
            state = self._solver(self.setup).start(x0)
        return jax.tree.map(executor.to_numpy, state._replace(evals=np.int32(0)))

    def _unsimulated(self, *part: PyTree) -> PyTree:
        playback = Playback(lambda *_: None)
        return playback.run(self.setup.traced.sites, lambda: self.setup.run_part(*part)).output

    def _begin(self) -> None:
        setup, problem = self.setup, self.solver.problem
        x0: PyTree = self.solver.x0 if self._x0 is None else self._x0
        bounds = (np.asarray(problem.lower), np.asarray(problem.upper))
        x0, self._failure = np.clip(x0, *bounds), ""
        self.session.restart()
        self._simulation = Simulation(
            self.session,
            setup.traced.sites,
            lambda x: jax.tree.map(np.asarray, setup.run_part(Problem.values, problem, x)),
            x0,
            bounds,
        )
        with self._stepped():
            self._first = self._evaluated(x0)
            self.solver = self._solver(setup)
            working = x0 if self._first.finite else self._revived(x0, bounds)
            if working is not None:
                self._choose_algorithm(working, bounds)
            state = self.solver.start(self._x0 if working is x0 else working)
        if working is None and int(state.reason) == Reason.RUNNING:
            state = state._replace(reason=np.int32(Reason.NO_RESULT))
            self._failure = self.session.first_failure()
        self._state, self._steps = state, 0

    def _evaluated(self, x: PyTree) -> Best:
        problem, values = self.solver.problem, self._simulation.values(x)
        rows = problem.constraint_rows(values.ineq, values.eq)
        return Best.at(problem, x, values.errors, rows, np.all(rows <= 0))

    def _revived(self, x0: np.ndarray, bounds: Bounds) -> PyTree:
        """A point near a start that has failed, at which the simulators work."""
        for x in nearby(x0, *bounds):
            if (found := self._evaluated(x)).finite:
                self._first = found
                return x
        return None

    def _choose_algorithm(self, x0: np.ndarray, bounds: Bounds) -> None:
        setup, problem, simulation = self.setup, self.solver.problem, self._simulation
        is_default, tol = isinstance(self.solver.algorithm, Default), setup.inputs.tol
        job, chart = Job(problem, setup.run_part, Models(self.session)), Chart(x0, bounds)
        is_modelled = is_default and self.session.may_model and job.lay_out(chart, x0)
        if not (is_modelled or simulation.steps.is_measured):
            simulation.measure_noise(x0)
        if not is_default:  # which takes the noise for a coarser precision
            eps = max(setup.traced.eps, simulation.steps.level)
            self.solver = self._solver(setup._replace(traced=setup.traced._replace(eps=eps)))
            return
        aim = tolerance(problem, tol or max(differenced.TOL, tolerance(problem, None)))
        limits = Limits(aim, np.int32(UNLIMITED))  # type: ignore[arg-type]
        finisher = differenced.Differenced(problem, limits, simulation, self._budget < math.inf)
        self.solver.algorithm = finisher
        if is_modelled:
            search = Search(job, chart, x0, Accuracy(job, tol and float(tol)))
            self.solver.algorithm = Modelled(search, finisher, limits)

    def _stepped(self) -> Any:
        if self._simulation is None:
            return self.setup.stepped()
        run = self._simulation.run
        return executor.stepped(lambda *part: run(lambda: self.setup.run_part(*part)))

    def advance(self, state: PyTree, steps: int, until: int = UNLIMITED) -> tuple[PyTree, int]:
        if int(state.reason) != Reason.RUNNING:
            return state, steps
        try:
            with self.session.within(self._budget):
                if self._steps != steps:
                    self._replay(steps)
                self._go(lambda: self._calls < until or self._steps == steps)
        except Spent:
            steps, self._steps = self._steps or 0, None
            state = self._latest(state)
            return state._replace(reason=np.asarray(Reason.MAX_EVALS, np.int32)), steps
        except BaseException as error:
            self._steps = None
            if not isinstance(error, Halted) and (note := self._note(self._latest(state))):
                error.add_note(note)
            raise
        assert self._steps is not None
        return self._latest(state), self._steps

    def restored(self, state: PyTree, steps: int) -> PyTree:
        """The state after that many steps, unless the ledger does not lead there."""
        self.session.replaying = True
        try:
            if steps:
                self._replay(steps)
        except Spent:
            self._steps = None
            return None
        finally:
            self.session.replaying = False
        return self._latest(state) if steps else self.start(self._x0)

    def _replay(self, steps: int) -> None:
        self._begin()
        self._go(lambda: (self._steps or 0) < steps)

    def _go(self, goes_on: Callable[[], bool]) -> None:
        def loop(algorithm: Stepping, state: PyTree) -> PyTree:
            while int(state.reason) == Reason.RUNNING and goes_on():
                state = control.conformed(algorithm.step(state), state)
                state = self._state = state._replace(evals=np.asarray(self._calls, np.int32))
                self._steps += 1  # type: ignore[operator]
            return state

        with self._stepped():
            self.solver.algorithm.advance(self._state, loop)

    @property
    def _calls(self) -> int:
        return self.session.calls - self._earlier

    def _latest(self, otherwise: Numeric) -> PyTree:
        state = otherwise if self._state is None else self._state
        if self._first is not None and not np.isfinite(state.best.value) and self._first.finite:
            state = state._replace(best=control.conformed(self._first, state.best))
        return jax.tree.map(executor.to_numpy, state._replace(evals=np.int32(self._calls)))

    def _note(self, state: PyTree) -> str | None:
        if not np.isfinite(state.best.value):
            return None
        x = format_tree(unravel(self.setup.traced.layout.x, state.best.x), digits=17)
        return (
            f"After {self._calls} calls, the best point so far is x = {x}, with the value "
            f"{float(state.best.value):.10g}."
        )

    def snapshot(self, state: PyTree) -> Snapshot:
        with self._stepped():
            return self.solver.algorithm.snapshot(state)

    def result(self, state: PyTree) -> Result:
        """The report's methods make their optimality test only now."""
        try:
            with self.session.within(self._budget), self._stepped():
                result = self.solver.algorithm.result(state)
        except Spent:
            return self.result(state._replace(reason=np.asarray(Reason.MAX_EVALS, np.int32)))
        if result.accuracy is None:
            with self._stepped():
                result = result._replace(accuracy=_accuracy(self.solver, self.setup, result))
        return result._replace(evals=np.int32(max(self._calls, state.evals)))  # type: ignore[arg-type]

    @property
    def jacobians(self) -> int:
        return self._simulation.jacobians if self._simulation else 0

    def gradient(self, x: PyTree) -> np.ndarray:
        """Of a single error, if the budget allows. As in SciPy, it is NaN for a variable that
        the bounds leave no room to difference."""
        problem = self.solver.problem
        try:
            with self.session.within(self._budget), self._stepped():
                slopes = problem.linearise(x, None)[1].jacobian[0]
            return np.where((problem.lower == problem.upper) & (slopes == 0), np.nan, slopes)
        except Spent:
            return np.full_like(x, np.nan)

    def finished(self) -> Result:
        return self.result(self.advance(self.start(), 0)[0])

    def solve(self) -> Solution:
        return self.solution(self.finished())

    def solution(self, result: Result) -> Solution:
        with self.setup.stepped():
            solution = self.setup.traced.layout.solution(self.solver.problem, result)
        return jax.device_put(solution)._saying(self._failure)


def _accuracy(solver: Solver, setup: Setup, result: Result) -> Array:
    """What the test of a method other than the default allows."""
    problem, value = solver.problem, result.best.value
    tol: Numeric = tolerance(problem, setup.inputs.tol)
    if isinstance(solver.algorithm, Cycles):
        tol = np.maximum(tol, certificate.ACCURACY)
    rounding = 4 * problem.eps * result.variation * problem.reported_slope(value)
    return optimality.Standard.of(problem, tol).accuracy * abs(value) + rounding
