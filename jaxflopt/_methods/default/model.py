"""What the solver sees at a point, which depends on the cycle."""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import all_finite, integer, largest, put
from jaxflopt._core.control import Field, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import scaling
from jaxflopt._methods.optimality import Standard
from jaxflopt._problem.problem import Linear, Problem


class Goal(NamedTuple):
    """What stays the same through a run."""

    problem: Problem
    tol: Array  # the accuracy to aim at
    standard: Standard  # and the looser one to settle for


class Scales(NamedTuple):
    start: Array
    typical: Array  # size of each variable
    used: Field  # whether anything depends on it
    variation: Array  # of the objective over those sizes, when the curvature was last reset


class Point(NamedTuple):
    x: Array
    errors: Array
    objective: Linear  # the rows whose maximum is minimised in this cycle
    constraints: Linear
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

    @classmethod
    def near(cls, problem: Problem, errors: Array, p: Array) -> "Smoothing":
        if problem.absolute or problem.p is not None:
            return cls(p=p, shift=xp.zeros_like(p))
        return cls(p=p, shift=xp.max(errors) - scaling.spread(errors))


def evaluate(goal: Goal, x: Array, smoothing: Smoothing, typical: Array) -> Point:
    """The point at ``x``. Its value is NaN if anything there is not finite."""
    problem, standard = goal.problem, goal.standard
    errors, objective, constraints = problem.linearise(x, smoothing.p)
    if problem.p is None and problem.errors.size > 1:
        objective = when(smoothing.p < xp.inf, partial(_smoothed, smoothing), objective)
    finite = all_finite(errors, objective.jacobian, *constraints)
    variations = xp.abs(constraints.jacobian) @ standard.sizes(x, typical)
    return Point(
        x=x,
        errors=errors,
        objective=objective,
        constraints=constraints,
        value=xp.where(finite, xp.max(objective.values), xp.nan),
        feasible=standard.feasible(constraints.values, variations),
    )


def _smoothed(smoothing: Smoothing, rows: Linear) -> Linear:
    """The least pth objective in the first row, with the others switched off."""
    value, weights = least_pth.value_and_weights(rows.values - smoothing.shift, smoothing.p)
    values = xp.where(xp.arange(len(weights)) == 0, value + smoothing.shift, -xp.inf)
    return Linear(values, put(rows.jacobian, integer(0), weights @ rows.jacobian))
