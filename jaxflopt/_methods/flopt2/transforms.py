"""The two ways in which the report folds constraints into functions to minimise.

A transform gives *functions* of x. A cycle minimises the least pth objective of those that are
kept, or the function itself if there is only one.
"""

from jax import Array

from jaxflopt._core.executor import xp
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2
from jaxflopt._problem.problem import Problem, Values

_BARRIER_EDGE, _OUTSIDE_WEIGHT = 1e-6, 1e16  # the report's values


def _objectives(problem: Problem, errors: Array) -> Array:
    return problem.magnitudes(errors) if problem.p is None else problem.objective_rows(errors)


def _inequalities(problem: Problem, x: Array, ineq: Array) -> Array:
    """With the bounds among them. An infinite bound gives +inf."""
    return xp.concatenate([ineq, x - problem.lower, problem.upper - x]) if problem.bounded else ineq


class BandlerCharalambous:
    """Every error e, and every e - alpha g. An equality is two inequalities."""

    def __init__(self, problem: Problem, method: Flopt2) -> None:
        self.problem, self.method, self.eta = problem, method, method.eta
        constraints = problem.num_constraints + 2 * problem.size * problem.bounded
        self.size = (problem.errors.size if problem.p is None else 1) * (1 + constraints)
        self.cycles = method.cycles if self.size > 1 else 1

    def parameter(self, cycle: Array) -> Array:
        """The p of a cycle."""
        return xp.power(self.method.factor, cycle.astype(self.problem.lower.dtype)) * self.method.p0

    def functions(self, x: Array, values: Values, cycle: Array) -> Array:
        objectives = _objectives(self.problem, values.errors)
        inequalities = _inequalities(self.problem, x, values.ineq)
        margins = xp.concatenate([xp.zeros(1, x.dtype), inequalities, values.eq, -values.eq])
        if len(margins) == 1:
            return objectives
        return (objectives[:, None] - self.method.alpha * margins[None]).ravel()


class Barrier:
    """f - r sum ln g. Outside the barrier, a steep quadratic leads back in."""

    size, eta = 1, 0.0

    def __init__(self, problem: Problem, method: FiaccoMcCormick) -> None:
        self.problem, self.method = problem, method
        self.cycles = method.cycles if problem.num_constraints or problem.bounded else 1

    def parameter(self, cycle: Array) -> Array:
        """The r of a cycle."""
        return (
            xp.power(self.method.factor, -cycle.astype(self.problem.lower.dtype)) * self.method.r0
        )

    def functions(self, x: Array, values: Values, cycle: Array) -> Array:
        r, margins = self.parameter(cycle), _inequalities(self.problem, x, values.ineq)
        outside = ~(margins >= _BARRIER_EDGE)
        barrier = xp.sum(xp.log(xp.where(outside | (margins == xp.inf), 1, margins)))
        penalty = _OUTSIDE_WEIGHT * xp.sum(xp.where(outside, margins, 0) ** 2)
        penalty += xp.sum(values.eq**2) / r
        return _objectives(self.problem, values.errors) - r * barrier + penalty


def transform_for(
    problem: Problem, method: Flopt2 | FiaccoMcCormick
) -> BandlerCharalambous | Barrier:
    if isinstance(method, Flopt2):
        return BandlerCharalambous(problem, method)
    return Barrier(problem, method)
