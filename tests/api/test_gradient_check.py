import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflopt as jf
from jaxflopt.problems import LUKSAN_VLCEK

_CASES = {
    "plain": (lambda x: jnp.sin(x) * x[::-1], [0.3, 2.0]),
    "zero": (lambda x: jnp.array([x[0], 1 + x[0], (1 + x[1]) - 1, x[0] ** 2, x[1] ** 3]), [0, 0]),
    "nearly zero": (lambda x: jnp.exp(x), [1e-17, -1e-13]),
    "stationary": (lambda x: jnp.sin(x) + x[1], [np.pi / 2, 1.0]),
    "farads": (lambda x: jnp.array([jnp.tanh(1e12 * x[0]), 1e-9 / x[1]]), [1e-12, 3e-9]),
    "zero farads": (lambda x: jnp.tanh(1e12 * x + 0.5), [0.0]),
    "hertz": (lambda x: 1e-20 * jnp.sin(x / 1e9), [2e9]),
    "offset": (lambda x: 1e8 + jnp.sin(x), [1.0]),
    "cancelling": (lambda x: (1e6 + x**2) - 1e6 - 1, [1.0]),
    "complex": (lambda x: jnp.exp(1j * x[0]) * x, [0.5, 2.0]),
    "float32": (lambda x: jnp.exp(x) * x[0] + 3, np.array([0.7, 0.0], np.float32)),
    "float32 inside": (lambda x: jnp.exp(x.astype(np.float32)).astype(float), [0.7, 1.3]),
    "kinks": (lambda x: jnp.array([jnp.abs(x[0]), jnp.maximum(x[1], 0), x[1]]), [0, -1e-3]),
    "edge": (lambda x: x**1.5 + x, [0.0]),
}


def scaled(function, factor):
    """``function``, with a reverse rule that is off by ``factor``."""
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(
        lambda x: (function(x), x), lambda x, g: (factor * jax.vjp(function, x)[1](g)[0],)
    )
    return wrapped


@pytest.mark.slow
@pytest.mark.parametrize("name", _CASES)
def test_right_derivatives_pass_and_wrong_ones_fail(name):
    function, x = _CASES[name]
    check = jf.check_gradients(function, x)
    assert check.ok and check, check
    assert not jf.check_gradients(scaled(function, 1.3), x).ok
    assert not jf.check_gradients(scaled(function, 0.0), x).ok


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_false_alarm_in_the_collection(dtype):
    for problem in list(LUKSAN_VLCEK.values())[::3]:
        assert jf.check_gradients(problem.function, problem.x0.astype(dtype)), problem.name


def test_the_table_names_the_wrong_derivative():
    def errors(x, k):
        return {"gain": x["a"] * k, "loss": jax.lax.stop_gradient(x["b"][1]) + x["b"][0]}

    check = jf.check_gradients(errors, {"a": 1, "b": [2, 3]}, (3,))
    assert not check and check.percent.shape == (2, 3)
    (wrong,) = (line.split() for line in str(check).splitlines() if "WRONG" in line)
    assert wrong[:3] == ["x['b'][1]", "e['loss']", "0"]
    assert check.rows[2].numerical == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("slope", [2, 3])
def test_a_reverse_rule_round_an_outside_simulator(slope):
    def outside(function, x, *rest):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, *rest)

    simulate = jax.custom_vjp(lambda x: outside(np.square, x))
    simulate.defvjp(
        lambda x: (simulate(x), x), lambda x, g: (outside(lambda x, g: slope * x * g, x, g),)
    )
    assert jf.check_gradients(simulate, [1.0, -2.0]).ok == (slope == 2)


def test_a_function_with_forward_derivatives_only():
    def doubled(x):
        return jax.lax.while_loop(lambda y: y < 10, lambda y: 2 * y, x)

    assert jf.check_gradients(doubled, 1.0).analytic.tolist() == [[16]]


def test_tol_and_values_that_are_not_finite():
    slightly = scaled(jnp.sin, 1.01)
    assert jf.check_gradients(slightly, 1.0) and not jf.check_gradients(slightly, 1.0, tol=1e-3)
    assert not jf.check_gradients(jnp.sqrt, 0.0)
    assert not jf.check_gradients(jnp.log, -1.0)
    with pytest.raises(ValueError, match="finite"):
        jf.check_gradients(jnp.sin, np.nan)
