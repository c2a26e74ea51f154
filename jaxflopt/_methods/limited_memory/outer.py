"""The cycles of the method of multipliers: minimise, take the new multipliers, stiffen."""

from functools import partial

from jax import Array

from jaxflopt._core.arrays import all_finite, integer, largest, select
from jaxflopt._core.control import switch, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import activity, common, optimality, plateau, runaway, scaling
from jaxflopt._methods.common import Best, Limits, Result, Snapshot, stop_if
from jaxflopt._methods.limited_memory import inner, scales
from jaxflopt._methods.limited_memory.carry import Cycle, Point, Progress, Stage, State
from jaxflopt._methods.limited_memory.lagrangian import Lagrangian
from jaxflopt._methods.limited_memory.trial import Request, evaluate
from jaxflopt._methods.optimality import Balance
from jaxflopt._methods.settings import LimitedMemory
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

_HISTORY_ROWS = 16
_STIFFENING = 5.0  # of the penalty; Bertsekas advises 4 to 10
_ENOUGH_SHRINKING = 0.25  # of the gap or the violation in a cycle, or else the penalty stiffens
_SHRINKING = 0.9  # of a residual, to count as progress
_MOST_UNIMPROVED = 8  # cycles, in which the penalty can stiffen by five orders of magnitude
_MOST_IDLE = 100  # steps: several times the memory, which takes that long to learn a new valley


