"""A backtracking search on the merit, with second-order corrections (sections 3.1 and 15.6)."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import integer, largest, pick, quotient
from jaxflopt._core.control import Field
from jaxflopt._core.executor import xp
from jaxflopt._methods.default.model import Point
from jaxflopt._methods.default.penalty import Penalty
from jaxflopt._methods.subproblem import Direction
from jaxflopt._problem.problem import Problem

FIRST_RADIUS = 2.0  # times the variables' sizes: just enough for one to change its sign

_ARMIJO = 1e-4  # the textbook's share of the predicted decrease that a trial must bring
_MOST_TRIALS = 30  # by which the step has shrunk by 1e9 at least
_MOST_CORRECTIONS = 4  # at one length; if they converge more slowly, a shorter step is cheaper
_WORTH_CORRECTING = 0.1  # share of the predicted decrease that a correction must hold out
_RADIUS_GROWTH = 4.0  # times the last step, so that a step cut once can be whole again next time
_NEGLIGIBLE = 1e-3  # a step cut to less than this shows that its direction was no good


class LineSearch(NamedTuple):
    """A search along the arc ``length * z + length**2 * correction``."""

    length: Array
    first_length: Array
    correction: Array  # whitened
    trials: Field
    corrections: Field  # made at this length
    excess: Field  # of the merit over what the last correction was to bring
    radius: Field  # the longest first trial, relative to the sizes of the variables
    decrease: Array  # of the merit at length 1, by the linear model
    rounding: Array  # of the merit

    @classmethod
    def along(
        cls, relative_move: Array, radius: Array, decrease: Array, rounding: Array
    ) -> "LineSearch":
        length = xp.minimum(1, quotient(radius, largest(relative_move), 1))
        return cls(
            length=length,
            first_length=length,
            correction=xp.zeros_like(relative_move),
            trials=integer(0),
            corrections=integer(0),
            excess=xp.full_like(length, xp.inf),
            radius=radius,
            decrease=xp.maximum(decrease, 0),
            rounding=rounding,
        )

    def step(self, direction: Direction) -> Array:
        """To the next trial, whitened."""
        return self.length * (direction.z + self.length * self.correction)

    @property
    def predicted(self) -> Array:
        return self.length * self.decrease

    @property
    def was_cut(self) -> Array:
        return self.length / self.first_length < 1

    def is_worth_correcting(
        self, direction: Direction, gain: Array, excess: Array, move: Array
    ) -> Array:
        """Whether a short ``move`` promises enough, and the corrections so far have converged."""
        step = self.step(direction)
        converges = (excess < self.excess / 2) & (self.corrections < _MOST_CORRECTIONS)
        is_short = (move @ move <= step @ step) & (move @ move > 0)
        return (gain + excess > _WORTH_CORRECTING * self.predicted) & converges & is_short

    def accepts(self, gain: Array) -> Array:
        """Armijo's condition. A trial that is not finite gains NaN, and so is a step too long."""
        return gain >= _ARMIJO * self.predicted - self.rounding

    def has_failed(self, gain: Array) -> Array:
        """After a rejection: whether no shorter step could show a gain above rounding."""
        unresolved = self.predicted <= self.rounding
        return (unresolved & xp.isfinite(gain)) | (self.trials >= _MOST_TRIALS)

    def was_whole(self, gain: Array) -> Array:
        return (gain > self.rounding) & ~self.was_cut

    def was_useful(self, gain: Array) -> Array:
        return (gain > self.rounding) & (self.length / self.first_length > _NEGLIGIBLE)

    def next_radius(self, relative_move: Array) -> Array:
        radius = _RADIUS_GROWTH * largest(relative_move)
        return xp.where(self.was_cut, radius, xp.maximum(self.radius, radius))


def trial_point(problem: Problem, x: Array, move: Array, sizes: Array) -> Array:
    """``x + move`` within the bounds. A variable that misses one by rounding is put on it."""
    move = xp.where(xp.isfinite(move), move, 0)
    if not problem.bounded:
        return x + move
    near = 100 * xp.finfo(x.dtype).eps * largest(move / sizes) * sizes
    near = xp.minimum(near, 1e-3 * (problem.upper - problem.lower))  # never across a narrow box
    moved = xp.where(x + move - near <= problem.lower, problem.lower, x + move)
    return xp.where(moved + near >= problem.upper, problem.upper, moved)


def shortened(search: LineSearch, gain: Array) -> LineSearch:
    """To the minimum of a parabola, within the usual safeguards."""
    parabola = search.predicted / (2 * (search.predicted - gain))
    fraction = xp.where(parabola > 0, xp.clip(parabola, 0.2, 0.5), 0.25)
    return search._replace(length=search.length * fraction, corrections=0, excess=xp.inf)


def corrected(search: LineSearch, excess: Array, move: Array) -> LineSearch:
    """With the arc bent, so that the trial at this length makes the further ``move``."""
    return search._replace(
        correction=search.correction + move / search.length**2,
        corrections=search.corrections + 1,
        excess=excess,
    )


def second_order_correction(
    direction: Direction, penalty: Penalty, point: Point, trial: Point, length: Array
) -> tuple[Array, Array]:
    """The whitened move that would bring the active rows at a trial back on to their linear
    models, and the merit to expect there (section 15.6)."""
    of_errors, of_constraints = direction.multipliers
    active, left = direction.active, 1 - length

    def offsets(point: Point) -> Array:
        return xp.where(point.objective.values > -xp.inf, point.objective.values - point.value, 0)

    errors = offsets(trial) - left * offsets(point)
    constraints = trial.constraints.values - left * point.constraints.values
    constraints = constraints - length * direction.violation * penalty.units
    misses = xp.concatenate([errors, constraints / penalty.units, xp.zeros_like(left)[None]])
    move = -xp.where(active.rows >= 0, pick(misses, active.rows), 0) @ active.responses
    violation = left * penalty.violation(point) + length * direction.violation
    value = trial.value + of_errors @ errors + of_constraints @ constraints
    return move, value + penalty.weight * violation
