"""What the default solver carries from one evaluation to the next."""

import enum
from typing import NamedTuple

from jax import Array

from jaxflopt._core.control import Field
from jaxflopt._core.executor import xp
from jaxflopt._methods.common import Best
from jaxflopt._methods.default.cycles import Cycle
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Point, Scales
from jaxflopt._methods.default.penalty import Penalty
from jaxflopt._methods.default.restarts import Restarts
from jaxflopt._methods.optimality import Balance, lagrangian_gradient
from jaxflopt._methods.probes import Probes
from jaxflopt._methods.subproblem import Direction


class Stage(enum.IntEnum):
    """What the next evaluation is for. The last three need none, and end within their trip.
    Nor does BEGIN_CYCLE, if its point is the current one."""

    START = 0  # the start
    SCALE = 1  # a probe near the start, for the sizes of the variables
    BEGIN_CYCLE = 2  # the first point of a cycle
    LINE_SEARCH = 3  # a trial step
    TEST = 4  # a probe near the answer, for the optimality test
    DIRECTION = 5  # solve the quadratic programme at the current point
    END_CYCLE = 6
    VERDICT = 7


class State(NamedTuple):
    stage: Field
    reason: Field
    evals: Array
    iterations: Array
    tries: Field  # points at or near the current one that this stage has evaluated
    point: Point
    moved: Field  # whether its x has been changed since it was evaluated
    noise: Field  # in the value, as the trials since the last useful step have shown it
    scales: Scales
    factor: Array  # of the inverse Hessian estimate
    root: Array  # in a valley, ``factor`` is made from this; see ``levenberg``
    penalty: Penalty
    direction: Direction
    balance: Balance  # at ``point``, with the direction's multipliers
    search: LineSearch
    cycle: Cycle
    probes: Probes
    restarts: Restarts
    best: Best
    violation_price: Array  # as it was when the best point was found; see ``Direction``
    optimality: Array
    history: Array

    def is_at(self, stage: Stage) -> Array:
        return self.stage == int(stage)  # NumPy takes microseconds over an enumeration

    @property
    def sizes(self) -> Array:
        return xp.maximum(xp.abs(self.point.x), self.scales.typical)

    @property
    def move(self) -> Array:
        """The direction, in x."""
        return self.factor @ self.direction.z

    def gradient_change(self, other: Point) -> Array:
        """Of the Lagrangian, from the current point to another."""
        there = lagrangian_gradient(other.objective, other.constraints, self.direction.multipliers)
        return there - self.balance.gradient
