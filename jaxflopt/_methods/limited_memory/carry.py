"""What the limited-memory path carries from one evaluation to the next."""

import enum
from typing import NamedTuple

from jax import Array

from jaxflopt._core.control import Field
from jaxflopt._core.types import PyTree
from jaxflopt._methods.common import Best
from jaxflopt._methods.limited_memory.lagrangian import Lagrangian
from jaxflopt._methods.limited_memory.scales import Scales
from jaxflopt._methods.optimality import Balance


class Stage(enum.IntEnum):
    OPEN = 0  # the first point of a cycle
    MINIMISE = 1
    VERIFY = 2  # a probe near the cycle's minimiser, for the optimality test


class Point(NamedTuple):
    seen: Best
    value: Array  # of the augmented Lagrangian
    weights: tuple[Array, Array]  # its derivatives by the rows
    balance: Balance
    rows: tuple[Array, Array]  # of the objective, and of the constraints
    infeasibility: Array  # how far the constraints' multipliers moved, in the constraints' units


class Cycle(NamedTuple):
    number: Field
    first_evals: Array
    iterations: Field
    idle: Field  # steps since the value or the residual last fell
    least_descent: Field
    unit: Array  # of the objective, as the inner minimiser sees it


class Progress(NamedTuple):
    """How the last cycle ended."""

    gap: Array
    infeasibility: Array
    least_defect: Array  # of the optimality conditions, over all cycles
    unimproved: Array  # cycles since that fell
    feasible: Array  # whether any point had been


class State(NamedTuple):
    stage: Field
    reason: Array
    evals: Array
    iterations: Field
    scales: Scales
    lagrangian: Lagrangian
    inner: PyTree
    point: Point
    cycle: Cycle
    progress: Progress
    best: Best
    reference: Array  # the size of the objective's rows at the start
    variation: Array  # of the value, at the last optimality test
    optimality: Array
    history: Array
