"""Judge a point for a problem, without trusting the solver that found it."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from jaxflopt.problems import Problem

FEASIBILITY = 1e-7
SMALLEST_SCALE = 0.01
"""Values nearer to zero than this are judged by their absolute error."""

_Parts = Callable[[jax.Array | np.ndarray], tuple[jax.Array, jax.Array]]


@cache
def _parts(problem: Problem) -> _Parts:
    """Return x -> (terms, excess): minimise the largest term, subject to excess <= 0."""

    def parts(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = jnp.ravel(problem.function(x))
        if problem.absolute:
            terms = jnp.concatenate([terms, -terms])
        excess = [jnp.zeros(0)]
        if problem.ineq is not None:
            excess.append(-jnp.ravel(problem.ineq(x)))
        if problem.eq is not None:
            residual = jnp.ravel(problem.eq(x))
            excess += [residual, -residual]
        if problem.bounds is not None:
            lower, upper = problem.bounds
            excess += [-(x - lower)[np.isfinite(lower)], (x - upper)[np.isfinite(upper)]]
        return terms, jnp.concatenate(excess)

    return jax.jit(parts)


@cache
def _jacobians(problem: Problem) -> _Parts:
    return jax.jit(jax.jacfwd(_parts(problem)))


@cache
def _curvature(problem: Problem) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
    """Return (x, multipliers) -> the diagonal of the Hessian of the Lagrangian."""

    def lagrangian(x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return multipliers @ jnp.concatenate(_parts(problem)(x))

    return jax.jit(lambda x, multipliers: jnp.diag(jax.hessian(lagrangian)(x, multipliers)))


def value(problem: Problem, x: ArrayLike) -> float:
    """Return the objective: for a minimax problem, the maximum over all errors."""
    return float(np.max(np.asarray(_parts(problem)(np.asarray(x, float))[0])))


def violation(problem: Problem, x: ArrayLike) -> float:
    """Return the largest violation of a bound or a constraint, in the problem's own units."""
    return float(np.max(np.asarray(_parts(problem)(np.asarray(x, float))[1]), initial=0.0))


def solved(problem: Problem, x: ArrayLike, tol: float = 1e-6) -> bool:
    """Say whether x is feasible and no worse than the best known value, to a relative ``tol``."""
    allowance = tol * max(abs(problem.best), SMALLEST_SCALE)
    return value(problem, x) - problem.best <= allowance and violation(problem, x) < FEASIBILITY


def stationary(problem: Problem, x: ArrayLike, tol: float = 1e-5) -> bool:
    """Say whether x is feasible and first-order optimal. A solved point always is."""
    if solved(problem, x):
        return True
    return violation(problem, x) < FEASIBILITY and optimality(problem, x) <= tol


def optimality(problem: Problem, x: ArrayLike) -> float:
    """Return the relative residual of the first-order conditions, with the best multipliers.

    Each component of the Lagrangian's gradient is compared with the largest of three slopes: those
    of the active errors, which must cancel; one that would change the value by its own size over
    the size of the variable; and one that the curvature sets, so that a residual of 1e-5 is worth
    less than 1e-8 of the value along that variable.
    """
    x = np.asarray(x, float)
    terms, excess = map(np.asarray, _parts(problem)(x))
    gradients = np.vstack(_jacobians(problem)(x))
    if not all(np.isfinite(part).all() for part in (x, terms, excess, gradients)):
        return np.inf
    count = terms.size
    level = max(abs(terms.max()), SMALLEST_SCALE)
    gaps = np.concatenate([terms.max() - terms, np.maximum(-excess, 0)]) / level
    slopes = level / np.maximum(np.abs(x), np.where(problem.x0 == 0, 1, np.abs(problem.x0)))

    multipliers, _ = _fit_multipliers(gradients / slopes, gaps, count)
    curvature = np.nan_to_num(np.abs(_curvature(problem)(x, multipliers)), posinf=0)
    slopes = np.maximum(slopes, multipliers[:count] @ np.abs(gradients[:count]))
    slopes = np.maximum(slopes, 10 * np.sqrt(level * curvature))
    return _fit_multipliers(gradients / slopes, gaps, count)[1]


def _fit_multipliers(
    gradients: np.ndarray, gaps: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """Return non-negative multipliers, of which the first ``count`` sum to 1, and their residual.

    Complementarity is one more equation of the fit, so no threshold decides what is active.
    """
    conditions = np.vstack([gradients.T, gaps])
    matrix = np.vstack([conditions, np.arange(gaps.size) < count])
    target = np.zeros(len(matrix))
    target[-1] = 1
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    multipliers = nnls(matrix / norms, target, maxiter=30 * gaps.size)[0] / norms
    total = multipliers[:count].sum()
    if total == 0:
        return multipliers, np.inf
    multipliers /= total
    return multipliers, float(np.abs(conditions @ multipliers).max())
