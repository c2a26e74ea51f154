"""Simulators with sentinel values, failures, quantisation and noise."""

import zlib

import numpy as np
import pytest
from boxes import CB2_BEST, Logged, cb2, printed
from scipy.optimize import minimize, rosen

import jaxflopt as jf
from benchmarks import rough


def solved(function, x0, **keywords):
    """No point that was simulated may beat the answer."""
    box = Logged(function)
    solution = jf.minimax(jf.external(box), x0, **keywords)
    assert solution.value <= np.nanmin([np.max(function(x)) for x in box.points])
    return solution


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "x0", "least"),
    [
        (lambda x: 1e10 if x[1] < 0.1 else 1 + rosen(x), [-1.0, 0.5], 2.68488),
        (lambda x: 1e10 if sum(x) > 1 else (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [-3.0, 1.0], 2),
    ],
)
def test_a_hidden_constraint_is_followed_to_its_lowest_point_and_named(function, x0, least):
    solution = solved(function, x0)
    assert solution.status == jf.Status.STALLED and "edge" in solution.message
    assert solution.value == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("crash", [200.0, 1e10])
def test_a_sentinel_value_beside_the_way(crash):
    solution = solved(
        lambda x: cb2(x) * 0 + crash if x[0] > 2.1 or x[1] < 0.85 else cb2(x), [2.0, 2.0]
    )
    assert solution.success and solution.value == pytest.approx(CB2_BEST, rel=1e-7)


def test_a_start_that_has_crashed():
    solution = solved(
        lambda x: np.full(3, 1e10) if x[0] < 2.1 < 2 * x[1] - 1 else cb2(x), [2.0, 2.0]
    )
    assert solution.success and solution.value == pytest.approx(CB2_BEST, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_three_runs_in_ten_fail(seed):
    solution = solved(lambda x: np.nan if zlib.crc32(x, seed) % 10 < 3 else 1 + rosen(x), [-1.2, 1])
    assert solution.success and solution.value == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [1, 4])
def test_a_rounded_input(decimals):
    def function(x):
        return (round(x[0], decimals) - 3) ** 2 + (x[1] - 1) ** 2

    solution, result = (
        solved(function, [1.0, 3.0]),
        minimize(function, [1, 3], method=jf.scipy_method),
    )
    assert solution.success and solution.value < 1e-12 and result.success and result.fun < 1e-12


@pytest.mark.slow
def test_another_method_claims_nothing_of_a_rounded_input():
    def solution(decimals):
        def function(x):
            return (round(x[0], decimals) - 3) ** 2 + (x[1] - 1) ** 2 + 1

        return solved(function, [1.0, 3.0], method=jf.Flopt2())

    exact, rounded = solution(300), solution(0)
    assert exact.success and exact.value == pytest.approx(1)
    assert rounded.x[1] == pytest.approx(1, abs=1e-3) and rounded.value < 2.001
    assert not rounded.success or rounded.value == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["minimize", pytest.param("scipy", marks=pytest.mark.slow)])
def test_a_value_that_must_rise_costs_the_same_in_any_unit(method):
    def calls(unit, start):
        box, ineq = Logged(lambda x: x @ x / unit), lambda x: x[0] + x[1] - 200
        if method == "scipy":
            limit = {"type": "ineq", "fun": ineq}
            found = minimize(box, [start, 0.1], method=jf.scipy_method, constraints=limit)
        else:
            found = jf.minimize(jf.external(box), np.array([start, 0.1]), ineq=ineq)
        assert found.success and np.asarray(found.x) == pytest.approx([100, 100], rel=1e-4)
        return len(box.points)

    for start in (0.1, 0.11, 0.13):
        counts = [calls(2.0**power, start) for power in (0, 10, -20)]
        assert max(counts) <= 1.1 * min(counts) and max(counts) < 70


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_sentinel_value_is_told_in_any_unit_and_after_an_addition(unit):
    simulate = jf.external(lambda x: np.full(3, 1e10) if x[0] > 2.1 or x[1] < 0.85 else cb2(x))
    solution = jf.minimax(lambda x: unit * (simulate(x) + 1e-9 * x[0]), [2.0, 2.0])
    assert solution.success and solution.value == pytest.approx(unit * CB2_BEST, rel=1e-7)
    assert simulate.calls < 80


@pytest.mark.slow
@pytest.mark.parametrize("x0", [0.3, 1.0, 2.0])
def test_the_mean_of_random_draws(x0):
    successes = 0
    for random in map(np.random.default_rng, range(5)):
        simulate = jf.external(lambda x, r=random: r.binomial(1024, (1 + np.cos(x)) / 2) / 512 - 1)
        solution = jf.minimize(simulate, x0)
        assert not solution.success or np.cos(solution.x) + 1 <= solution.accuracy < 0.5
        successes += solution.success
    assert successes >= 4


def test_an_optimum_far_from_the_origin():
    result = minimize(lambda x: np.hypot(1, x[0] - 1e5), [1e5 + 2], method=jf.scipy_method)
    assert result.success and result.fun == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [4, 9, 30])
@pytest.mark.parametrize("method", [None, jf.Flopt2()])
def test_a_spent_budget_returns_the_best_point_simulated(budget, method):
    assert not solved(
        lambda x: printed(cb2(x) ** 3, 9), [2.0, 3.0], max_evals=budget, method=method
    ).success


@pytest.mark.parametrize("failed", [np.nan, [np.nan], np.inf])
def test_one_bare_number_for_a_failed_run(failed):
    solution = jf.minimax(jf.external(lambda x: failed if x[0] > 2.05 else cb2(x)), [2.0, 2.0])
    assert solution.success and solution.value == pytest.approx(CB2_BEST, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", rough.MIXES[::3], ids="+".join)
def test_a_sample_of_rough_problems(kinds):
    verdict = rough.attempt(kinds, rough.MIXES.index(kinds) // 3)
    assert not verdict.false_success and not verdict.beaten
    assert verdict.solved or len(kinds) > 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_nulls_far_from_the_origin_in_jax(seed):
    assert rough.attempt_in_jax(("nulls", "far optimum"), seed).solved


def test_a_start_at_an_exact_fit_sees_no_sentinel_values():
    solution = solved(lambda x: np.sum((x - 1) ** 2), [1 + 1e-12, 1 + 1e-12])
    assert solution.success
