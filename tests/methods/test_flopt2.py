"""The report's methods: its printed figures, and the NumPy baseline as an independent check."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import THREE_FUNCTIONS_VALUE, allowance, status, three_functions
from numpy.testing import assert_allclose

import jaxflopt as jf
from benchmarks.baseline.examples import BASELINE_EXAMPLES
from benchmarks.solving import solve
from jaxflopt.problems import EXAMPLES, LUKSAN_VLCEK
from jaxflopt.problems._settings import EXAMPLE_METHODS
from jaxflopt.problems.transformer import FREQUENCIES, reflection


@functools.cache
def example(name):
    return solve(EXAMPLES[name], method=EXAMPLE_METHODS[name])


@pytest.mark.parametrize(
    ("name", "reported"), list(zip(EXAMPLES, [47, 40, 46, 76, 72], strict=True))
)
def test_each_example_succeeds_in_the_reported_evaluations(name, reported):
    solution = example(name)
    assert solution.success
    assert solution.history.evaluations.sum() <= 1.1 * reported


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_cycle_agrees_with_the_baseline(name):
    for ours, theirs in zip(example(name).history, BASELINE_EXAMPLES[name]().cycles, strict=True):
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-9, abs=1e-20)
        assert_allclose(ours.estimate, theirs.estimate, atol=1e-6)


def test_rosenbrock():
    solution = example("rosenbrock")
    assert_allclose(solution.x, 1, atol=1e-10)
    assert solution.value < 1e-20


def test_beale():
    solution = example("beale")
    assert solution.history.objective[4] == pytest.approx(0.11112350, abs=1e-8)
    assert_allclose(solution.x, [4 / 3, 7 / 9, 4 / 9], atol=1e-7, rtol=0)
    assert solution.value == pytest.approx(1 / 9, abs=1e-8)
    assert_allclose(solution.ineq_multipliers, [0, 0, 0, 2 / 9], atol=1e-6)


def test_three_functions():
    solution = example("three-functions")
    first = solution.history[0]
    assert first.evaluations == 13
    assert first.objective == pytest.approx(2.4033042, abs=1e-7)
    assert_allclose(first.minimiser, [1.2008090, 0.82623537], atol=1e-7, rtol=0)
    errors = three_functions(first.minimiser)
    shares = jax.grad(jf.least_pth_objective)(errors, 4) * errors / first.objective
    assert_allclose(shares, [0.39724138, 0.49556128, 0.10719733], atol=1e-7, rtol=0)
    assert_allclose(solution.history.estimate[2], [1.1370098, 0.90117757], atol=1e-7, rtol=0)
    assert solution.history.kept.tolist() == [3, 3, 3, 2, 2]
    assert_allclose(solution.x, [1.1390346, 0.8995623], atol=1e-7, rtol=0)


def test_rosen_suzuki():
    solution = example("rosen-suzuki")
    assert_allclose(solution.x, [0, 1, 2, -1], atol=1e-6, rtol=0)
    assert solution.value + 10 * solution.violation == pytest.approx(-43.999997, abs=1e-6)
    assert solution.history.kept[-1] == 3
    assert_allclose(solution.ineq_multipliers, [1, 0, 2], atol=1e-5)


def test_transformer():
    solution = example("transformer")
    history = solution.history
    assert history.kept.tolist() == [11, 8, 4, 4]
    assert history.evaluations[0] == 27
    assert history.objective[-1] == pytest.approx(0.19744011, abs=1e-8)
    assert_allclose(solution.x, [1, 1.6347073, 1, 3.1622777, 1, 6.1173032], atol=1e-7, rtol=0)
    assert solution.value == pytest.approx(0.19729074, abs=1e-8)
    assert history.evaluations @ history.kept <= 1.1 * 557


@pytest.mark.slow
def test_sampled_points_that_are_dropped_are_not_evaluated():
    analysed = []

    def at(x, w):
        jax.debug.callback(analysed.append, w)
        return reflection(x, w)

    counts = []
    for eta in (0.0, 5e-4):
        analysed.clear()
        method = jf.Flopt2(8, 6, 4, eta=eta)
        solution = jf.minimax(
            jf.sampled(at, FREQUENCIES), EXAMPLES["transformer"].x0, method=method
        )
        expected = reflection(solution.x, FREQUENCIES)  # at its null, terms of size 1 cancel
        assert_allclose(solution.errors, expected, rtol=1e-12, atol=np.finfo(float).eps)
        assert solution.success
        counts.append(len(analysed))
    assert counts[1] <= 0.85 * counts[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["WF", "Bard", "Filter", "Wong2", "Wong3", "Osborne2"])
def test_dropped_functions_come_back(name):
    """Without re-admission, each of these ends at a wrong answer. The benchmark has all 25."""
    problem = LUKSAN_VLCEK[name]
    for eta in (0.0, 5e-4):
        solution = solve(problem, method=jf.Flopt2(eta=eta))
        assert solution.value - problem.best <= allowance(problem.best, 1e-6)


@pytest.mark.slow
def test_p_sequences_run_side_by_side():
    def value(p0, factor):
        solution = jf.minimax(three_functions, [2.0, 2.0], method=jf.Flopt2(p0, factor))
        return solution.value, solution.history.p[1], solution.success

    p0, factor = jnp.array([2.0, 8.0, 0.5]), jnp.array([4.0, 3.0, 4.0])
    values, second, success = jax.vmap(value)(p0, factor)
    assert_allclose(values[:2], THREE_FUNCTIONS_VALUE, rtol=1e-7)
    assert second[:2].tolist() == [8, 24]
    assert success.tolist() == [True, True, False]


def test_too_few_cycles_are_no_success():
    solution = jf.minimax(three_functions, [2.0, 2.0], method=jf.Flopt2(cycles=2, order=0))
    assert status(solution) == jf.Status.STALLED
    assert "more cycles" in solution.message


def test_one_variable_with_many_functions_an_equality_and_bounds():
    t = np.linspace(0, 1, 400)
    solution = jf.minimax(
        lambda x: x - t,
        3.0,
        absolute=True,
        eq=lambda x: x**2 - 0.49,
        bounds=(0, 5),
        method=jf.Flopt2(),
    )
    assert solution.success
    assert solution.x == pytest.approx(0.7, abs=1e-6)


def test_a_weak_alpha_is_no_success():
    def run(alpha):
        method = jf.Flopt2(alpha=alpha)
        return jf.minimize(lambda x: 50 * x**2, 0.0, ineq=lambda x: x - 1, method=method)

    weak, strong = run(10.0), run(300.0)
    assert not weak.success
    assert "alpha" in weak.message
    assert strong.success
    assert strong.x == pytest.approx(1, abs=1e-6)


def test_a_supplied_hessian_gives_newtons_step():
    hessian = np.array([[200.0, 3.0], [3.0, 0.1]])
    method = jf.Flopt2(hessian=hessian, estimate=-1e3)
    solution = jf.minimize(lambda x: x @ hessian @ x / 2, [1.0, 1.0], method=method)
    assert solution.history.evaluations[0] <= 4
    assert_allclose(solution.x, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("errors", "p", "expected"),
    [
        ([3.0, 4.0, -9.0, 0.0], 2, 5),
        ([-3.0, -4.0], 2, -2.4),
        ([0.0, -1.0], 2, -1e-10),
        ([1e200, 1e200, 1e-200], 1e6, 1e200 * 2**1e-6),
        ([-1e-200, -1e200], 1e6, -1e-200),
    ],
)
def test_the_objective_and_its_gradient(errors, p, expected):
    value, gradient = jax.value_and_grad(jf.least_pth_objective)(jnp.array(errors), p)
    assert value == pytest.approx(expected, rel=1e-12, abs=0)
    assert np.all(gradient >= 0)
    assert gradient @ jnp.array(errors) == pytest.approx(expected, rel=1e-9, abs=2e-10)
