"""Healthy solves work under JAX's modes for debugging and strictness, and under its kernel."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import THREE_FUNCTIONS_VALUE, slow, three_functions
from numpy.testing import assert_allclose
from staged import STARTS, X0

import jaxflopt as jf
from jaxflopt._solve import call, kernel

SETTINGS = {
    "disable_jit": jax.disable_jit,
    "debug_nans": functools.partial(jax.debug_nans, True),
    "rank promotion": functools.partial(jax.numpy_rank_promotion, "raise"),
    "dtype promotion": functools.partial(jax.numpy_dtype_promotion, "strict"),
    "checking_leaks": jax.checking_leaks,
}


def room(x):
    return 4 - x @ x


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("method", [None, slow(jf.Flopt2())], ids=["default", "report"])
def test_a_solve(setting, method):
    with SETTINGS[setting]():
        solution = jf.minimax(three_functions, X0, ineq=room, bounds=(0, 5), method=method)
    assert solution.success and solution.value == pytest.approx(THREE_FUNCTIONS_VALUE)


@pytest.mark.slow
def test_the_compiled_loop_and_its_derivative_under_them_all():
    def optimum(a):
        return jf.minimax(lambda x: [(x - a) ** 2, (x + 1) ** 2], 0.0, ineq=lambda x: 9 - x).x

    with SETTINGS["debug_nans"](), SETTINGS["rank promotion"](), SETTINGS["dtype promotion"]():
        with jax.checking_leaks():
            assert jax.grad(optimum)(2.0) == pytest.approx(0.5)
        with jax.disable_jit():
            result = jf.multistart(three_functions, STARTS)
    assert result.best.value == pytest.approx(THREE_FUNCTIONS_VALUE)


def test_a_design_under_them_all():
    spec = jf.Spec(lambda x, w: x[0] + x[1] * w - w**2, (0, 1), upper=0.2, lower=-0.2)
    with SETTINGS["debug_nans"](), SETTINGS["rank promotion"](), SETTINGS["dtype promotion"]():
        assert jf.design(spec, [0.0, 0.0]).value == pytest.approx(-0.075)


def test_the_users_own_code_stays_strict():
    def errors(x):
        return x + jnp.ones((3, 2))

    jf.minimax(errors, X0, max_evals=2)
    with SETTINGS["rank promotion"](), pytest.raises(ValueError, match="rank_promotion"):
        jf.minimax(errors, X0)


def test_debug_nans_stops_at_the_users_own_nan():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jf.minimax(lambda x: [-jnp.log(x), x - 1], -5.0)


def test_disable_jit_shows_plain_arrays():
    seen = []

    def errors(x):
        seen.append(x)
        return three_functions(x)

    with jax.disable_jit():
        solution = jf.minimax(errors, X0)
    plain = [x for x in seen if not isinstance(x, jax.core.Tracer)]
    assert len(plain) == len(seen) - 1 > 5 and np.array_equal(plain[0], X0)
    assert any(np.array_equal(x, solution.x) for x in plain)


def test_disable_jit_allows_a_conditional_breakpoint():
    stops = []

    def errors(x):
        if x[0] < 1.5:
            stops.append(None)
        return three_functions(x)

    with jax.disable_jit():
        assert jf.minimax(errors, X0).value == pytest.approx(THREE_FUNCTIONS_VALUE)
    assert stops


@pytest.mark.slow
def test_under_the_users_shard_map():
    program = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import jaxflopt as jf
from jax.sharding import Mesh, PartitionSpec as P
def solve(a):
    def one(a):
        return jf.minimax(lambda x: [(x - a) ** 2, (x + 1) ** 2], 0.0, ineq=lambda x: 1.75 - x).x
    return jax.vmap(one)(a)
sharded = jax.shard_map(solve, mesh=Mesh(jax.devices(), ("a",)), in_specs=P("a"), out_specs=P("a"))
np.testing.assert_allclose(jax.jit(sharded)(np.arange(2.0, 6.0)), [0.5, 1, 1.5, 1.75])
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_the_threads_of_a_multi_start_see_the_callers_settings():
    seen = []

    def errors(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return three_functions(x)

    call._warn_of_float32.cache_clear()
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        with pytest.warns(UserWarning, match="64-bit"):
            result = jf.multistart(errors, STARTS, jit=True)
        assert result.solutions.x.dtype == np.float32 and result.solutions.success.all()
    assert seen == ["highest"]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize("jit", [False, True])
def test_a_derivative_rule_may_close_over_an_argument(rule, jit):
    def fun(x, a):
        def plain(x):
            return (x - a) ** 2

        if rule == "jvp":
            square = jax.custom_jvp(plain)
            square.defjvp(lambda xs, dxs: (square(*xs), 2 * (xs[0] - a) * dxs[0]))
        else:
            square = jax.custom_vjp(plain)
            square.defvjp(lambda x: (plain(x), x), lambda x, g: (2 * (x - a) * g,))
        return square(x)

    method = jf.Flopt2() if jit else None
    for a in (3.0, 4.0):
        assert jf.minimize(fun, 0.0, (a,), jit=jit, method=method).x == pytest.approx(a)


@pytest.mark.slow
@pytest.mark.parametrize("count", [4095, 4096])
def test_a_long_inner_product(count):
    t = np.linspace(0, 1, count)

    def fun(x):
        r = jnp.exp(x * t) - 1 - t
        return r @ r

    solution = jf.minimize(fun, 0.5, jit=True)
    assert solution.success and abs(jax.grad(fun)(solution.x)) < 1e-5


@pytest.mark.slow
def test_a_kernel_that_xla_refuses_is_done_without(monkeypatch):
    def refuse(function):
        raise jax.errors.JaxRuntimeError("Fusion kind not implemented on CPU")

    monkeypatch.setattr(kernel, "fused", refuse)
    solution = jf.minimize(lambda x: (x - 3) ** 2, 0.0, jit=True, method=jf.Flopt2())
    assert_allclose(solution.x, 3)


@pytest.mark.skipif(not kernel.available(), reason="this JAX or device has no single kernel")
@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jf.minimax(three_functions, x, ineq=room, bounds=(0, 5)),
        lambda x: jf.least_pth(three_functions, x, p=8, absolute=True, eq=room),
        lambda x: jf.minimax(three_functions, x, method=jf.Flopt2(eta=1e-3)),
        lambda x: jf.minimize(room, x, method=jf.FiaccoMcCormick(), bounds=(0, 5)),
    ],
)
def test_small_problems_get_the_single_kernel(solve):
    assert "xla_cpu_small_call" in jax.jit(solve).lower(X0).as_text()
