"""The test that a point must pass for ``success``. It is the same in any units.

With multipliers in hand, three things must be small:

- the *residual*: how much the Lagrangian falls, to first order, if each variable moves by its own
  size, or as far as its bound;
- the *gap*: the slack of the errors and constraints, weighted by their multipliers;
- the violation of each constraint, against how much that constraint varies.

The first two are measured against the value. A constant added to the errors must not make the test
easier, nor a value of 0 make it impossible, so that scale is held between a small fraction of the
errors' variation and the whole of it. At a smooth minimum the errors do not vary to first order;
there a *probe*, a second gradient taken close by, supplies the curvature.
"""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxflopt._core.arrays import irregular, largest, quotient
from jaxflopt._core.executor import xp
from jaxflopt._methods.common import Multipliers, Result
from jaxflopt._problem.problem import Linear, Problem

RESIDUAL_POWER = 0.8  # the value is second order in the residual, which may thus be larger
_CURVATURE_SHARE = 0.1


class Standard(NamedTuple):
    """How strict the test is."""

    accuracy: Array | float  # of the value, relative
    floor: float  # a value below this fraction of the errors' variation counts as 0

    @classmethod
    def for_precision(cls, eps: float, tol: ArrayLike) -> "Standard":
        """What a function computed to ``eps`` can be held to: in float64, 1e-7 and 1e-4."""
        return cls(xp.maximum(tol, eps ** (4 / 9)), eps**0.25)

    @property
    def distance(self) -> Array:
        """Of a probe, relative: so far that the jump at a kink cannot pass for curvature."""
        return xp.clip(40 * xp.power(self.accuracy, RESIDUAL_POWER), 1e-4, 0.03)

    def sizes(self, x: Array, typical: Array) -> Array:
        """The size of each variable here, which its typical size keeps away from 0."""
        return xp.maximum(xp.abs(x), self.floor**0.5 * typical)

    def feasible(self, constraints: Array, variations: Array) -> Array:
        return xp.all(constraints <= self.accuracy * self.floor**0.5 * variations)


class Balance(NamedTuple):
    """The optimality conditions at one point, for one choice of multipliers."""

    value: Array
    gradient: Array  # of the Lagrangian, without the bounds
    terms: Array  # the magnitudes that cancel in each of its components
    slopes: Array  # the part of those that comes from the errors
    gap: Array

    @classmethod
    def blank(cls, x: Array) -> "Balance":
        zero, zeros = xp.zeros((), x.dtype), xp.zeros_like(x)
        return cls(value=zero, gradient=zeros, terms=zeros, slopes=zeros, gap=zero)


def lagrangian_gradient(
    objective: Linear, constraints: Linear, multipliers: tuple[Array, Array]
) -> Array:
    return multipliers[0] @ objective.jacobian + multipliers[1] @ constraints.jacobian


def balance(
    problem: Problem,
    x: Array,
    objective: Linear,
    constraints: Linear,
    multipliers: tuple[Array, Array],
) -> Balance:
    of_errors, of_constraints = multipliers
    value, slopes = xp.max(objective.values), xp.abs(objective.jacobian)
    slack = value - objective.values
    # Among errors that only rounding tells apart, the multipliers may rest on one that hardly
    # varies. All of those count towards how much the value varies.
    tied = (of_errors > 0) | (slack <= 8 * problem.eps * (slopes @ xp.abs(x)))
    shares = xp.maximum(of_errors, tied / xp.sum(tied, dtype=x.dtype))
    return Balance(
        value=value,
        gradient=lagrangian_gradient(objective, constraints, multipliers),
        slopes=shares @ slopes,
        terms=shares @ slopes + of_constraints @ xp.abs(constraints.jacobian),
        gap=of_errors @ xp.where(of_errors > 0, slack, 0)
        + of_constraints @ xp.abs(constraints.values),
    )


def rounding(problem: Problem, x: Array, balance: Balance) -> Array:
    """A change of the value that rounding alone could explain."""
    return 4 * problem.eps * (xp.abs(balance.value) + balance.terms @ xp.abs(x))


