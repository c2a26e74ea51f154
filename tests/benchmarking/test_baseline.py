"""The NumPy baseline reproduces the figures of the FLOPT2 report."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import check
from benchmarks.baseline import cycles as baseline
from benchmarks.baseline import examples as baseline_examples
from benchmarks.baseline.cycles import Settings
from benchmarks.baseline.examples import BASELINE_EXAMPLES
from benchmarks.baseline.fletcher import Factors
from jaxflopt.problems import EXAMPLES, LUKSAN_VLCEK

REPORTED_EVALUATIONS = {
    "rosenbrock": 47,
    "beale": 40,
    "three-functions": 46,
    "rosen-suzuki": 76,
    "transformer": 72,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_evaluations_are_within_a_tenth_of_the_report(name):
    assert BASELINE_EXAMPLES[name]().evaluations <= 1.1 * REPORTED_EVALUATIONS[name]


def test_rosenbrock():
    result = BASELINE_EXAMPLES["rosenbrock"]()
    assert_allclose(result.x, [1, 1], atol=1e-9)
    assert result.value < 1e-20


def test_beale():
    result = BASELINE_EXAMPLES["beale"]()
    assert_allclose(result.x, [4 / 3, 7 / 9, 4 / 9], rtol=0, atol=1e-7)
    assert result.value == pytest.approx(1 / 9, abs=1e-9)
    assert result.cycles[4].objective == pytest.approx(0.11112350, abs=1e-8)


def test_three_functions():
    result = BASELINE_EXAMPLES["three-functions"]()
    first = result.cycles[0]
    shares = baseline.multipliers(baseline_examples.three_functions(first.minimiser)[0], first.p)
    assert first.evaluations <= 14
    assert first.objective == pytest.approx(2.4033042, abs=1e-7)
    assert_allclose(first.minimiser, [1.2008090, 0.82623537], rtol=1e-7)
    assert_allclose(shares, [0.39724138, 0.49556128, 0.10719733], atol=1e-7)
    assert_allclose(result.cycles[2].estimate, [1.1370098, 0.90117757], rtol=1e-7)
    assert [cycle.kept for cycle in result.cycles] == [3, 3, 3, 2, 2]
    assert_allclose(result.x, [1.1390346, 0.8995623], rtol=1e-7)


def test_rosen_suzuki():
    result = BASELINE_EXAMPLES["rosen-suzuki"]()
    assert_allclose(result.x, [0, 1, 2, -1], rtol=0, atol=1e-6)
    assert result.value == pytest.approx(-43.999997, abs=1e-6)
    assert result.cycles[-1].kept == 3


def test_transformer():
    result = BASELINE_EXAMPLES["transformer"]()
    assert [cycle.kept for cycle in result.cycles] == [11, 8, 4, 4]
    assert result.cycles[0].evaluations <= 29
    assert result.cycles[-1].objective == pytest.approx(0.19744011, abs=1e-8)
    assert_allclose(result.x, [1, 1.6347073, 1, 3.1622777, 1, 6.1173032], rtol=1e-7)
    assert result.value == pytest.approx(0.19729074, abs=1e-8)
    assert sum(cycle.kept * cycle.evaluations for cycle in result.cycles) <= 1.1 * 557


@pytest.mark.parametrize(
    ("function", "name", "part"),
    [
        (baseline_examples.rosenbrock, "rosenbrock", "function"),
        (baseline_examples.beale, "beale", "function"),
        (baseline_examples.beale_constraints, "beale", "ineq"),
        (baseline_examples.three_functions, "three-functions", "function"),
        (baseline_examples.rosen_suzuki, "rosen-suzuki", "function"),
        (baseline_examples.rosen_suzuki_constraints, "rosen-suzuki", "ineq"),
        (baseline_examples.transformer, "transformer", "function"),
    ],
)
def test_values_match_the_package_and_gradients_match_differences(function, name, part):
    problem = EXAMPLES[name]
    x = problem.x0 + np.random.default_rng(0).uniform(-0.2, 0.2, problem.x0.size)
    values, jacobian = function(x)
    steps = 1e-6 * np.eye(x.size)
    differences = [(function(x + step)[0] - function(x - step)[0]) / 2e-6 for step in steps]
    assert_allclose(values, getattr(problem, part)(x), rtol=1e-12)
    assert_allclose(jacobian, np.transpose(differences), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", ["WF", "Bard", "Filter", "Wong2"])
def test_readmission_solves_what_dropping_for_good_does_not(name):
    problem = LUKSAN_VLCEK[name]
    both = jax.jit(lambda x: (problem.function(x), jax.jacfwd(problem.function)(x)))
    result = baseline.minimax(
        lambda x: jax.device_get(both(x)), problem.x0, Settings(eta=5e-4), absolute=problem.absolute
    )
    assert check.solved(problem, result.x)
    assert result.value == pytest.approx(check.value(problem, result.x), abs=1e-12)


def test_an_equality_is_two_inequalities():
    result = baseline.bandler_charalambous(
        lambda x: (x @ x, 2 * x), [3, 0], eq=lambda x: (np.array([x.sum() - 1]), np.ones((1, 2)))
    )
    assert_allclose(result.x, [0.5, 0.5], atol=1e-6)


def test_rank_one_changes_follow_the_matrix_and_stay_positive_definite():
    matrix, vector = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.array([1.0, -1, 0.5])
    factors = Factors.of(matrix)
    factors.add(-0.3, vector)
    assert_allclose((matrix - 0.3 * np.outer(vector, vector)) @ factors.solve(vector), vector)
    factors.add(-100, vector)
    assert (factors.pivots > 0).all()


def test_a_supplied_hessian_is_used_unless_indefinite():
    hessian = np.array([[3.0, 1], [1, 2]])
    settings = Settings(hessian=hessian)

    def quadratic(x):
        return x @ hessian @ x / 2, hessian @ x

    assert baseline.minimize(quadratic, [1, 2], settings).evaluations <= 3
    with pytest.raises(np.linalg.LinAlgError):
        baseline.minimize(quadratic, [1, 2], replace(settings, hessian=-hessian))
