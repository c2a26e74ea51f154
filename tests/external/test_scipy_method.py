"""Problems written for SciPy, with SciPy's own SLSQP or a closed form as the answer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

import jaxflopt as jf


def bowl(x, sign=1.0):
    return sign * (2 * x[0] * x[1] + 2 * x[0] - x[0] ** 2 - 2 * x[1] ** 2)


def slope(x, sign=1.0):
    return sign * np.array([2 * x[1] + 2 - 2 * x[0], 2 * x[0] - 4 * x[1]])


@pytest.mark.parametrize(
    ("keywords", "answer"),
    [
        ({}, [2, 1]),
        ({"jac": slope}, [2, 1]),
        ({"fun": lambda x, s: (bowl(x, s), slope(x, s)), "jac": True}, [2, 1]),
        ({"fun": lambda x, s: [bowl(x, s)], "jac": "3-point"}, [2, 1]),
        ({"bounds": [(2.5, None), (None, np.array([0.5]))]}, [2.5, 0.5]),
        ({"bounds": Bounds([2.5, -1], [9, 0.5])}, [2.5, 0.5]),
        ({"bounds": [(3, 3), (None, None)]}, [3, 1.5]),
        (
            {"constraints": {"type": "EQ", "fun": lambda x, c: x[0] - c * x[1], "args": (1,)}},
            [1, 1],
        ),
        (
            {
                "constraints": [
                    {"type": "ineq", "fun": lambda x: [x[0] - 3], "jac": lambda x: [1, 0]}
                ]
            },
            [3, 1.5],
        ),
        (
            {
                "constraints": LinearConstraint(
                    sparse.csr_array([[1, -1], [1, 0]]), [0, -9], [0, 0.5]
                )
            },
            [0.5, 0.5],
        ),
        ({"constraints": NonlinearConstraint(lambda x: x**2, [0, 0.25], [1, 0.25])}, [1, 0.5]),
    ],
)
def test_each_way_to_state_a_problem(keywords, answer):
    result = minimize(
        **{"fun": bowl} | keywords, x0=[-1.0, 1.0], args=(-1.0,), method=jf.scipy_method
    )
    assert isinstance(result, OptimizeResult) and result.success and result.status == 0
    assert_allclose(result.x, answer, rtol=1e-7)
    fixed = [keywords.get("bounds") == [(3, 3), (None, None)], False]
    assert_allclose(result.jac, np.where(fixed, np.nan, slope(result.x, -1)), atol=1e-6)
    assert result.fun == bowl(result.x, -1) and result.nfev >= result.nit and result.njev


@pytest.mark.slow
def test_hock_and_schittkowski_71_beside_slsqp():
    problem = {
        "fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        "x0": [1, 5, 5, 1],
        "bounds": [(1, 5)] * 4,
        "constraints": [
            {"type": "ineq", "fun": lambda x: x.prod() - 25},
            {"type": "eq", "fun": lambda x: x @ x - 40},
        ],
    }
    with jax.enable_x64(False):
        ours = minimize(**problem, method=jf.scipy_method)
    theirs = minimize(**problem, method="SLSQP", tol=1e-12)
    assert ours.success and ours.x.dtype == np.float64 and ours.maxcv < 1e-8
    assert ours.fun == pytest.approx(17.0140173, rel=1e-8)
    assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert_allclose(ours.multipliers, [-0.161469, 0.552294], rtol=1e-4)


def test_callbacks_and_limits():
    def run(**keywords):
        return minimize(rosen, [-1.2, 1], jac=rosen_der, method=jf.scipy_method, **keywords)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if intermediate_result.fun < 1:
            raise StopIteration

    seen = []
    whole = run(callback=seen.append)
    assert whole.success and len(seen) == whole.nit
    assert_allclose(seen[-1], [1, 1], rtol=1e-6)
    assert run(callback=stop).status == 99
    short = run(options={"maxiter": 3})
    assert (short.nit, short.success) == (3, False) and "maxiter" in short.message
    with pytest.warns(OptimizeWarning, match="gtol"):
        assert run(options={"gtol": 1e-3, "eps": 1e-8}, tol=1e-3).success


def test_constraints_that_cannot_be_met():
    apart = [{"type": "ineq", "fun": lambda x: x - 1}, {"type": "ineq", "fun": lambda x: -x}]
    result = minimize(lambda x: x**2, 3, constraints=apart, method=jf.scipy_method)
    assert not result.success and result.status == jf.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fun": lambda x: x}, "must return a scalar"),
        ({"bounds": [(1, 2), (2, 1)]}, "bounds leave no room"),
        ({"bounds": [(1, 2)] * 3}, "3 pairs"),
        ({"constraints": {"type": "<=", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint([1, 2, 3], 0)}, "a column for each"),
    ],
)
def test_a_wrong_problem_is_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        minimize(**{"fun": rosen} | keywords, x0=[1.5, 1.0], method=jf.scipy_method)


def ours(fun, x0, **keywords):
    return minimize(fun, x0, method=jf.scipy_method, **keywords)


def test_keep_feasible_gets_a_warning():
    disc = NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="keep_feasible") as seen:
        assert ours(rosen, [0.0, 0.0], constraints=disc).success
    assert seen[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("workers", [map, lambda f, items: [f(item) for item in items], -1])
def test_workers_as_scipy_takes_them(workers):
    line = {"type": "eq", "fun": lambda x, a, b: a * x[0] + x[1] - b, "args": np.array([1, 3])}
    result = ours(lambda x: x @ x, [3.0, 1.0], constraints=line, options={"workers": workers})
    assert result.success and result.fun == pytest.approx(4.5)


def test_a_run_that_is_stopped_gives_its_iterate():
    still, seen = ours(rosen, [-1.2, 1.0], options={"maxiter": 0}), []
    assert still.x.tolist() == [-1.2, 1] and still.nit == 0 and still.fun == rosen(still.x)

    def stop(x):
        seen.append(x)
        raise StopIteration

    stopped = ours(rosen, [-1.2, 1.0], callback=stop)
    assert np.array_equal(stopped.x, seen[0]) and stopped.fun == rosen(seen[0])
    assert stopped.message == "`callback` raised `StopIteration`." and not stopped.success


@pytest.mark.slow
def test_another_problem_of_the_same_form_compiles_nothing(caplog):
    def solve(level, count=1):
        floor = {"type": "ineq", "fun": lambda x: x[:count] - level}
        return ours(lambda x: x @ x, [5.0, 5.0, 5.0], constraints=floor).fun

    assert solve(1) == pytest.approx(1)
    with jax.log_compiles():
        assert solve(2) == pytest.approx(4)
    assert "ompil" not in caplog.text
    assert solve(2, count=2) == pytest.approx(8)
