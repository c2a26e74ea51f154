"""The default solver for simulators, where it is their calls that cost, and values may be noisy.

The stages are the same. What differs is how much is found out about a point:

- A trial gets its values alone, and a Jacobian only once it has been accepted.
- After a step that went much as predicted, that Jacobian is an estimate, which costs nothing. As
  soon as it fails, or predicts little, the point is *retaken* by differences.
- Differences are forward ones until the last cycle would end. Then they are taken to both sides,
  and any noise is measured again.

It is only ever stepped, so it keeps what is its own in attributes. A checkpoint brings those back
by replaying the ledger.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._external.noise import CLEAN
from jaxflopt._external.simulation import Simulation
from jaxflopt._external.steps import Formula
from jaxflopt._methods import optimality, subproblem
from jaxflopt._methods.common import Limits, Result, stop_if
from jaxflopt._methods.default import acceptance, curvature, cycles, model, stages, verdict
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.default.model import Linearisation, Point
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._problem.problem import Linear, Problem, Values
from jaxflopt._problem.status import Reason

TOL = 1e-8  # by default: a tenth of the test's accuracy, since each digit costs Jacobians

_RESIDUAL_POWER = 0.5  # no more than the value needs, since the value is second order in it
_CLOSER = 0.004  # multiplies ``tol`` after a restart, to match that for exact derivatives
_DEVIATIONS = 10.0  # of the noise: a change of the value that it could not bring by chance
_MOST_JACOBIANS = 300  # and a tenth as many again for each variable
_MOST_ESTIMATES = 6  # in a row; by then the curvature wants a true change of gradient
_AS_PREDICTED = 0.3  # share of the predicted decrease: the usual mark of a model that holds
_WORTH_A_CALL = 0.03  # share of the last gain that a step from an estimate must predict
_NOTICEABLE = 0.01  # of the value, as a fall; and of its first size, as a value
_SAME_NOISE = 0.01  # of the variables' sizes, within which the noise is not measured again


class _Noise(NamedTuple):
    """Standard deviations, by row."""

    objective: np.ndarray
    constraints: np.ndarray


class Differenced(Default):
    def __init__(self, problem: Problem, limits: Limits, simulation: Simulation, capped: bool):
        """Unless its calls are ``capped`` already, it keeps to a budget of Jacobians."""
        super().__init__(problem, limits)
        # ``_CLOSER`` tightens once, for fewer calls. Calls cost more than pivots, and estimated
        # slopes are too rough to relax a step by.
        self.goal = self.goal._replace(tightening=1, inexactness=0, relaxation=0)
        if limits.tol >= TOL:
            self.goal = self.goal._replace(residual_power=_RESIDUAL_POWER)
        self.simulation, self.formula = simulation, Formula.FORWARD
        self.most_jacobians = np.inf if capped else _MOST_JACOBIANS * (1 + problem.size / 10)
        self.noise = _Noise(np.zeros(problem.num_objectives), np.zeros(problem.num_constraints))
        self.measured_at = np.full(problem.size, np.inf)  # where that noise last was
        self.accepted: Numeric = None  # a point whose values are known, and that now needs slopes
        self.held: Any = None  # the rows at the current point, as no cycle has smoothed them
        self.anchor: Any = None  # the last point that had differences, with its rows
        self.estimates, self.gain = 0, 0.0  # since then, and what the last of those steps gained

    def step(self, state: State) -> State:
        """The values of a point and its slopes take a step each, so that no budget and no
        exception can lose the first."""
        x = stages.next_x(self.goal, state)
        if state.is_at(Stage.TEST):
            found = self._probed(x, state)
            state = self._used(x, found, state, self.simulation.has_crashed(np.asarray(x)))
        elif np.array_equal(x, self.accepted):
            state, self.accepted = self._moved(x, state), None
        else:
            trial = self._point(x, self._values(x, state), state)
            self.simulation.has_crashed(np.asarray(x))  # the line search refuses it by itself
            state = self.offered(trial, self._counted(state))
            if state.stage != Stage.LINE_SEARCH or stages.accepts(self.goal, trial, state):
                self.accepted, self.gain = x, float(acceptance.gain_of(trial, state))
                return state
            state = stages.use(self.goal, trial, state)
        state = self._aimed(state)
        if self.estimates and state.reason == Reason.RUNNING and self._has_misled(state):
            state = self._aimed(self._retaken(state))
        while state.is_at(Stage.END_CYCLE) and self._sharpens(state):
            state = self._aimed(self._retaken(state))
        state = self._counted(state)
        state = stages.conclude(self.goal, state._replace(history=self.recorded(state)))
        if state.reason == Reason.CONVERGED:
            state = self._trusted(state)
        if state.reason == Reason.STALLED and self.simulation.steps.is_noisy:
            state = state._replace(reason=np.int32(Reason.NOISY))
        spent = self.simulation.jacobians >= self.most_jacobians
        return state._replace(reason=stop_if(spent, Reason.MAX_EVALS, state.reason))

    def result(self, state: State) -> Result:
        uncertainty = sum(verdict.uncertainty(self.goal, state))
        accuracy = self.problem.reported_rise(state.point.value, uncertainty)  # type: ignore[arg-type]
        return super().result(state)._replace(accuracy=accuracy)

    # Which Jacobian a point gets.

    def _moved(self, x: PyTree, state: State) -> State:
        search, searching = state.search, state.is_at(Stage.LINE_SEARCH)
        estimated = (
            searching
            and self.formula == Formula.FORWARD
            and self.estimates < _MOST_ESTIMATES
            and state.iterations > 0  # the first step shows the size of the curvature
            and state.cycle.damping == 0
            and self.gain > max(_AS_PREDICTED * search.predicted, search.rounding)
            and self.simulation.estimate(x)
        )
        found = self._rows(x, state) if estimated else self._differenced(x, state)
        after = self._used(x, found, state)
        if state.is_at(Stage.SCALE) or not np.array_equal(after.point.x, x):
            return after
        self.held = found
        if estimated:
            self.estimates += 1
            return after
        return self._anchored(after._replace(factor=state.factor) if self.estimates else after)

    def _has_misled(self, state: State) -> bool:
        """An estimate gets one correction of a step that fails, and never ends a cycle."""
        search = state.search
        if state.stage != Stage.LINE_SEARCH:
            return bool(state.is_at(Stage.END_CYCLE))
        if search.trials == 0:
            return bool(search.predicted < _WORTH_A_CALL * self.gain)
        return search.trials > 1 or search.corrections == 0

    def _sharpens(self, state: State) -> bool:
        """Where a cycle would end: whether its point should first have better differences."""
        last = state.cycle.number >= 0 and cycles.is_last(self.goal, state.cycle)
        if not last or state.reason != Reason.RUNNING:
            return False
        x, before = state.point.x, self.formula
        steps = self.simulation.steps
        suspect = steps.is_noisy or steps.is_suspect or state.restarts.number > 0
        if suspect and not np.all(np.abs(x - self.measured_at) <= _SAME_NOISE * state.sizes):
            self.simulation.measure_noise(x)  # type: ignore[arg-type]
            self.measured_at, self.formula = np.asarray(x), Formula.CENTRAL
            return True
        self.formula = max(before, Formula.CHECKED)
        return self.formula != before

    def _trusted(self, state: State) -> State:
        """The test gives differences the benefit of the doubt. If that has counted, it is made
        again with central ones. If those, or the noise, could hide a large fall, it has failed."""
        allowance, hidden = verdict.uncertainty(self.goal, state)
        if hidden > allowance and self.formula != Formula.CENTRAL:
            self.formula = Formula.CENTRAL
            return self._counted(stages.conclude(self.goal, self._aimed(self._retaken(state))))
        size = max(abs(state.point.value), _NOTICEABLE * state.scales.reference)
        size = max(size, self.problem.eps * state.probes.variation)  # for a start at an exact fit
        is_below_noise = self.simulation.steps.is_noisy and self.goal.standard.noise > size
        if is_below_noise or hidden > max(allowance / _NOTICEABLE, _NOTICEABLE * size):
            return state._replace(reason=np.int32(Reason.NOISY))
        return state

    def _retaken(self, state: State) -> State:
        self.held = self._differenced(state.point.x, state)
        return self._anchored(stages.retake(self._point(state.point.x, self.held, state), state))

    def _anchored(self, state: State) -> State:
        """After estimates, the curvature learns the true change of gradient across them all."""
        if self.estimates:
            here, there = state.point, self._point(self.anchor[0], self.anchor[1], state)
            after, before = [
                optimality.lagrangian_gradient(
                    p.objective, p.constraints, state.direction.multipliers
                )
                for p in (here, there)
            ]
            factor = curvature.across(state.factor, here.x - there.x, after - before, state.sizes)
            state = state._replace(factor=factor)
        self.anchor, self.estimates = (state.point.x, self.held), 0
        return state

    # The rows at a point.

    def _values(self, x: PyTree, state: State) -> Linearisation:
        """With the slopes of the current point."""
        values = self.simulation.values(x)
        _, objective, constraints = self.held or (
            None,
            state.point.objective,
            state.point.constraints,
        )
        rows = self._row_values(values, state)
        return (
            values.errors,
            Linear(rows[0], objective.jacobian),
            Linear(rows[1], constraints.jacobian),
        )

    def _row_values(self, values: Values, state: State) -> tuple[Array, Array]:
        problem, smoothing = self.problem, state.cycle.smoothing
        constraints = problem.constraint_rows(values.ineq, values.eq)
        if problem.p is None:
            return problem.rows(values.errors), constraints
        return problem.smooth_value(values.errors, smoothing.p, smoothing.width)[None], constraints

    def _rows(self, x: PyTree, state: State) -> Linearisation:
        """With whatever Jacobians the simulation holds for the point."""
        smoothing = state.cycle.smoothing
        p = None if self.problem.p is None else smoothing.p
        return self.problem.linearise(x, p, smoothing.width)

    def _differenced(self, x: PyTree, state: State) -> Linearisation:
        simulation, before = self.simulation, self.simulation.calls
        if not simulation.has_jacobian(x, self.formula):
            simulation.linearise(x, self.formula)
            self.goal = self.goal._replace(cost=max(self.goal.cost, simulation.calls - before + 1))
        if state.stage != Stage.TEST and (simulation.steps.is_noisy or self.formula):
            rows = self._row_values(simulation.values(x), state)
            draws = [self._row_values(values, state) for values in simulation.disturbed(x)]
            self.noise = _Noise(*map(_deviations, rows, zip(*draws, strict=True)))
        return self._rows(x, state)

    def _probed(self, x: PyTree, state: State) -> Linearisation:
        """Only the change from the point under test counts. So one side is enough, if both points
        have the same moves and thus the same bias."""
        moves = self.simulation.steps.moves(state.point.x, self.formula)[0]  # type: ignore[arg-type]
        if np.any(self.problem.clip(x + moves) != x + moves):
            return self._differenced(x, state)

        def one_sided(x: PyTree) -> Linearisation:
            self.simulation.linearise_by(x, moves)
            return self._rows(x, state)

        (_, *here), (errors, *there) = one_sided(state.point.x), one_sided(x)
        objective, constraints = (
            Linear(far.values, held.jacobian + far.jacobian - near.jacobian)
            for held, near, far in zip(self.held[1:], here, there, strict=True)
        )
        return errors, objective, constraints

    # Handing those to the stages.

    def _point(self, x: PyTree, found: Linearisation, state: State) -> Point:
        # A simulator's ordinary rounding is not measured, but is far above that of one operation.
        rounding = CLEAN * np.nan_to_num(np.abs(found[2].jacobian) @ np.abs(x), posinf=0)
        slack = _DEVIATIONS / 3 * np.maximum(self.noise.constraints, rounding)
        return model.point_of(self.goal, x, found, state.cycle.smoothing, state.scales, slack)

    def _used(self, x: PyTree, found: Linearisation, state: State, crashed: bool = False) -> State:
        point = self._point(x, found, state)
        point = point._replace(value=point.value * np.nan) if crashed else point
        return stages.use(self.goal, point, self.offered(point, self._counted(state)))

    def _counted(self, state: State) -> State:
        return state._replace(evals=np.int32(self.simulation.calls))  # type: ignore[arg-type]

    def _aimed(self, state: State) -> State:
        """With a direction if it needs one, and with the noise in the rows that are active."""
        if state.stage != Stage.DIRECTION:
            return state
        noise, (of_errors, of_constraints) = self.noise, state.direction.multipliers
        worst = noise.objective[np.argmax(self.held[1].values)]
        deviation = max(worst, of_errors @ noise.objective) + of_constraints @ noise.constraints
        slope_error = deviation * self.simulation.slope_error(state.point.x, self.formula)  # type: ignore[arg-type]
        standard = self.goal.standard._replace(
            noise=_DEVIATIONS * deviation, slope_error=slope_error
        )
        goal = self.goal = self.goal._replace(standard=standard)
        # The test costs a Jacobian for each free direction, so the more there are, the more a
        # further step is worth that keeps it from failing.
        free = max(int(np.sum(state.direction.active.rows < 0)) - 1, 1)
        goal = goal._replace(tol=goal.tol / free**2)
        if state.restarts.number > 0:  # the test has asked for more
            tol: Numeric = np.minimum(goal.tol, _CLOSER * max(float(goal.tol), TOL))
            goal = goal._replace(tol=tol, residual_power=optimality.RESIDUAL_POWER)
        # The stages take for noise what a step's slopes do not explain, which needs exact slopes.
        met = 0 if self.simulation.is_differenced else state.noise
        state = stages.aim(goal, state._replace(noise=np.maximum(met, standard.noise)))
        if state.point.feasible or state.search.decrease > state.search.rounding:
            return state
        # A move along the constraints would follow the noise, and keep leaving them as they curve.
        return state._replace(direction=subproblem.normal_part(state.direction))


def _deviations(rows: Array, draws: Numeric) -> np.ndarray:
    changes = np.nan_to_num(np.array(draws) - rows, posinf=0, neginf=0)
    return np.hypot.reduce(changes, axis=0, initial=0) / len(changes) ** 0.5
