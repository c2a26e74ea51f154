"""The stepped executor's short cuts give NumPy's own answers, types included."""

import itertools

import numpy as np
import pytest

from jaxflopt._core import lean_numpy

NUMBERS = [
    np.float64(1.5),
    np.float32(-2),
    np.float64("nan"),
    np.int32(3),
    np.array([0.0, 2]),
    1,
    0.5,
]


def assert_same(ours, theirs):
    np.testing.assert_array_equal(np.asarray(ours), theirs, strict=True)


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_extremes(name):
    for pair in itertools.product(NUMBERS, repeat=2):
        assert_same(getattr(lean_numpy, name)(*pair), getattr(np, name)(*pair))


def test_where():
    for condition in (np.True_, np.False_, np.array([True, False])):
        for pair in [*itertools.product(NUMBERS, repeat=2), (np.True_, False)]:
            assert_same(lean_numpy.where(condition, *pair), np.where(condition, *pair))


@pytest.mark.parametrize("name", ["sum", "max", "min", "any", "all", "argmax", "argmin"])
@pytest.mark.parametrize("keywords", [{}, {"axis": 1}])
def test_reductions(name, keywords):
    array = np.float32([[1, 0, -3], [4, 5, 6]])
    assert_same(getattr(lean_numpy, name)(array, **keywords), getattr(np, name)(array, **keywords))
