"""The default solver for simulators, where it is their calls that cost, and values may be noisy.

The stages are the same. What differs is how much is found out about a point:

- A trial gets its values alone, and a Jacobian only if it is accepted.
- After a step that went as foretold, that Jacobian is Broyden's estimate, which costs nothing.
- Differences are forward ones until the last cycle would end. Then the noise is measured again, and
  they become central.

It is only ever stepped, so it keeps what is its own in attributes. A checkpoint brings those back by
replaying the ledger.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxflopt._external.simulation import Simulation
from jaxflopt._external.steps import Formula
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Limits, Result, stop_if
from jaxflopt._methods.default import curvature, cycles, model, stages
from jaxflopt._methods.default.loop import Default
from jaxflopt._methods.default.model import Linearisation, Point
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._problem.problem import Linear, Problem, Values
from jaxflopt._problem.status import Reason

TOL = 1e-8  # by default: a tenth of the test's accuracy, since each digit costs Jacobians

import os

_E = lambda k, d: float(os.environ.get(k, d))
_RESIDUAL_POWER = _E("RP", 0.5)
_DEVIATIONS = _E("DV", 10.0)
_MOST_JACOBIANS = 300  # and a tenth as many again for each variable


class _Noise(NamedTuple):
    """Standard deviations, by row."""

    objective: np.ndarray
    constraints: np.ndarray


class Frugal(Default):
    def __init__(self, problem: Problem, limits: Limits, simulation: Simulation, bounded: bool):
        """Unless its calls are ``bounded`` already, it keeps to a budget of Jacobians."""
        super().__init__(problem, limits)
        self.goal = self.goal._replace(residual_power=_RESIDUAL_POWER)
        self.simulation, self.formula = simulation, Formula.FORWARD
        self.jacobians_left = np.inf if bounded else _MOST_JACOBIANS * (1 + problem.size / 10)
        self.held: Any = None  # the rows at the current point, as no cycle has smoothed them
        self.looked_at: Any = None  # the trial that has been accepted for its values
        self.measured_at: Any = None
        self.noise = _Noise(np.zeros(problem.num_objectives), np.zeros(problem.num_constraints))

    def step(self, state: State) -> State:
        x = stages.next_x(self.goal, state).astype(state.point.x.dtype)
        if state.stage != Stage.TEST and not np.array_equal(x, self.looked_at):
            trial = self._point(x, self._values(x, state), state)
            state, self.looked_at = self.offered(trial, self._counted(state)), x
            if state.stage != Stage.LINE_SEARCH or stages.accepts(trial, state):
                return state
        else:
            found = self._linearised(x, state)
            trial = self._point(x, found, state)
            state, self.looked_at = self.offered(trial, self._counted(state)), None
            if state.stage not in (Stage.SCALE, Stage.TEST) and np.isfinite(trial.value):
                self.held = found
        state = self._aimed(stages.use(self.goal, trial, state))
        if state.stage == Stage.END_CYCLE and self._sharpens(state):
            x = state.point.x
            self.held = self._linearised(x, state)
            state = self._aimed(stages.retake(self._point(x, self.held, state), state))
        state = self._counted(state)
        state = stages.conclude(self.goal, state._replace(history=self.recorded(state)))
        return state._replace(
            reason=stop_if(self.jacobians_left <= 0, Reason.MAX_EVALS, state.reason)
        )

    def _counted(self, state: State) -> State:
        return state._replace(evals=np.int32(self.simulation.calls))

    def _rows(self, values: Values, state: State) -> tuple[Array, Array]:
        problem, smoothing = self.problem, state.cycle.smoothing
        constraints = problem.constraint_rows(values.ineq, values.eq)
        if problem.p is None:
            return problem.rows(values.errors), constraints
        return problem.smooth_value(values.errors, smoothing.p, smoothing.width)[None], constraints

    def _values(self, x: Any, state: State) -> Linearisation:
        """With the slopes of the current point."""
        values = self.simulation.values(x)
        held = self.held[1:] if self.held else (state.point.objective, state.point.constraints)
        objective, constraints = (
            Linear(rows, old.jacobian)
            for rows, old in zip(self._rows(values, state), held, strict=True)
        )
        return values.errors, objective, constraints

    def _linearised(self, x: Any, state: State) -> Linearisation:
        simulation, smoothing = self.simulation, state.cycle.smoothing
        if not simulation.has_jacobian(x, self.formula):
            before = simulation.calls
            simulation.linearise(x, self.formula)
            self.jacobians_left -= 1
            self.goal = self.goal._replace(cost=max(self.goal.cost, simulation.calls - before + 1))
        if state.stage != Stage.TEST:
            rows = self._rows(simulation.values(x), state)
            draws = zip(*(self._rows(v, state) for v in simulation.disturbed(x)), strict=True)
            self.noise = _Noise(*map(_deviations, rows, draws))
        return self.problem.linearise(
            x, None if self.problem.p is None else smoothing.p, smoothing.width
        )

    def _point(self, x: Any, found: Linearisation, state: State) -> Point:
        """A constraint is met if it is so within its noise."""
        return model.point_of(
            self.goal,
            x,
            found,
            state.cycle.smoothing,
            state.scales,
            _DEVIATIONS / 3 * self.noise.constraints,
        )

    def _aimed(self, state: State) -> State:
        """With a direction, if it needs one, and with the noise that bears on it."""
        if state.stage != Stage.DIRECTION:
            return state
        point, (of_errors, of_constraints) = state.point, state.direction.multipliers
        errors = (
            self.problem.rows(point.errors) if self.problem.p is None else point.objective.values
        )
        worst = self.noise.objective[np.argmax(errors)]
        deviation = (
            max(worst, of_errors @ self.noise.objective) + of_constraints @ self.noise.constraints
        )
        blur = self.simulation.steps.blur(point.x, self.formula) * deviation
        standard = self.goal.standard._replace(
            noise=_DEVIATIONS * deviation, blur=blur * self.simulation.differenced
        )
        self.goal = self.goal._replace(standard=standard)
        return stages.aim(self.goal, state._replace(noise=np.maximum(state.noise, standard.noise)))

    def _sharpens(self, state: State) -> bool:
        """Where a cycle would end: whether to look at its point again, with better differences."""
        simulation, x = self.simulation, state.point.x
        if not cycles.is_last(self.goal, state.cycle) or state.reason != Reason.RUNNING:
            return False
        in_doubt = simulation.steps.is_noisy or state.restarts.number > 0
        if (
            in_doubt
            and not np.array_equal(x, self.measured_at)
            and (
                self.measured_at is None
                or np.any(np.abs(x - self.measured_at) > 0.01 * state.sizes)
            )
        ):
            simulation.measure_noise(x)
            self.measured_at, self.formula = x, Formula.CENTRAL
            return True
        formula, self.formula = self.formula, max(self.formula, Formula.CHECKED)
        return formula != self.formula

    def result(self, state: State) -> Result:
        accuracy = self.problem.reported_rise(state.point.value, stages.doubt(self.goal, state))
        return super().result(state)._replace(accuracy=accuracy)


def _deviations(rows: Array, draws: Any) -> np.ndarray:
    changes = np.nan_to_num(np.array(draws) - rows, posinf=0, neginf=0)
    return np.hypot.reduce(changes, axis=0, initial=0) / len(changes) ** 0.5
