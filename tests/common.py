"""Helpers that several test files share."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxflopt as jf


def three_functions(x):
    return jnp.array(
        [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0])]
    )


THREE_FUNCTIONS_X = np.array([1.1390377, 0.8995599])
THREE_FUNCTIONS_VALUE = 1.95222449387


def residuals(x, matrix, target):
    return matrix @ x - target


def chebyshev_by_lp(matrix, target, bounds=(None, None), rows=None, limits=None):
    """min max |matrix x - target|, subject to rows x <= limits."""
    m, n = matrix.shape
    a = np.block([[matrix, -np.ones((m, 1))], [-matrix, -np.ones((m, 1))]])
    b = np.concatenate([target, -target])
    if rows is not None:
        a, b = np.vstack([a, np.pad(rows, ((0, 0), (0, 1)))]), np.concatenate([b, limits])
    result = linprog(np.eye(n + 1)[n], a, b, bounds=[bounds] * n + [(None, None)])
    assert result.success
    return result.fun


def allowance(best, tol):
    return tol * max(abs(best), 0.01)


def counted(function):
    """A plain function that counts how often it is traced."""

    def counting(*args):
        counting.traces += 1
        return function(*args)

    counting.traces = 0
    return counting


def status(solution):
    return jf.Status(int(solution.status))


def slow(value):
    """A parameter that only the slow tests have."""
    return pytest.param(value, marks=pytest.mark.slow)
