"""Seeded random problems. Each test traces once and solves many."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import chebyshev_by_lp, residuals
from numpy.testing import assert_allclose

import jaxflopt as jf
from jaxflopt._core import executor, quadratic
from jaxflopt.problems import LUKSAN_VLCEK


def fit(x, matrix, target, rows, limits):
    return matrix @ x - target


def room(x, matrix, target, rows, limits):
    return limits - rows @ x


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jf.LimitedMemory()], ids=["default", "limited"])
def test_constrained_fits_agree_with_a_linear_programme(method):
    rng = np.random.default_rng(1)
    for _ in range(30):
        matrix, target = rng.normal(size=(20, 5)), 3 * rng.normal(size=20)
        rows, limits = rng.normal(size=(4, 5)), rng.uniform(0, 0.5, 4)
        solution = jf.minimax(
            fit,
            rng.normal(size=5),
            (matrix, target, rows, limits),
            absolute=True,
            bounds=(-0.5, 0.5),
            ineq=room,
            method=method,
        )
        best = chebyshev_by_lp(matrix, target, (-0.5, 0.5), rows, limits)
        assert solution.success
        assert solution.value == pytest.approx(best, rel=1e-9 if method is None else 1e-6)
        assert solution.violation < 1e-8
        assert np.all(solution.multipliers >= 0)
        assert solution.multipliers.sum() == pytest.approx(1)


def distance(x, centre, rows, values):
    return jnp.sum((x - centre) ** 2)


def plane(x, centre, rows, values):
    return rows @ x - values


def test_projections_agree_with_the_closed_form_in_any_units():
    rng = np.random.default_rng(2)
    for _ in range(30):
        centre, rows = rng.normal(size=6), rng.normal(size=(4, 6))
        rows[3] = rows[0] + rows[1]  # redundant
        values = rows @ rng.normal(size=6)
        exact = centre - np.linalg.pinv(rows) @ (rows @ centre - values)
        units = 10.0 ** rng.integers(-9, 9, 4)
        args = (centre, rows * units[:, None], values * units)
        solution = jf.minimize(distance, np.zeros(6), args, eq=plane)
        assert solution.success
        assert_allclose(solution.x, exact, atol=1e-7)


@pytest.mark.slow
def test_least_squares_agrees_with_the_closed_form_and_large_p_with_minimax():
    rng = np.random.default_rng(3)
    for _ in range(10):
        matrix, target = rng.normal(size=(12, 4)), rng.normal(size=12)

        def solve(p, matrix=matrix, target=target):
            solution = jf.least_pth(residuals, np.zeros(4), (matrix, target), p=p, absolute=True)
            assert solution.success
            return solution

        assert_allclose(solve(2.0).x, np.linalg.lstsq(matrix, target)[0], atol=1e-7)
        assert 1 <= solve(1e6).value / chebyshev_by_lp(matrix, target) <= 12**1e-6
        assert solve(4.0, target=matrix @ np.ones(4)).value < 1e-10


@pytest.mark.slow
def test_the_order_of_variables_and_errors_does_not_matter():
    problem, rng = LUKSAN_VLCEK["Wong1"], np.random.default_rng(4)

    def errors(y, variables, rows):
        return problem.function(y[variables])[rows]

    for _ in range(20):
        variables, rows = rng.permutation(7), rng.permutation(5)
        solution = jf.minimax(errors, problem.x0[np.argsort(variables)], (variables, rows))
        assert solution.success
        assert solution.value == pytest.approx(problem.best, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jf.Flopt2()], ids=["default", "report"])
def test_nan_and_inf_at_one_point_in_twenty(method):
    problem = LUKSAN_VLCEK["RosenSuzuki"]

    def errors(x, seed, poison):
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint64)
        draw = (jnp.sum(bits * np.arange(1, 9, 2, dtype=np.uint64)) + seed) * np.uint64(2**61 - 1)
        draw = ((draw ^ (draw >> 29)) * np.uint64(0x2545F4914F6CDD1D) >> 32) % 20
        return problem.function(x) + jnp.where((draw == 0) & jnp.any(x != 0), poison, 0)

    successes = 0
    for seed in range(60):
        poison = np.float64([np.nan, np.inf, -np.inf][seed % 3])
        solution = jf.minimax(errors, problem.x0, (np.uint64(seed), poison), method=method)
        assert np.isfinite(solution.x).all()
        assert np.isfinite(solution.value)
        assert not solution.success or solution.value == pytest.approx(-44, rel=1e-5)
        successes += solution.success
    assert successes >= (58 if method is None else 30)


def stepped_programme(*args):
    """It starts from the favoured rows, which here are wrong, and often dependent."""
    with executor.stepped():
        return quadratic.solve(*args)


@pytest.mark.parametrize("solve", [jax.jit(quadratic.solve), stepped_programme])
def test_the_quadratic_programme_meets_its_optimality_conditions(solve):
    rng = np.random.default_rng(5)
    for _ in range(200):
        groups = []
        for count in (8, 6, 3):
            normals = rng.normal(size=(count, 4)) * 10 ** rng.uniform(-1, 2)
            offsets = -rng.uniform(0, 1, count) if count == 3 else rng.normal(size=count)
            normals[1], offsets[1] = normals[0], offsets[0]
            groups.append(
                quadratic.Rows(offsets, normals.T, np.zeros(count), rng.random(count) < 0.3)
            )
        price = np.float64(10 ** rng.uniform(-1, 2))
        answer = jax.tree.map(np.asarray, solve(*groups, price))
        gradient = answer.z
        for rows, y, level in zip(groups, answer.multipliers, [*answer[1:3], 0], strict=True):
            slack = level - rows.offsets - answer.z @ rows.normals
            assert slack.min() > -1e-8
            assert y @ np.abs(slack) < 1e-7
            gradient = gradient + rows.normals @ y
        assert_allclose(gradient, 0, atol=1e-8)
        assert answer.multipliers[0].sum() == pytest.approx(1)
        assert answer.multipliers[1].sum() <= price * (1 + 1e-9)
        assert answer.violation < 1e-9 or answer.multipliers[1].sum() == pytest.approx(price)


def test_a_programme_that_starts_from_its_answer_needs_no_pivot(monkeypatch):
    rng = np.random.default_rng(6)
    errors = quadratic.Rows(rng.random(200), rng.normal(size=(30, 200)), *np.zeros((2, 200), bool))
    none = jax.tree.map(lambda leaf: leaf[..., :0], errors)
    cold = stepped_programme(errors, none, none, np.float64(1))
    monkeypatch.setattr(quadratic, "_pivot", None)
    errors = errors._replace(favoured=cold.multipliers[0] > 0)
    assert_allclose(stepped_programme(errors, none, none, np.float64(1)).z, cold.z, atol=1e-12)


def test_a_dependent_row_costs_a_warm_start_nothing_else(monkeypatch):
    rng = np.random.default_rng(7)
    offsets, normals = 20 * rng.random(50), rng.normal(size=(30, 50))
    offsets[0] = 21
    errors = quadratic.Rows(offsets, normals, *np.zeros((2, 50), bool))
    none = jax.tree.map(lambda leaf: leaf[..., :0], errors)
    cold = stepped_programme(errors, none, none, np.float64(1))
    errors = errors._replace(favoured=cold.multipliers[0] > 0, tolerance=np.full(50, 1e-12))
    assert errors.favoured[0] and errors.favoured.sum() > 3
    repeated = jax.tree.map(lambda leaf: leaf[..., np.append(0, np.arange(50))], errors)
    monkeypatch.setattr(quadratic, "_pivot", None)
    assert_allclose(stepped_programme(repeated, none, none, np.float64(1)).z, cold.z, atol=1e-12)


def test_an_inexact_programme_forgoes_only_its_share_of_the_fall():
    rng, grid, is_spared = np.random.default_rng(8), np.linspace(0, np.pi, 300), False
    normals = np.cos(np.outer(np.arange(12), grid))
    for _ in range(20):
        offsets = 20 * np.abs(np.sin(rng.uniform(3, 9) * grid + rng.random()))
        errors = quadratic.Rows(offsets - offsets.max(), normals, *np.zeros((2, 300), bool))
        none = jax.tree.map(lambda leaf: leaf[..., :0], errors)
        answer = stepped_programme(errors, none, none, np.float64(1), 0.1)
        highest = np.max(errors.offsets + answer.z @ normals)
        assert highest <= 0.9 * answer.maximum + 1e-12 < 0
        assert_allclose(answer.z + normals @ answer.multipliers[0], 0, atol=1e-10)
        is_spared |= highest > 0.99 * answer.maximum
    assert is_spared
