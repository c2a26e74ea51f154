"""What the default solver carries from one evaluation to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import Field
from jaxflopt._methods.common import Best
from jaxflopt._methods.default.direction import Penalty, Plan
from jaxflopt._methods.default.model import Point, Smoothing
from jaxflopt._methods.optimality import Balance, Standard
from jaxflopt._problem.problem import Problem

HISTORY_ROWS = 8

_FIRST_P = 4.0
_P_FACTOR = 8.0
_RUNGS = 6


class Goal(NamedTuple):
    """What stays the same through a run."""

    problem: Problem
    tol: Array  # the accuracy to aim at
    standard: Standard  # and the looser one to settle for

    @property
    def last_p(self) -> Array | float:
        return jnp.inf if self.problem.p is None else self.problem.p

    def p(self, rung: Array | int) -> Array:
        """A ladder of p that ends at the last. A single error has nothing to smooth."""
        p = _FIRST_P * _P_FACTOR ** jnp.asarray(rung, self.tol.dtype)
        climbing = (self.problem.errors.size > 1) & (rung < _RUNGS)
        return jnp.where(climbing, jnp.minimum(p, self.last_p), self.last_p)


class Stage(enum.IntEnum):
    """What the next evaluation is for. The last two need none, and end within their trip."""

    START = 0  # the start, or a point near it if the function is not finite there
    CALIBRATE = 1  # a probe near the start, for the sizes of the variables
    OPEN = 2  # the first point of a cycle
    SEARCH = 3  # a trial step
    VERIFY = 4  # a probe near the answer, for the optimality test
    PLAN = 5  # choose a step from the current point
    CLOSE = 6  # end the cycle


class Scales(NamedTuple):
    origin: Array  # the start
    typical: Array  # size of each variable
    used: Field  # whether anything depends on it
    variation: Array  # of the objective over those sizes, when the metric was last reset


class Search(NamedTuple):
    """A search along the arc ``length * plan.z + length**2 * bend``."""

    length: Array
    first_length: Array
    bend: Array
    corrections: Field  # made at this length
    excess: Field  # of the merit over what the last correction was to bring
    radius: Field  # the longest first trial, relative to the sizes of the variables
    fall: Array  # of the merit at length 1, by the linear model
    rounding: Array  # of the merit


class Cycle(NamedTuple):
    number: Field  # -1 until the variables have been sized
    smoothing: Smoothing
    fresh: Field  # whether it starts from a new metric
    first_evals: Array
    first_iteration: Array
    first_value: Array
    idle: Field  # steps in a row that gained next to nothing
    least_descent: Field


class Retries(NamedTuple):
    total: Array
    fruitless: Array  # in a row
    score: Array  # the best value, or least violation, at the last one


class State(NamedTuple):
    stage: Field
    reason: Field
    evals: Array
    iterations: Array
    tries: Field  # evaluations so far in this stage
    point: Point
    scales: Scales
    factor: Array  # of the inverse Hessian estimate
    penalty: Penalty
    plan: Plan
    balance: Balance  # at ``point``, with the plan's multipliers
    search: Search
    cycle: Cycle
    retries: Retries
    best: Best
    optimality: Array
    history: Array

    @property
    def sizes(self) -> Array:
        return jnp.maximum(jnp.abs(self.point.x), self.scales.typical)

    @property
    def whitened_step(self) -> Array:
        length = self.search.length
        return length * (self.plan.z + length * self.search.bend)
