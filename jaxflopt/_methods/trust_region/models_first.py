"""The default solver for simulators: a search on local models, and then differences if they are
needed. They are, to test an answer that has no noise, and wherever the models get stuck."""

import numpy as np

from jaxflopt._core.types import Numeric
from jaxflopt._methods import activity, optimality
from jaxflopt._methods.common import Best, Limits, Result
from jaxflopt._methods.default import stages
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.default.differenced import Differenced
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._methods.trust_region.search import Search
from jaxflopt._methods.trust_region.stopping import Ending
from jaxflopt._problem.problem import Linear
from jaxflopt._problem.status import Reason


class Modelled(Default):
    """It shows the search in a state of the default solver, which then goes on from there. Like
    ``Differenced`` it is only ever stepped, and a checkpoint brings it back by replaying."""

    def __init__(self, search: Search, finisher: Differenced, limits: Limits) -> None:
        super().__init__(finisher.problem, limits)
        self.search, self.finisher, self.has_handed_over = search, finisher, False

    def start(self, x0: Numeric, memory: Numeric) -> State:
        return super().start(x0, None)

    def step(self, state: State) -> State:
        search = self.search
        if self.has_handed_over:
            return self.finisher.step(state)
        (search.open if state.is_at(Stage.START) else search.step)()
        state = self._shown(state)
        if search.ending == Ending.CONVERGED:
            reason = Reason.NOISY if search.accuracy.is_drowned else Reason.CONVERGED
            return state._replace(reason=np.int32(reason))
        if search.ending == Ending.EDGE:
            return state._replace(reason=np.int32(Reason.EDGE))
        return self._handed_over(state) if search.ending else state

    def _shown(self, state: State) -> State:
        search, problem = self.search, self.problem
        best: Numeric = search.trials.best
        feasible = search.accuracy.violation(best) == 0
        state = state._replace(
            stage=np.int32(Stage.LINE_SEARCH),
            evals=np.int32(self.finisher.simulation.calls),  # type: ignore[arg-type]
            iterations=np.int32(search.steps),  # type: ignore[arg-type]
            best=Best.at(problem, best.x, best.errors, best.constraints, feasible),
            point=state.point._replace(x=search.centre.x, value=search.centre.value),  # type: ignore[arg-type]
        )
        return state._replace(history=self.recorded(state))

    def _handed_over(self, state: State) -> State:
        search, self.has_handed_over = self.search, True
        memory = search.curvature()
        x = search.trials.best.x if memory is None else search.centre.x
        self.finisher.simulation.measure_noise(x, is_clean=bool(search.accuracy.is_clean))
        fresh = self.finisher.start(x, memory)  # type: ignore[arg-type]
        fresh = stages.with_references(self.goal, *search.trials.start[2:], fresh)  # type: ignore[arg-type]
        return fresh._replace(iterations=state.iterations, best=state.best)

    def result(self, state: State) -> Result:
        if self.has_handed_over:
            return self.finisher.result(state)
        search, problem, best = self.search, self.problem, state.best
        accuracy: Numeric = problem.reported_rise(state.point.value, search.accuracy.stated)  # type: ignore[arg-type]
        result = Result.untested(problem, best, state.reason, state.evals, state.history)
        memory: Numeric = np.zeros((problem.size + 1, problem.size), best.x.dtype)
        result = result._replace(accuracy=np.asarray(accuracy, best.x.dtype), memory=memory)  # type: ignore[arg-type]
        return self._with_multipliers(result) if search.proposal else result

    def _with_multipliers(self, result: Result) -> Result:
        """Those of the last proposal."""
        search, dtype = self.search, result.best.x.dtype
        proposal: Numeric = search.proposal
        x, sizes = search.centre.x, search.chart.slopes(search.centre.x).astype(dtype)
        objective, constraints = (
            Linear(values.astype(dtype), (jacobian / sizes).astype(dtype))
            for values, jacobian in proposal.centre
        )
        of_rows, of_constraints = (own.astype(dtype) for own in proposal.multipliers)
        multipliers = (of_rows, self.problem.net(of_constraints))
        noise, variation = search.accuracy.value / 1000, search.accuracy.variation
        both, unlimited = (objective, constraints), (np.inf, np.inf)
        balance = optimality.balance(self.problem, x, both, multipliers, unlimited, noise)  # type: ignore[arg-type]
        scale = max(min(abs(search.centre.value), variation), search.accuracy.value) or 1
        numbers: Numeric = np.array([max(proposal.promise, 0) / scale, variation], dtype)
        result = result._replace(sizes=sizes, optimality=numbers[0], variation=numbers[1])  # type: ignore[arg-type]
        rows, units = (objective.values, constraints.values), proposal.merit.units.astype(dtype)
        return activity.attached(self.problem, result, x, rows, multipliers, balance, units)  # type: ignore[arg-type]
