"""Very many errors, against linear programmes and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from common import slow
from numpy.testing import assert_allclose
from staged import as_bytes

import jaxflopt as jf
from jaxflopt._problem.chosen_rows import at_rows
from jaxflopt._problem.function import Function

COUNT = 6000
T = np.linspace(-1, 1, COUNT)
RANDOM = np.random.default_rng(0)
TABLE = RANDOM.normal(size=(40, 3))


def residuals(x, matrix, target):
    return matrix @ x - target


def cubic(x, t, scale=1.0):
    return x[0] + x[1] * t + x[2] * t**2 - scale * t**3


@pytest.mark.parametrize(
    ("function", "saves"),
    [
        (lambda x: TABLE @ x - 1, True),
        (lambda x: x @ TABLE.T, True),
        (lambda x: jnp.linalg.norm(x - TABLE, axis=1), True),
        (lambda x: jnp.where(TABLE[:, 0] > 0, x[0], x[1]) * jnp.linspace(0, 1, 40), True),
        (lambda x: jnp.einsum("ij,ij,j->i", TABLE, jnp.cos(x * TABLE), x), True),
        (lambda x: jax.vmap(lambda row: jnp.abs(jnp.stack([1j, x[0]]) @ row[1:]))(TABLE), True),
        (lambda x: jnp.concatenate([TABLE[:25] @ x, -jnp.exp(TABLE[25:] @ x)]), True),
        (lambda x: jnp.diff(TABLE @ x), True),
        (lambda x: (x * TABLE).T.max(axis=0)[:, None, None].ravel(), True),
        (lambda x: (TABLE @ x) / jnp.sum(TABLE @ x), False),
        (lambda x: jnp.cumsum(TABLE @ x), False),
        (lambda x: (TABLE @ x)[::2], False),
        (lambda x: (TABLE * x).ravel(), False),
        (lambda x: jnp.sinc(TABLE @ x), False),
    ],
)
def test_chosen_errors_and_their_slopes_are_those_of_the_whole(function, saves):
    x, rows = jnp.array([0.3, -0.2, 0.7]), np.array([19, 0, 7, 7], np.int32)
    whole = Function.trace(lambda x, *_: function(x), x, [], [])
    rows[0] = whole.size - 1
    part = whole.restricted(rows)
    found, expected = (jax.jit(Function.linearise)(each, x) for each in (part, whole))
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other[rows], rtol=1e-13)
    assert (part.work < 20) == saves


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_a_linear_fit_within_constraints(jit):
    matrix, target = RANDOM.normal(size=(COUNT, 5)), RANDOM.normal(size=COUNT)
    keywords = {"absolute": True, "bounds": (-0.01, 1), "eq": lambda x, *_: jnp.sum(x) - 1}
    solution = jf.minimax(residuals, np.zeros(5), (matrix, target), jit=jit, **keywords)
    rows = np.pad(np.vstack([matrix, -matrix]), ((0, 0), (0, 1)), constant_values=-1)
    exact = scipy.optimize.linprog(
        np.eye(6)[5],
        rows,
        np.append(target, -target),
        [[1] * 5 + [0]],
        [1],
        [(-0.01, 1)] * 5 + [(0, None)],
    )
    assert solution.success and solution.history[-1].kept < COUNT / 10
    assert solution.value == pytest.approx(exact.fun, rel=1e-10)
    assert_allclose(solution.errors, residuals(solution.x, matrix, target), atol=1e-14)
    weights = -exact.ineqlin.marginals.reshape(2, -1).sum(axis=0)
    assert_allclose(solution.multipliers, weights, atol=1e-8)


def test_points_with_two_complex_errors_each():
    """The least circle round those of an ellipse is the one on its long axis."""
    errors = jf.sampled(lambda x, z: [x[0] + 1j * x[1] - z, x[0] + 1j * x[1] - z / 2], ellipse())
    solution = jf.minimax(errors, [5.0, 1.0], absolute=True)
    assert solution.success and solution.history[-1].kept < COUNT / 5
    assert solution.value == pytest.approx(2, rel=1e-9)
    assert_allclose(solution.multipliers[np.array([0, COUNT // 2]), 0], 0.5, atol=1e-3)


def ellipse():
    angles = 2 * np.pi * np.arange(COUNT) / COUNT
    return 2 * np.cos(angles) + 1j * np.sin(angles)


@pytest.mark.slow
def test_a_checkpoint_and_a_derivative(path):
    def solve(scale=1.0, **keywords):
        return jf.minimax(cubic, np.ones(3), (T, scale), absolute=True, **keywords)

    stopped = solve(max_evals=12, checkpoint=path)
    assert not stopped.success and stopped.value == np.abs(stopped.errors).max()
    resumed = solve(checkpoint=path)
    assert as_bytes(resumed) == as_bytes(solve(checkpoint=path.with_name("whole.npz")))
    assert resumed.success and resumed.value == pytest.approx(0.25, rel=1e-6)
    assert jax.grad(lambda scale: solve(scale).value)(1.0) == pytest.approx(0.25, rel=1e-6)


def test_one_nan_among_them_is_not_overlooked():
    solution = jf.minimax(cubic, np.ones(3), (np.where(T[4321] == T, np.nan, T),))
    assert solution.status == jf.Status.NONFINITE


@pytest.mark.slow
def test_many_starts():
    result = jf.multistart(cubic, RANDOM.normal(size=(3, 3)), (T,), absolute=True)
    assert result.solutions.success.all()
    assert_allclose(result.solutions.value, np.full(3, 0.25), rtol=1e-6)


def test_a_row_that_is_not_chosen_lends_no_nan_in_reverse_mode():
    t, rows = np.linspace(0, 1, 8), jnp.array([2, 7, 9])
    closed = jax.make_jaxpr(lambda x: jnp.concatenate([x[1] * t, jnp.sqrt(x[0] * t)]))(jnp.ones(2))
    slopes = jax.jacrev(lambda x: at_rows(closed.jaxpr, [*closed.consts, x], rows))(jnp.ones(2))
    np.testing.assert_allclose(slopes, [[0, t[2]], [0, 1], [t[1] ** 0.5 / 2, 0]])
