"""The worst point of a band of several axes, where it lies on a jump or a kink."""

import jax.numpy as jnp
import pytest
from common import slow

import jaxflopt as jf

SQUARE = {"u": (0, 1), "v": (0, 1)}


def slope(x, w):
    return x * (0.8 * w["u"] + 0.6 * w["v"])


def radius(w):
    return jnp.sqrt(sum(own**2 for own in w.values()))


def within(condition):
    return lambda w: jnp.where(condition(w), 1.0, 0.0)


# Each has a spec, and the response at its worst point for x = 1.
EDGES = {
    "disc": (jf.Spec(slope, SQUARE, upper=1, weight=within(lambda w: radius(w) <= 0.4)), 0.4),
    "stepped limit": (jf.Spec(slope, SQUARE, upper=lambda w: 1 + 30 * (radius(w) > 0.7)), 0.7),
    "corner": (
        jf.Spec(
            slope,
            SQUARE,
            upper=1,
            weight=within(lambda w: (w["u"] + 3 * w["v"] <= 1.1) & (3 * w["u"] + w["v"] <= 1.3)),
        ),
        0.8 * 0.35 + 0.6 * 0.25,
    ),
    "kink": (
        jf.Spec(lambda x, w: slope(x, w) - 5 * x * jnp.abs(radius(w) - 0.4), SQUARE, upper=1),
        0.4,
    ),
    "ball": (
        jf.Spec(
            lambda x, w: 0.8 * slope(x, w) + 0.6 * x * w["t"],
            SQUARE | {"t": (0, 1)},
            upper=1,
            weight=within(lambda w: radius(w) <= 0.4),
        ),
        0.4,
    ),
}


@pytest.mark.parametrize("name", ["disc", *map(slow, list(EDGES)[1:])])
def test_the_greatest_x_is_held_by_the_true_worst_point(name):
    spec, worst = EDGES[name]
    result = jf.design(spec, 1.0, objective=lambda x: -x)
    assert result.success and result.met
    assert 1 - 1e-6 < result.x * worst <= 1
