"""The steps of the stage DIRECTION, in their order: from an accepted point to the next search."""

from jax import Array

from jaxflopt._core.control import when
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality, subproblem
from jaxflopt._methods.common import Best, stop_if
from jaxflopt._methods.default import cycles, levenberg, model
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal
from jaxflopt._methods.default.state import State

_LEAST_VARIATION = 1e-3  # of the first, so that the penalty outlasts an objective that flattens


def solve_programme(goal: Goal, state: State) -> State:
    """The quadratic programme gives the direction and the multipliers. Its curvature is the BFGS
    estimate, or in a valley Levenberg's."""
    point, penalty, factor, damping = state.point, state.penalty, state.factor, state.cycle.damping
    if cycles.has_kinks(goal):
        movable = goal.movable(state.sizes)
        factor = when(damping > 0, lambda _: levenberg.factor(state.root, damping, movable), factor)
    rows, last = (point.objective, point.constraints), state.direction
    found = subproblem.solve(
        goal.problem, point.x, rows, factor, penalty.units, penalty.elastic, last, goal.inexactness
    )
    found, balance = model.balanced(goal, point, found, state.scales, state.noise)
    return state._replace(factor=factor, direction=found, balance=balance)


def steer_penalty(goal: Goal, state: State) -> State:
    """So that the direction lowers the merit, and the next meets the constraints if it can."""
    if not goal.problem.num_constraints:
        return state
    point, found = state.point, state.direction
    variation = xp.maximum(point.variation(state.sizes), _LEAST_VARIATION * state.scales.variation)
    penalty = state.penalty.steered(
        point, found.multipliers[1], found.violation, variation, goal.problem.eps
    )
    return state._replace(penalty=penalty)


def plan_search(goal: Goal, state: State) -> State:
    """The fall of the merit that the direction predicts, and the length to try first."""
    problem, point, found, penalty = goal.problem, state.point, state.direction, state.penalty
    decrease, rounding = found.decrease, optimality.rounding(problem, point.x, state.balance)
    if problem.num_constraints:
        decrease = decrease + penalty.weight * (penalty.violation(point) - found.violation)
    search = LineSearch.along(state.move / state.sizes, state.search.radius, decrease, rounding)
    return state._replace(search=search)


def review_cycle(goal: Goal, state: State, elastic_rose: Array) -> tuple[State, Array]:
    """Whether the cycle is over, so that no search is made. Variables that have run away from a
    feasible point end the whole run."""
    point, scales, search, cycle = state.point, state.scales, state.search, state.cycle
    restarts = state.restarts.number
    accuracy = cycles.accuracy(goal, point, scales, state.balance, search, cycle, restarts)
    # A higher elastic weight may yet find a way towards the constraints.
    hopeful = ~point.feasible & (state.direction.violation != 0) & elastic_rose
    stalled = cycles.has_stalled(goal, cycle, point.x, scales.typical, state.move) & ~hopeful
    near = ~cycles.is_last(goal, cycle) & cycles.is_near_enough(
        cycle, point.value, search.decrease, state.iterations, restarts > 0
    )
    away = cycles.has_run_away(cycle, point, scales, state.balance)
    over = accuracy.reached | stalled | near | away | cycles.is_slow(goal, cycle, state.evals)

    def stop(state: State) -> State:
        # Out there the price of a violation that is only rounding can exceed any fall.
        here = Best.at(goal.problem, point.x, point.errors, point.constraints.values, True)
        best = state.best.offer(here)
        why = cycles.runaway_reason(cycle, point.x, scales, state.balance.slopes, best.value)
        return state._replace(best=best, reason=stop_if(True, why, state.reason))

    state = when(away & point.feasible, stop, state)
    return state._replace(optimality=accuracy.residual), over