def descent(problem: Problem, x: Array, typical: Array, gradient: Array) -> Array:
    """What each variable can gain, to first order, by moving its own size or to its bound."""
    reach = xp.maximum(xp.abs(x), typical)
    if problem.bounded:
        room = xp.where(gradient > 0, x - problem.lower, problem.upper - x)
        reach = xp.clip(room, 0, reach)
    return xp.abs(gradient) * reach


def closeness(problem: Problem, x: Array, balance: Balance) -> Array:
    """How near the maximum an error must be to count as tied with it."""
    return 10 * (balance.gap + 100 * rounding(problem, x, balance))


def active_set(problem: Problem, result: Result) -> Multipliers:
    """Which rows hold the answer, as flags in place of its multipliers.

    A tied error may have no multiplier and still fix x, as all do when the optimum is 0.
    """
    multipliers, rows = result.multipliers, problem.objective_rows(result.best.errors)
    return Multipliers(
        objective=(multipliers.objective > 0) | (rows >= xp.max(rows) - result.closeness),
        ineq=multipliers.ineq > 0,
        eq=xp.ones(len(multipliers.eq), bool),
        bounds=(multipliers.bounds != 0) | (problem.lower == problem.upper),
    )


def probe(problem: Problem, x: Array, distances: Array) -> Array:
    """A point close to ``x``, within the bounds, in no special direction."""
    move = distances.astype(x.dtype) * irregular(len(x), x.dtype)
    if problem.bounded:
        move = xp.where((x + move < problem.lower) | (x + move > problem.upper), -move, move)
    return problem.clip(x + move)


def _bends(standard: Standard, change: Array) -> Array:
    """How much each component of the gradient changes as the variables move by their sizes."""
    return xp.abs(xp.where(xp.isfinite(change), change, 0)) / standard.distance


def judge(
    problem: Problem, standard: Standard, x: Array, typical: Array, balance: Balance, change: Array
) -> tuple[Array, Array]:
    """The scaled residual, and whether it and the gap pass.

    ``change`` is that of the Lagrangian's gradient from ``x`` to its probe.
    """
    sizes, bends = standard.sizes(x, typical), _CURVATURE_SHARE * _bends(standard, change)
    # The constraints are left out of the variation, since degenerate ones have huge multipliers.
    slope, bend = balance.slopes @ sizes, bends @ sizes
    value = xp.minimum(xp.abs(balance.value), slope + bend)
    floor = standard.floor * (slope + standard.floor * bend)
    # A size that is far too large for one variable must not excuse another. Only a constraint,
    # whose multiplier is known to within the variation of the whole, needs that latitude.
    floors = standard.floor * len(x) * balance.terms * sizes
    floors = xp.maximum(floors, floor) if problem.num_constraints else floors

    noise = rounding(problem, x, balance)
    curves = bends * xp.maximum(xp.abs(x), typical)
    # Against this curvature, a slope below the root can gain no more than rounding hides.
    hidden = xp.sqrt(noise) * xp.sqrt(curves)
    gains = xp.maximum(descent(problem, x, typical, balance.gradient) - hidden, 0)
    residual = xp.sum(quotient(gains, xp.maximum(value, floors) + curves))
    residual = xp.where(xp.isfinite(floor + largest(gains)), residual, xp.inf).astype(x.dtype)
    tight = balance.gap <= standard.accuracy * xp.maximum(value, floor) + noise
    return residual, tight & (residual <= standard.accuracy**RESIDUAL_POWER)


def shrunk(standard: Standard, x: Array, typical: Array, balance: Balance, change: Array) -> Array:
    """Typical sizes, less any excess left over from a start where the errors were far larger."""
    ample = (xp.abs(balance.value) + balance.terms @ xp.abs(x)) / standard.floor
    curvatures = _bends(standard, change) / standard.sizes(x, typical)
    enough = xp.minimum(ample / balance.terms, xp.sqrt(ample / curvatures))
    return xp.where(enough > 0, xp.minimum(typical, xp.maximum(enough, xp.abs(x))), typical)
