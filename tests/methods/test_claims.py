"""``success`` on functions with nulls, exact fits, and variables that run off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import slow
from numpy.testing import assert_allclose

import jaxflopt as jf


def decibels(x, numpy=jnp):
    return 20 * numpy.log10(abs(numpy.sin(numpy.pi * x)))


@pytest.mark.parametrize("x0", [1.0, 1 + 1e-11, 2.0])
@pytest.mark.parametrize(
    "keywords", [{}, slow({"jit": True}), slow({"method": jf.LimitedMemory()})], ids=str
)
def test_a_null_at_the_start(x0, keywords):
    solution = jf.minimax(lambda x: [(x - 3) ** 2 + 1, decibels(x)], x0, **keywords)
    assert solution.success and solution.value == pytest.approx(1)


def test_a_null_in_a_constraint():
    solution = jf.minimize(lambda x: (x - 3.3) ** 2 + 1, 1.0, ineq=lambda x: 1 - decibels(x))
    assert solution.success and solution.value == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 12])
def test_a_circle_through_its_points(count):
    angles = np.linspace(0.3, 5.5, count)
    points = np.column_stack([1 + 2 * np.cos(angles), -1 + 2 * np.sin(angles)])
    solution = jf.minimize(
        lambda x: jnp.sum((x["feet"] - points) ** 2),
        {"centre": np.zeros(2), "radius": 1.0, "feet": points},
        eq=lambda x: jnp.sum((x["feet"] - x["centre"]) ** 2, axis=1) - x["radius"] ** 2,
    )
    assert solution.success and solution.value < 1e-16
    assert_allclose(solution.x["centre"], [1, -1], atol=1e-7)


@pytest.mark.slow
def test_variables_that_run_off_together():
    angles = np.linspace(0.3, 5.5, 5)
    points = np.column_stack([1 + 2 * np.cos(angles), -1 + np.sin(angles)])

    def on_conic(parts):
        x, y = parts["feet"].T
        return jnp.stack([x * x, 2 * x * y, y * y, -2 * x, -2 * y], axis=1) @ parts["h"] - 1

    start = {"h": np.array([1.0, 0, 1, 0, 0]), "feet": points}
    solution = jf.minimize(lambda x: jnp.sum((x["feet"] - points) ** 2), start, eq=on_conic)
    assert solution.value < 1e-12 if solution.success else "ran off" in solution.message


@pytest.mark.parametrize("x0", [[1.0, 1.0], [3.0, 0.5]])
def test_unbounded_along_a_hyperbola(x0):
    solution = jf.minimize(lambda x: -x[0], x0, eq=lambda x: x[0] * x[1] - 1)
    assert solution.status == jf.Status.UNBOUNDED and "x[0]" in solution.message


@pytest.mark.slow
def test_a_shard_map_among_thousands_of_errors():
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    sharded = jax.shard_map(
        lambda x, t: x[0] + x[1] * t - t**2,
        mesh=mesh,
        in_specs=(jax.P(), jax.P("rows")),
        out_specs=jax.P("rows"),
    )
    solution = jf.minimax(lambda x: sharded(x, np.linspace(0, 1, 6000)), [0.0, 0.0], absolute=True)
    assert solution.success and solution.value == pytest.approx(1 / 8)
