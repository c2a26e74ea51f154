"""Designs whose responses come from a simulator."""

import jax.numpy as jnp
import numpy as np
import pytest
from boxes import Logged, printed
from common import slow
from numpy.testing import assert_allclose

import jaxflopt as jf
from benchmarks.circuits import loss, reflection
from benchmarks.simulators import scikit_rf_transformer
from jaxflopt import Spec

HERTZ = np.linspace(0.5e9, 1.5e9, 21)
W = np.append(np.linspace(0, 1, 21), 2.5)
START = [1.9, 1.0, 1.9]
EXACT = [Spec(loss, at=W[:-1], upper=1.5), Spec(loss, at=W[-1:], lower=25)]


def low_pass(spoil=lambda values: values, **keywords):
    box = Logged(lambda x: spoil(loss(x, W, np)), **keywords)
    simulate = jf.external(box)

    def swept(x, w):
        return jnp.interp(w, W, simulate(x))

    return box, [Spec(swept, (0, 1), upper=1.5), Spec(swept, at=[2.5], lower=25)]


def test_a_transformer_of_scikit_rf_lines():
    spec, simulate = scikit_rf_transformer()
    result = jf.design(spec, [2.0, 6.0])
    assert result.success and result.num_evals == simulate.calls < 100
    assert_allclose(result.x, [5**0.5, 20**0.5], rtol=1e-4)
    assert result.specs[0].response == pytest.approx(3 / 7, rel=1e-6)


@pytest.mark.parametrize(
    "keywords", [{}, slow({"tolerances": 0.05}), slow({"values": "E12"})], ids=str
)
def test_specs_share_each_sweep(keywords):
    box, specs = low_pass()
    result, exact = (jf.design(each, START, **keywords) for each in (specs, EXACT))
    assert result.success and result.value == pytest.approx(exact.value, abs=1e-5)
    assert result.num_evals == len(box.points) and not box.repeats
    assert result.num_evals < (150 if not keywords else 1000)


@pytest.mark.slow
def test_six_digits_and_an_objective():
    _, specs = low_pass(printed)
    result, exact = (jf.design(each, START, objective=jnp.sum) for each in (specs, EXACT))
    assert result.success and result.met
    assert result.objective == pytest.approx(exact.objective, rel=1e-3)


def test_a_check_costs_one_sweep_for_each_corner():
    box, specs = low_pass()
    result = jf.check_design(specs, START, tolerances=0.05)
    assert result.value == pytest.approx(jf.check_design(EXACT, START, tolerances=0.05).value)
    assert len(box.points) <= 1 + 8 + 2 * 7  # the rest are inside the box


def test_many_corners_of_a_simulator_are_searched():
    simulate = jf.external(lambda h: np.cos(np.outer(W, np.arange(8))) @ h)
    spec = Spec(lambda h, row: simulate(h)[row], at=np.arange(len(W)), upper=0)
    result = jf.check_design(spec, np.ones(8), tolerances=0.1)
    assert result.corner_method == "searched" and simulate.calls < 64
    assert result.value == pytest.approx(8.8)


def test_yield_takes_few_samples():
    box, specs = low_pass()
    result = jf.estimate_yield(specs, START, tolerances=0.15)
    assert result.samples == 200 and len(box.points) == 201
    assert result.value == jf.estimate_yield(EXACT, START, tolerances=0.15, samples=200).value


@pytest.mark.slow
def test_centring_and_tolerances():
    box, specs = low_pass()
    centred = jf.maximize_yield(specs, [1.628, 1.09, 1.628], tolerances=0.15)
    assert (
        jf.estimate_yield(EXACT, centred, tolerances=0.15).value > 0.83 and len(box.points) < 4000
    )
    assigned = jf.assign_tolerances(specs, START)
    assert assigned.success and assigned.met
    assert assigned.cost == pytest.approx(jf.assign_tolerances(EXACT, START).cost, rel=1e-3)


@pytest.mark.slow
def test_a_budget_an_exception_and_a_checkpoint(path):
    box, specs = low_pass(fail_at=30)
    short = jf.design(specs, START, max_evals=20, checkpoint=path)
    assert short.status == jf.Status.MAX_EVALS and short.num_evals == len(box.points) <= 20
    assert short.value <= jf.check_design(EXACT, START).value
    with pytest.raises(OSError, match="no licence"):
        jf.design(specs, START, checkpoint=path)
    result = jf.design(specs, START, checkpoint=path)
    assert result.success and result.num_evals == len(box.points) and not box.repeats


def test_a_plain_numpy_response():
    spec = Spec(lambda z, hertz: reflection(np.array(z), hertz, np), at=HERTZ[::5], upper=0)
    with pytest.warns(UserWarning, match="JAX cannot trace response") as seen:
        result = jf.design([spec, spec], [2.0, 6.0])
    assert len(seen) == 1 and result.success and result.value == pytest.approx(3 / 7, rel=1e-6)
