"""Many responses share their compiled programs, and must still each give its own numbers."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import chebyshev_by_lp
from scipy.optimize import linprog
from scipy.stats import norm

import jaxflopt as jf

COUNT, SIZE = 24, 3
RANDOM = np.random.default_rng(0)
MATRIX, TARGETS = RANDOM.normal(size=(COUNT, SIZE)), RANDOM.normal(size=COUNT)


def with_own_row(k):
    row = MATRIX[k]
    return lambda x: row @ x


def with_own_numbers(k):
    a, b, c = MATRIX[k].tolist()
    return lambda x: a * x[0] + b * x[1] + c * x[2]


def with_own_index(k):
    return lambda x: (MATRIX @ x)[k]


def with_own_code(k):
    def response(x):
        value = MATRIX[k] @ x
        for _ in range(k % 9):
            value = 2 * value - value
        return value

    return response


def with_own_rule(k):
    """Which no trace shows."""

    @jax.custom_jvp
    def response(x):
        return jax.lax.stop_gradient(MATRIX[k] @ x)

    response.defjvp(lambda x, dx: (response(*x), MATRIX[k] @ dx[0]))
    return response


def fit(make):
    return [
        jf.Spec(make(k), upper=t, lower=t, weight=1, name=str(k)) for k, t in enumerate(TARGETS)
    ]


@contextlib.contextmanager
def compilations():
    found = []

    def note(event, duration, **_):
        found.extend([duration] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("make", [with_own_row, with_own_numbers, with_own_index, with_own_code])
def test_a_fit_and_its_prices_agree_with_a_linear_programme(make):
    walls = np.block([[MATRIX, -np.ones((COUNT, 1))], [-MATRIX, -np.ones((COUNT, 1))]])
    known = linprog(np.eye(SIZE + 1)[SIZE], walls, np.r_[TARGETS, -TARGETS], bounds=(None, None))
    with compilations() as programs:
        result = jf.design(fit(make), np.ones(SIZE))
        prices = [spec.price for spec in result.specs]
    assert len(programs) < 10
    assert result.success and result.value == pytest.approx(known.fun, rel=1e-9)
    assert [spec.response for spec in result.specs] == pytest.approx(MATRIX @ known.x[:SIZE])
    assert prices == pytest.approx(-known.ineqlin.marginals.reshape(2, -1).sum(axis=0), abs=1e-6)


@pytest.mark.slow
def test_a_rule_for_the_derivative_is_kept():
    result = jf.design(fit(with_own_rule), np.ones(SIZE))
    assert result.success and result.value == pytest.approx(chebyshev_by_lp(MATRIX, TARGETS))


def test_a_second_design_compiles_nothing_but_sees_changed_numbers():
    rows = MATRIX.copy()
    specs = fit(lambda k: lambda x: jnp.asarray(rows)[k] @ x)
    jf.design(specs, np.ones(SIZE))
    with compilations() as programs:
        jf.design(specs, np.full(SIZE, 2.0))
    assert not programs
    rows[:, 0] += 1
    assert jf.design(specs, np.ones(SIZE)).value == pytest.approx(chebyshev_by_lp(rows, TARGETS))


@pytest.mark.parametrize("kind", ["band", "at"])
def test_each_keeps_its_own_points_conditions_and_corners(kind):
    """Each is highest at w = k + 0.5, where it is k x under the greater condition."""

    def spec(k):
        where = {"band": (k, k + 1), "at": k + np.linspace(0, 1, 5)}
        response = lambda x, w, gain: gain * k * x * (1 - (w - k - 0.5) ** 2)  # noqa: E731
        return jf.Spec(response, upper=100, name=str(k), **{kind: where[kind]})

    conditions = {"low": 0.5, "high": 1.0}
    result = jf.check_design([*map(spec, range(1, 6))], 2.0, conditions=conditions, tolerances=0.1)
    assert [spec.response for spec in result.specs] == pytest.approx(2.2 * np.arange(1, 6))
    assert [spec.w for spec in result.specs] == pytest.approx(np.arange(1, 6) + 0.5)


@pytest.mark.slow
def test_a_yield_counts_each_response():
    specs = [jf.Spec(lambda x, k=k: x[k] * (k + 1), upper=1.01 * (k + 1)) for k in range(SIZE)]
    tolerances = jf.Tolerance(0.03, distribution="normal")
    found = jf.estimate_yield(specs, np.ones(SIZE), tolerances=tolerances, samples=40_000)
    assert found.value == pytest.approx(norm.cdf(1) ** SIZE, abs=0.01)