class MethodOfMultipliers(common.Stepping):
    """``LimitedMemory``."""

    stages = tuple(Stage.__members__)
    revision = 1

    def __init__(self, problem: Problem, limits: Limits, method: LimitedMemory) -> None:
        self.problem, self.limits, self.method = problem, limits, method
        self.standard = optimality.Standard.of(problem, limits.tol, problem.eps**0.7)
        self.distance = problem.eps**0.25  # of the test's probe, relative
        self.inner: inner.Inner = (
            inner.ProjectedLbfgs(method.memory)
            if method.optimizer is None
            else inner.AnyOptax(method.optimizer)
        )

    def start(self, x0: Array, memory: Array | None) -> State:
        problem, x, count = self.problem, self.problem.clip(x0), integer(0)
        zero, one, inf = (xp.full((), value, x.dtype) for value in (0, 1, xp.inf))
        sizes, best = scales.estimate(problem, x), Best.none(problem, x)
        rows = problem.num_objectives
        weights = (xp.full(rows, 1 / rows, x.dtype), xp.zeros_like(sizes.units))
        return State(
            stage=integer(Stage.OPEN),
            reason=integer(Reason.RUNNING),
            evals=integer(scales.cost(problem)),
            iterations=count,
            scales=sizes,
            lagrangian=Lagrangian(multipliers=weights, stiffness=(one, xp.ones_like(sizes.units))),
            inner=self.inner.start(x / sizes.typical),
            point=Point(
                seen=best,
                value=zero,
                weights=weights,
                balance=Balance.blank(x),
                rows=weights,
                infeasibility=zero,
            ),
            cycle=Cycle(
                number=integer(-1),
                first_evals=count,
                iterations=count,
                idle=count,
                least_descent=inf,
                unit=one,
            ),
            progress=Progress(
                gap=inf,
                infeasibility=inf,
                least_defect=inf,
                unimproved=count,
                feasible=best.feasible,
            ),
            best=best,
            reference=zero,
            variation=zero,
            optimality=inf,
            history=common.empty_history(_HISTORY_ROWS, x),
        )

    def step(self, state: State) -> State:
        problem, standard, (typical, units) = self.problem, self.standard, state.scales
        verifying, here = state.stage == Stage.VERIFY, state.point.seen.x
        probe = scaling.nearby(problem, here, self.distance * standard.sizes(here, typical))
        u = self.inner.trial(state.inner, inner.Box.of(problem, typical))
        x = xp.where(verifying, probe, inner.unscaled(problem, typical, u)).astype(here.dtype)
        opening = state.stage == Stage.OPEN
        request = Request(x, state.lagrangian, verifying, state.point.weights, opening)
        errors, rows, constraints, value, weights, gradient, terms = evaluate(problem, request)

        top = xp.max(rows)
        gap = weights[0] @ (top - rows) + weights[1] @ xp.abs(constraints)
        balance = state.point.balance._replace(value=top, gradient=gradient, gap=gap)
        seen = Best.at(
            problem, x, errors, constraints, standard.feasible(constraints, units, units)
        )
        moves = (weights[1] - state.lagrangian.multipliers[1]) / state.lagrangian.stiffness[1]
        trial = Point(seen, value, weights, balance, (rows, constraints), largest(moves / units))

        state = state._replace(
            evals=state.evals + problem.gradient_cost, best=state.best.offer(seen)
        )
        state = when(opening, partial(self._open, trial, terms), state)
        # Only the very first point is still at OPEN: it sets the stiffness, and is opened again.
        stages = {
            Stage.OPEN: partial(self._stiffness, trial, rows),
            Stage.MINIMISE: partial(self._minimise, trial),
            Stage.VERIFY: partial(self._verify, trial),
        }
        state = switch(state.stage, [stages[stage] for stage in sorted(stages)], state)
        spent = state.evals + 2 * problem.gradient_cost > self.limits.max_evals
        return state._replace(reason=stop_if(spent, Reason.MAX_EVALS, state.reason))

    def _open(self, trial: Point, terms: Array, state: State) -> State:
        unit = largest(terms * state.scales.typical)
        finite = all_finite(trial.value, terms)
        reason = xp.where(state.cycle.number < 0, Reason.NONFINITE, Reason.STALLED)
        return state._replace(
            stage=xp.where(state.cycle.number < 0, Stage.OPEN, Stage.MINIMISE),
            reason=stop_if(~finite, reason, state.reason),
            evals=state.evals + self.problem.gradient_cost,
            point=trial._replace(balance=trial.balance._replace(terms=terms, slopes=terms)),
            cycle=state.cycle._replace(
                iterations=0, idle=0, least_descent=xp.inf, unit=xp.where(unit > 0, unit, 1)
            ),
        )

    def _stiffness(self, trial: Point, rows: Array, state: State) -> State:
        """The first stiffness lets about half of the errors take part, as p = 2 would."""
        typical, units = state.scales
        variation = xp.linalg.norm(state.point.balance.terms * typical)
        variation = xp.where(variation > 0, variation, 1)
        spread = xp.where(scaling.spread(rows) > 0, scaling.spread(rows), variation)
        stiffness = (4 / (len(rows) * spread), 10 * variation / units**2)
        return state._replace(
            lagrangian=state.lagrangian._replace(stiffness=stiffness),
            cycle=state.cycle._replace(number=0),
            reference=optimality.reference(rows),
        )

    def _minimise(self, trial: Point, state: State) -> State:
        problem, cycle, typical = self.problem, state.cycle, state.scales.typical
        terms = state.point.balance.terms  # which the same trip may just have estimated
        trial = trial._replace(balance=trial.balance._replace(terms=terms, slopes=terms))
        x, balance = trial.seen.x, trial.balance
        rounding = optimality.rounding(problem, x, balance)

        sample = inner.Sample(
            *(a / cycle.unit for a in (trial.value, balance.gradient * typical, rounding))
        )
        objective = inner.Objective(problem, state.lagrangian, typical, cycle.unit)
        step = self.inner.advance(state.inner, inner.Box.of(problem, typical), sample, objective)
        descent = self._descent(state, trial)
        lower = trial.value < state.point.value - rounding
        better = step.moved & (lower | (descent < _SHRINKING * cycle.least_descent))
        least = xp.minimum(descent, cycle.least_descent)
        cycle = cycle._replace(
            iterations=cycle.iterations + step.moved,
            idle=xp.where(better, 0, cycle.idle + 1),
            least_descent=xp.where(better, least, cycle.least_descent),
        )
        away = step.moved & runaway.has_run_away(x, balance.value, typical)
        ending = runaway.reason(x, typical, balance.gradient, state.reference)
        over = (
            (step.moved & (descent <= self._enough(state, trial)) & (cycle.iterations > 1))
            | step.stuck
            | (cycle.idle >= _MOST_IDLE)
            | (cycle.iterations >= self.method.max_iter)
            | away
        )
        return state._replace(
            stage=xp.where(over, Stage.VERIFY, Stage.MINIMISE),
            reason=stop_if(away & trial.seen.feasible, ending, state.reason),
            evals=state.evals + step.evals * problem.gradient_cost,
            iterations=state.iterations + step.moved,
            inner=step.state,
            point=select(step.moved, trial, state.point),
            cycle=cycle,
        )

    def _descent(self, state: State, point: Point) -> Array:
        x, gradient = point.seen.x, point.balance.gradient
        return xp.sum(optimality.descent(self.problem, x, state.scales.typical, gradient))

    def _enough(self, state: State, point: Point) -> Array:
        """A cycle's own error is about its gap, so a closer minimiser would be wasted."""
        balance, sizes = point.balance, xp.maximum(xp.abs(point.seen.x), state.scales.typical)
        scale = xp.minimum(xp.abs(balance.value), balance.terms @ sizes)
        passing = self.standard.accuracy**optimality.RESIDUAL_POWER * scale
        return xp.maximum(balance.gap, passing / 10)

    def _progress(self, state: State) -> Progress:
        point, best, last = state.point, state.best, state.progress
        defect = self._descent(state, point) + point.balance.gap
        defect = xp.where(best.feasible, defect, best.violation)
        improved = (defect < _SHRINKING * last.least_defect) | (best.feasible != last.feasible)
        return Progress(
            gap=point.balance.gap,
            infeasibility=point.infeasibility,
            least_defect=xp.where(improved, defect, last.least_defect),
            unimproved=xp.where(improved, 0, last.unimproved + 1),
            feasible=best.feasible,
        )

    def _next_lagrangian(self, state: State) -> Lagrangian:
        """Stiffening helps only if the gap, not the minimiser, is what holds the run back."""
        point, last, stiffness = state.point, state.progress, state.lagrangian.stiffness
        solved = self._descent(state, point) <= 10 * point.balance.gap
        wide = solved & (point.balance.gap > _ENOUGH_SHRINKING * last.gap)
        far = ~point.seen.feasible & (point.infeasibility > _ENOUGH_SHRINKING * last.infeasibility)
        of_errors, of_constraints = (xp.where(slow, _STIFFENING, 1) for slow in (wide, far))
        return Lagrangian(point.weights, (of_errors * stiffness[0], of_constraints * stiffness[1]))

    def _judge(self, state: State, change: Array) -> tuple[Array, Array, Array]:
        """There are too many directions to probe, so each is charged its slope in full. That far
        overstates what it could gain, and so is held to a looser accuracy. The one probe, whose
        ``change`` of gradient is given, shows only how much the value varies."""
        problem, standard, (seen, _, _, balance, *_) = self.problem, self.standard, state.point
        sizes = standard.sizes(seen.x, state.scales.typical)
        curvature = xp.abs(xp.where(xp.isfinite(change), change, 0)) @ sizes / self.distance
        rounding = optimality.rounding(problem, seen.x, balance)
        # Where the value has vanished, the slopes that rounding of x leaves are all that is left.
        vanished = xp.abs(balance.value) <= problem.eps**1.5 * curvature
        rounding += xp.where(vanished, 16 * problem.eps * curvature, 0)
        variation = balance.slopes @ sizes + curvature
        value_scale = optimality.ValueScale(
            balance.value, variation, variation, state.reference, rounding
        )
        excess = standard.accuracy ** (optimality.RESIDUAL_POWER - 1)
        predicted_fall = balance.gap + self._descent(state, state.point) / excess
        predicted_fall = xp.minimum(predicted_fall, balance.value - problem.least_value(seen.x))
        relative, passed = value_scale.judge(standard, predicted_fall)
        scaled = curvature * self.distance  # a probe this short is noisy
        passed &= ~plateau.is_at(problem, seen.x, balance, sizes, scaled)
        return relative, passed, variation

    def _is_beaten(self, state: State, variation: Array) -> Array:
        """By a point on the way, beyond what the test allows and a violation could have bought."""
        problem, point, best = self.problem, state.point, state.best
        allowed = self.standard.accuracy**optimality.RESIDUAL_POWER * (
            xp.abs(point.balance.value) + variation
        )
        lead = point.seen.value - best.value - xp.sum(point.weights[1]) * best.violation
        return best.feasible & (lead > problem.reported_rise(point.balance.value, allowed))

    def _verify(self, probe: Point, state: State) -> State:
        point, cycle = state.point, state.cycle
        x, balance, typical = point.seen.x, point.balance, state.scales.typical
        residual, passed, variation = self._judge(state, probe.balance.gradient - balance.gradient)
        passed &= point.seen.feasible & ~self._is_beaten(state, variation)

        progress = self._progress(state)
        failure = xp.where(state.best.feasible, Reason.STALLED, Reason.INFEASIBLE)
        reason = stop_if(passed, Reason.CONVERGED, state.reason)
        history = common.record(
            state.history,
            xp.minimum(cycle.number, _HISTORY_ROWS - 1),
            p=2,
            evaluations=state.evals - cycle.first_evals,
            kept=xp.sum(point.weights[0] > 0),
            objective=point.seen.value,
            minimiser=x,
            estimate=x,
        )
        return state._replace(
            stage=Stage.OPEN,
            reason=stop_if(progress.unimproved >= _MOST_UNIMPROVED, failure, reason),
            lagrangian=self._next_lagrangian(state),
            inner=self.inner.start(x / typical),
            cycle=cycle._replace(number=cycle.number + 1, first_evals=state.evals),
            progress=progress,
            best=select(passed, point.seen, state.best),
            variation=variation,
            optimality=residual,
            history=history,
        )

    def result(self, state: State) -> Result:
        problem, point = self.problem, state.point
        x, weights = point.seen.x, (point.weights[0], problem.net(point.weights[1]))
        result = Result.untested(problem, state.best, state.reason, state.evals, state.history)
        sizes = xp.maximum(xp.abs(x), state.scales.typical)
        result = result._replace(
            optimality=state.optimality,
            sizes=sizes,
            variation=state.variation,
            farthest=runaway.farthest(x, state.scales.typical),
        )
        found = activity.attached(
            problem, result, x, point.rows, weights, point.balance, state.scales.units
        )
        return select(all_finite(*found.multipliers), found, result)

    def snapshot(self, state: State) -> Snapshot:
        point = state.point
        return Snapshot(
            cycle=xp.maximum(state.cycle.number, 0),
            p=xp.full_like(point.value, 2),
            iterations=state.iterations,
            evals=state.evals,
            kept=xp.sum(point.weights[0] > 0),
            objective=point.value,
            maximum=state.best.value,
            x=point.seen.x,
            stage=state.stage,
            step_length=self.inner.step_length(state.inner),
        )
