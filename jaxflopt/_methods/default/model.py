"""What the solver sees at a point, which depends on the cycle."""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import all_finite, integer, largest, put
from jaxflopt._core.control import Field, either, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality, scaling, subproblem
from jaxflopt._methods.optimality import Balance, Standard
from jaxflopt._methods.subproblem import Direction
from jaxflopt._problem.problem import Linear, Problem

Linearisation = tuple[Array, Linear, Linear]  # the errors, the objective's rows, the constraints'


class Goal(NamedTuple):
    """What stays the same through a run."""

    problem: Problem
    tol: Array  # the accuracy to aim at
    standard: Standard  # and the looser one to settle for
    cost: int  # the evaluations that a point with its Jacobian counts as
    residual_power: float = optimality.RESIDUAL_POWER
    # How far above a kink a relaxed step may land, as a share of the errors' spread. In trials 0.4
    # to 1 took the fewest steps, and 0.05 half as many again.
    relaxation: float = 0.5
    # The share of its fall that a direction may forgo. On a dense grid that spares a third of the
    # pivots or more: those that only move a peak to the next sample.
    inexactness: float = 0.1
    tightening: float = 1e-3  # of ``tol`` at a restart: one or two steps, near an optimum

    def movable(self, sizes: Array) -> Array:
        """0 for a variable that equal bounds fix."""
        problem = self.problem
        return xp.where(problem.lower < problem.upper, sizes, 0) if problem.bounded else sizes


class Scales(NamedTuple):
    start: Array
    first_typical: Array  # size of each variable, as the start showed it
    typical: Array  # the same, less any excess that the optimality test has found
    used: Field  # whether anything depends on it
    variation: Array  # of the objective over those sizes, when the curvature was last reset
    reference: Array  # the size of the objective's rows at the start
    constraints: Array  # and of each constraint
    plateau: Array  # the highest of the objective's rows that had no slope at the start, or -inf


class Point(NamedTuple):
    x: Array
    errors: Array
    objective: Linear  # the rows whose maximum is minimised in this cycle
    constraints: Linear
    first_row: Array  # of the errors' Jacobian, whose place a smooth objective takes
    value: Array  # that maximum
    feasible: Array

    @classmethod
    def blank(cls, problem: Problem, x: Array, errors: Array) -> "Point":
        def zeros(rows: int) -> Linear:
            return Linear(xp.zeros(rows, x.dtype), xp.zeros((rows, len(x)), x.dtype))

        return cls(
            x=x,
            errors=errors,
            objective=zeros(problem.num_objectives),
            constraints=zeros(problem.num_constraints),
            first_row=xp.zeros_like(x),
            value=xp.zeros((), x.dtype),
            feasible=xp.zeros((), bool),
        )

    def variation(self, sizes: Array) -> Array:
        """The most that a row of the objective changes as one variable moves by its size."""
        switched_on = self.objective.values[:, None] > -xp.inf
        return largest(xp.where(switched_on, self.objective.jacobian * sizes[None], 0))


class Smoothing(NamedTuple):
    """The objective of a cycle: least pth of the errors less a ``shift``, or with p = inf the
    errors as they are.

    A shift that follows the errors makes a given p smooth them as much whatever constant they
    share.
    """

    p: Field
    shift: Array
    width: Array  # for p < 2, over which each error's power is rounded; see ``least_pth.rounded``
    restoring: Field  # whether the objective is left out, so as to find a feasible point

    @classmethod
    def near(cls, problem: Problem, errors: Array, p: Array, width: Array) -> "Smoothing":
        if problem.absolute or problem.p is not None:
            return cls(p=p, shift=xp.zeros_like(p), width=width, restoring=xp.zeros((), bool))
        return cls(
            p=p,
            shift=xp.max(errors) - scaling.spread(errors),
            width=width,
            restoring=xp.zeros((), bool),
        )


def evaluate(
    problem: Problem, x: Array, smoothing: Smoothing, current: Point, known: Array
) -> Linearisation:
    """If ``x`` is ``known`` to be the current point of a minimax problem, its rows serve again."""
    if problem.p is not None:
        return problem.linearise(x, smoothing.p, smoothing.width)

    def recall(smoothed: Linearisation) -> Linearisation:
        errors, objective, constraints = smoothed
        jacobian = put(objective.jacobian, integer(0), current.first_row)
        return errors, Linear(problem.rows(errors), jacobian), constraints

    held = (current.errors, current.objective, current.constraints)
    return either(known, recall, lambda _: problem.linearise(x, None), held)


def point_of(
    goal: Goal,
    x: Array,
    found: Linearisation,
    smoothing: Smoothing,
    scales: Scales,
    noise: Field = 0,
) -> Point:
    """As the cycle sees it. Its value is NaN if anything there is not finite. A constraint counts
    as met if it is so within its ``noise``."""
    problem, standard, (errors, rows, constraints) = goal.problem, goal.standard, found
    objective = rows
    if problem.p is None and problem.errors.size > 1:
        objective = when(smoothing.p < xp.inf, partial(_smoothed, smoothing), objective)
    if problem.num_constraints:
        objective = when(smoothing.restoring, _left_out, objective)
    finite = all_finite(errors, objective.jacobian, *constraints)
    variations = xp.abs(constraints.jacobian) @ standard.sizes(x, scales.typical)
    return Point(
        x=x,
        errors=errors,
        objective=objective,
        constraints=constraints,
        first_row=rows.jacobian[0],
        value=xp.where(finite, xp.max(objective.values), xp.nan),
        feasible=standard.feasible(constraints.values - noise, variations, scales.constraints),
    )


def _smoothed(smoothing: Smoothing, rows: Linear) -> Linear:
    value, weights = least_pth.value_and_weights(rows.values - smoothing.shift, smoothing.p)
    return _as_one_row(rows, value + smoothing.shift, weights @ rows.jacobian)


def _left_out(rows: Linear) -> Linear:
    return _as_one_row(rows, 0, xp.zeros_like(rows.jacobian[0]))


def _as_one_row(rows: Linear, value: Field, gradient: Array) -> Linear:
    """The first, with the others switched off."""
    values = xp.where(xp.arange(len(rows.values)) == 0, value, -xp.inf)
    return Linear(values, put(rows.jacobian, integer(0), gradient))


def noise_between(goal: Goal, point: Point, trial: Point, multipliers: Array, size: Array) -> Array:
    """How far the active rows stray from what their slopes at both ends predict, if that is far
    more than curvature or a kink between the ends could explain.

    Beyond a third of the digits of the errors' ``size``, it is rather a jump or a wrong derivative.
    """
    here, there = (p.objective.jacobian @ (trial.x - point.x) for p in (point, trial))
    stray = xp.abs(trial.objective.values - point.objective.values - (here + there) / 2)
    noisy = (multipliers > 0) & (stray > 10 * xp.abs(there - here))
    return xp.minimum(
        2 * multipliers @ xp.where(noisy, stray, 0), goal.problem.eps ** (2 / 3) * size
    )


def balanced(
    goal: Goal, point: Point, found: Direction, scales: Scales, noise: Array
) -> tuple[Direction, Balance]:
    if goal.problem.num_constraints:
        found = subproblem.without_idle_multipliers(found, point.objective, point.feasible)
    rows = (point.objective, point.constraints)
    return found, optimality.balance(
        goal.problem,
        point.x,
        rows,
        found.multipliers,
        (scales.reference, scales.constraints),
        noise,
    )
