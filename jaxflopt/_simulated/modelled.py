"""The trust region as a solver with the default solver's state, so that it can be watched, saved
and run in stages like any other. It hands over to differences when ``policy.py`` says so."""

import numpy as np

from jaxflopt._core.types import Numeric
from jaxflopt._methods import activity, optimality
from jaxflopt._methods.common import Best, Limits, Result
from jaxflopt._methods.default import stages
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._problem.problem import Linear
from jaxflopt._simulated import policy
from jaxflopt._simulated.differenced import Differenced
from jaxflopt._simulated.trust_region import state as trust_region
from jaxflopt._simulated.trust_region.stages import Stop, minimise

# If the search has found that a variable matters on a scale below this share of its own size, then
# its differences are shortened to suit.
_MUCH_SMALLER = 0.1


class Modelled(Default):
    """Like ``Differenced`` it is only ever stepped, and a checkpoint brings it back by
    replaying."""

    def __init__(self, search: trust_region.State, finisher: Differenced, limits: Limits) -> None:
        super().__init__(finisher.problem, limits)
        self.search, self.finisher, self.has_handed_over = search, finisher, False
        self._iterations = minimise(search, Stop())

    def start(self, x0: Numeric, memory: Numeric) -> State:
        return super().start(x0, None)

    def step(self, state: State) -> State:
        if self.has_handed_over:
            return self.finisher.step(state)
        ending, state = next(self._iterations).ending, self._shown(state)
        if ending in policy.FINAL:
            return state._replace(reason=np.int32(policy.FINAL[ending]))
        return self._handed_over(state) if ending else state

    def _shown(self, state: State) -> State:
        search, problem = self.search, self.problem
        best: Numeric = search.history.incumbent
        feasible = search.accuracy.violation(best) == 0
        state = state._replace(
            stage=np.int32(Stage.LINE_SEARCH),
            evals=np.int32(self.finisher.simulation.calls),  # type: ignore[arg-type]
            iterations=np.int32(search.iterations),  # type: ignore[arg-type]
            best=Best.at(problem, best.x, best.errors, best.constraints, feasible),
            point=state.point._replace(x=search.centre.x, value=search.centre.value),  # type: ignore[arg-type]
        )
        return state._replace(history=self.recorded(state))

    def _handed_over(self, state: State) -> State:
        search, self.has_handed_over = self.search, True
        memory = search.curvature()
        x = search.history.incumbent.x if memory is None else search.centre.x
        steps, scaling = self.finisher.simulation.steps, search.scaling
        # A size that came from the start is compared with the start. Otherwise a variable that has
        # merely grown would seem to need short differences, which show little but rounding.
        shares = scaling.slopes(x) / steps.sizes(np.where(scaling.is_log, x, scaling.origin))
        steps.shortening = steps.shortening * np.where(shares < _MUCH_SMALLER, shares, 1)
        self.finisher.simulation.measure_noise(x, is_clean=search.accuracy.has_noise is False)
        fresh = self.finisher.start(x, memory)  # type: ignore[arg-type]
        fresh = stages.with_references(self.goal, *search.history.start[2:], fresh)  # type: ignore[arg-type]
        return fresh._replace(iterations=state.iterations, best=state.best)

    def result(self, state: State) -> Result:
        if self.has_handed_over:
            return self.finisher.result(state)
        search, problem, best = self.search, self.problem, state.best
        accuracy: Numeric = problem.reported_rise(state.point.value, search.accuracy.stated)  # type: ignore[arg-type]
        result = Result.untested(problem, best, state.reason, state.evals, state.history)
        memory: Numeric = np.zeros((problem.size + 1, problem.size), best.x.dtype)
        result = result._replace(accuracy=np.asarray(accuracy, best.x.dtype), memory=memory)  # type: ignore[arg-type]
        return self._with_multipliers(result) if search.step else result

    def _with_multipliers(self, result: Result) -> Result:
        """Those of the last step."""
        search, dtype = self.search, result.best.x.dtype
        step: Numeric = search.step
        x, sizes = search.centre.x, search.scaling.slopes(search.centre.x).astype(dtype)
        objective, constraints = (
            Linear(values.astype(dtype), (jacobian / sizes).astype(dtype))
            for values, jacobian in step.at_centre
        )
        of_rows, of_constraints = (own.astype(dtype) for own in step.multipliers)
        multipliers = (of_rows, self.problem.net(of_constraints))
        noise, variation = search.accuracy.tolerance / 1000, search.accuracy.variation
        both, unlimited = (objective, constraints), (np.inf, np.inf)
        balance = optimality.balance(self.problem, x, both, multipliers, unlimited, noise)  # type: ignore[arg-type]
        scale = max(min(abs(search.centre.value), variation), search.accuracy.tolerance) or 1
        numbers: Numeric = np.array([max(step.predicted_reduction, 0) / scale, variation], dtype)
        result = result._replace(sizes=sizes, optimality=numbers[0], variation=numbers[1])  # type: ignore[arg-type]
        rows, units = (objective.values, constraints.values), step.merit.units.astype(dtype)
        return activity.attached(self.problem, result, x, rows, multipliers, balance, units)  # type: ignore[arg-type]
