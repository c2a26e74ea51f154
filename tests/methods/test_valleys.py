"""Long, bent valleys: Levenberg's curvature, and the solves that need it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import check, real_size
from benchmarks.solving import solve
from jaxflopt._core import executor, hessian
from jaxflopt._methods.default import levenberg


@pytest.mark.parametrize("running", [executor.stepped, executor.compiled])
def test_the_factor_inverts_the_damped_estimate(running):
    rng = np.random.default_rng(0)
    root, sizes = rng.normal(size=(5, 5)), 10 ** rng.uniform(-2, 2, 5)
    with running():
        factor = levenberg.factor(root, np.float64(0.3), sizes)
    assert_allclose(factor @ factor.T, np.linalg.inv(root.T @ root + np.diag(0.3 / sizes**2)))


def test_the_update_of_a_root_is_that_of_the_textbook():
    rng = np.random.default_rng(1)
    root, move = rng.normal(size=(5, 5)), rng.normal(size=5)
    estimate = root.T @ root
    change, held = estimate @ move + 0.1 * rng.normal(size=5), estimate @ move
    expected = estimate - np.outer(held, held) / (move @ held)
    expected += np.outer(change, change) / (move @ change)
    new = jax.jit(hessian.bfgs_of_root)(root, move, change)
    assert_allclose(new.T @ new, expected)


@pytest.mark.parametrize("bands", [6, 8, 10])
def test_an_equaliser_reaches_an_optimum_in_some_hundreds_of_points(bands):
    """Plain BFGS with a line search takes thousands."""
    problem = real_size.equaliser(bands)
    starts = problem.x0 + np.random.default_rng(2).normal(0, 0.1, (5, 3 * bands))
    solutions = [solve(problem, start, jit=False) for start in starts]
    assert all(own.success and check.stationary(problem, own.x) for own in solutions)
    assert np.median([own.num_evals for own in solutions]) < 400 * problem.x0.size
