"""Running jaxflopt on a ``Problem``, as it is given or in other units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxflopt as jf
from jaxflopt.problems import Problem


def solve(problem: Problem, x0: Any = None, **options: Any) -> jf.Solution:
    x0 = problem.x0 if x0 is None else x0
    options |= {"bounds": problem.bounds, "ineq": problem.ineq, "eq": problem.eq}
    if problem.kind == "minimize":
        return jf.minimize(problem.function, x0, **options)
    return jf.minimax(problem.function, x0, absolute=problem.absolute, **options)


class Units(NamedTuple):
    """The solver sees x times ``variables``, and the errors times ``errors`` plus ``shift``."""

    variables: np.ndarray
    errors: float = 1.0
    shift: float = 0.0


def rescalings(problem: Problem) -> dict[str, Units]:
    ones = np.ones_like(problem.x0)
    powers = np.random.default_rng(0).integers(-12, 10, len(ones))
    return {
        "as given": Units(ones),
        "errors times 1e-8": Units(ones, errors=1e-8),
        "errors times 1e8": Units(ones, errors=1e8),
        "errors plus 1000": Units(ones, shift=1000.0),
        "variables times 1e-9": Units(1e-9 * ones),
        "variables times 1e6": Units(1e6 * ones),
        "each variable its own power": Units(10.0**powers),
    }


class Rescaled:
    """An unconstrained minimax problem in any units, compiled once for them all."""

    def __init__(self, problem: Problem, jit: bool | None = None) -> None:
        self.problem, self.jit = problem, jit

    def errors(self, y: jax.Array, units: Units) -> jax.Array:
        return self.problem.function(y / units.variables) * units.errors + units.shift

    def two_sided(self, y: jax.Array, units: Units) -> jax.Array:
        """A magnitude can be shifted only as its two sides."""
        errors = self.problem.function(y / units.variables) * units.errors
        return jnp.concatenate([errors, -errors]) + units.shift

    def __call__(self, units: Units) -> tuple[np.ndarray, jf.Solution]:
        """The answer in the problem's own units, and the solution."""
        y0, absolute = self.problem.x0 * units.variables, self.problem.absolute
        if absolute and units.shift:
            solution = jf.minimax(self.two_sided, y0, (units,), jit=self.jit)
        else:
            solution = jf.minimax(self.errors, y0, (units,), absolute=absolute, jit=self.jit)
        return np.asarray(solution.x) / units.variables, solution
