"""Which rows hold an answer. The multipliers that users see, and the derivatives, both go by it."""

from jax import Array

from jaxflopt._core.arrays import quotient
from jaxflopt._core.executor import xp
from jaxflopt._methods.common import Multipliers, Result
from jaxflopt._methods.optimality import Balance, rounding
from jaxflopt._problem.problem import Problem


def attached(
    problem: Problem,
    result: Result,
    x: Array,
    rows: tuple[Array, Array],
    multipliers: tuple[Array, Array],
    balance: Balance,
    units: Array,
) -> Result:
    """``result`` with the multipliers at ``x``, and with the rows that are active there.

    Of a row's slack and its multiplier, one is 0 at an optimum, but a solver makes only their
    product small. So a row is active if its multiplier is the larger, with each measured against
    how much the row varies (its ``units``) and how much the value does. Any other multiplier
    becomes 0. A row is *weakly* active if both are next to 0.
    """
    (objective, constraints), gradient = rows, balance.gradient
    variation = xp.maximum(result.variation, xp.finfo(x.dtype).tiny)

    def rated(slack: Array, force: Array, tight: float) -> tuple[Array, Array]:
        weak = (slack <= tight) & (force <= problem.eps**0.5)
        return weak | (slack < force), weak

    # A tied error may have no multiplier and still fix x, as all do when the optimum is 0.
    noise = 1000 * rounding(problem, x, balance) + 10 * balance.gap
    slack = xp.maximum(balance.value - objective - noise, 0) / variation
    errors, weak_errors = rated(slack, multipliers[0], 0)
    slack, tight = quotient(xp.abs(constraints), units, xp.inf), problem.eps ** (2 / 3)
    flags = rated(slack, multipliers[1] * units / variation, tight)
    ineq, weak_ineq = (problem.split(flag)[0] for flag in flags)
    lower, upper = (x - problem.lower) / result.sizes, (problem.upper - x) / result.sizes
    force = xp.where(lower <= upper, gradient, -gradient) * result.sizes / variation
    bounds, weak_bounds = rated(xp.minimum(lower, upper), force, tight)

    fixed, weights = problem.lower == problem.upper, xp.where(errors, multipliers[0], 0)
    of_ineq, above, below = problem.split(multipliers[1])
    eq = xp.ones(len(above), bool)
    return result._replace(
        multipliers=Multipliers(
            objective=weights / xp.sum(weights),
            ineq=xp.where(ineq, of_ineq, 0),
            eq=below - above,
            bounds=xp.where((bounds & (force > 0)) | fixed, gradient, 0),
        ),
        active=xp.concatenate([errors, ineq, eq, bounds | fixed]),
        weak=xp.concatenate([weak_errors, weak_ineq, ~eq, weak_bounds & ~fixed]),
        exact=problem.absolute
        & (balance.value <= noise + problem.minimised_share(tight) * variation),
    )
