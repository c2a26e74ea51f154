"""Where Jacobians are costly, a trial takes values first and a probe takes one gradient."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from common import slow

import jaxflopt as jf
from jaxflopt._methods.default import evaluation

POINTS = np.random.default_rng(0).normal(size=(16, 12))


def distances(x):
    return jnp.sum((x - POINTS) ** 2, axis=1)


def outside(x):
    return x[0] - 1 - x[1:] @ x[1:]


def least_by_slsqp():
    rows = lambda u: np.append(u[-1] - distances(u[:-1]), outside(u[:-1]))  # noqa: E731
    limits, options = {"type": "ineq", "fun": rows}, {"ftol": 1e-12}
    return scipy.optimize.minimize(
        lambda u: u[-1], np.ones(13), method="SLSQP", constraints=limits, options=options
    ).fun


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_the_answer_is_the_same_for_fewer_evaluations(jit, monkeypatch):
    def solve(**keywords):
        return jf.minimax(lambda x: distances(x), np.full(12, 3.0), ineq=outside, **keywords)

    full = solve(jit=False)
    monkeypatch.setattr(evaluation, "saves_from", lambda problem: 0)
    lean = solve(jit=jit)
    assert lean.success and lean.num_evals < full.num_evals
    assert lean.value == pytest.approx(least_by_slsqp(), rel=1e-8)
    assert all(solve(jit=False, max_evals=most).num_evals <= most for most in (25, 38, 60))


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_probes_by_gradient_still_find_the_way_off_a_saddle(jit, monkeypatch):
    monkeypatch.setattr(evaluation, "saves_from", lambda problem: 0)
    errors = lambda x: (x[0] ** 2 - 1) ** 2 + x[1:] @ x[1:] + jnp.array([x[1], -x[1]])  # noqa: E731
    solution = jf.minimax(errors, [0.0, 1.0, 1.0], jit=jit)
    assert solution.success and abs(solution.x[0]) == pytest.approx(1, abs=1e-5)
