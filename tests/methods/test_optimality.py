"""The optimality test by itself, on points that are known to be optimal, and known not to be."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.generated import random_basis
from jaxflopt._methods.common import Best, Limits, Result
from jaxflopt._methods.flopt2 import certificate
from jaxflopt._problem.status import Reason
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup


def bowl(u):
    return [1 + u @ u]


def kink(u):
    return [1 + u[0] + u[1] ** 2, 1 - u[0] + u[1] ** 2]


def ridge(u):
    return [1 + u[0] - u[1] ** 2, 1 - u[0] - u[1] ** 2]


def corner(u):
    return [1 + u[0], 1 + u[1], 1 - u[0] - u[1]]


def false_corner(u):
    return [1 + u[0] + u[1] / 100, 1 - u[0] + u[1] / 100, 1 + u[1]]


def hidden_kink(u):
    return [1 + jnp.abs(u[0]) + (u[1] - 0.1) ** 2]


def circle(u):
    return u @ u - 1


# The errors, an equality, the point, and whether it is optimal.
POINTS = {
    "a smooth minimum": (bowl, None, [0, 0], True),
    "beside it": (bowl, None, [0, 0.02], False),
    "a kink's lowest point": (kink, None, [0, 0], True),
    "along the kink": (kink, None, [0, 0.02], False),
    "off the kink": (kink, None, [1e-3, 0], False),
    "a saddle on a kink": (ridge, None, [0, 0], False),
    "a corner": (corner, None, [0, 0], True),
    "a corner with a way down": (false_corner, None, [0, 0], False),
    "a kink inside an error": (hidden_kink, None, [1e-13, 0], False),
    "the bottom of a circle": (lambda u: [u[1]], circle, [0, -1], True),
    "its top": (lambda u: [u[1]], circle, [0, 1], False),
    "inside it": (lambda u: [u[1]], circle, [0, -0.9], False),
}


@pytest.mark.parametrize("name", POINTS)
def test_the_verdict_is_right_in_any_basis(name):
    errors, eq, point, optimal = POINTS[name]

    def posed(function):
        return function and (lambda x, basis: function(basis @ x - 1))

    functions = {"function": posed(errors), "eq": posed(eq)}
    for seed, condition in enumerate([1, 1e3, 1e6, 1e6]):
        basis = random_basis(np.random.default_rng(seed), 2, condition) * [1e-9, 1e3]
        x = np.linalg.solve(basis, np.add(point, 1))
        setup = Setup.of(read_call("minimax", x0=x, args=(basis,), **functions))
        problem, _ = setup.flatten()
        with setup.stepped():
            spent = (np.int32(Reason.STALLED), np.int32(0), np.zeros((0, 8)))
            result = Result.untested(problem, Best.none(problem, x), *spent)
            result = certificate.tested(problem, Limits(1e-10, 1000), np.abs(x), 1.0, result)
        assert (result.reason == Reason.CONVERGED) == optimal, condition
