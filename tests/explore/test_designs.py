"""``design`` from ranges alone."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflopt as jf
from jaxflopt._explore import watching

BOUNDS = {"gain": (0.1, 10), "rate": (0, 40)}
POOR = {"gain": 1.0, "rate": 5.0}


def miss(x, t, delay=0.0):
    """Only a rate near 33 fits, and there is a local optimum for each cycle that is missing."""
    return x["gain"] * jnp.sin(x["rate"] * (t + delay)) - 2 * jnp.sin(33 * t)


SPEC = jf.Spec(miss, (0, 1), lower=-0.5, upper=0.5, name="fit")


@pytest.mark.slow
def test_a_poor_start_misses_and_is_told_to_explore_which_meets_the_spec():
    local = jf.design(SPEC, POOR, bounds=BOUNDS)
    assert not local.met and str(local).index("explore=True") < str(local).index("Ease")
    result = jf.design(SPEC, POOR, bounds=BOUNDS, explore=True, max_evals=40_000)
    assert result.success and result.met and result.value == pytest.approx(-0.5)
    assert result.x["rate"] == pytest.approx(33) and result.num_evals <= 40_000
    assert "random starts" in result.message and "explore=True" not in str(result)


def test_until_met_stops_the_search():
    result = jf.design(SPEC, None, bounds=BOUNDS, until_met=True)
    assert result.status == jf.Status.MET and result.met and "target" in result.message


@pytest.mark.slow
def test_the_least_objective_under_hard_specs_and_conditions():
    delays = {"early": -1e-3, "late": 1e-3}
    keywords = {"bounds": BOUNDS, "conditions": delays, "objective": lambda x, _: x["gain"]}
    result = jf.design(SPEC, None, **keywords, max_evals=60_000)
    nearby = jf.design(SPEC, {"gain": 2.0, "rate": 33.0}, **keywords)
    assert result.success and result.met and 1.5 < result.objective < 1.51
    assert result.objective == pytest.approx(nearby.objective)


@pytest.mark.slow
def test_tolerances_prefer_the_broad_optimum_and_standard_values_are_kept():
    def depth(x):
        return -2 * jnp.exp(-(((x - 2.2) / 0.02) ** 2)) - jnp.exp(-(((x - 7) / 3) ** 2))

    spec, keywords = jf.Spec(depth, upper=-0.5, weight=1), {"bounds": (1, 10), "values": "E12"}
    assert jf.design(spec, None, **keywords).x == 2.2
    result = jf.design(spec, None, **keywords, tolerances=0.05)
    assert result.success and result.x == 6.8
    assert result.value == pytest.approx(0.5 + float(depth(6.8 * 0.95)))


@pytest.mark.slow
def test_a_band_of_two_axes_and_a_table_beside_it():
    band = {"t": (0, 1), "delay": (-1e-3, 1e-3)}
    specs = [
        jf.Spec(lambda x, w: miss(x, w["t"], w["delay"]), band, lower=-0.5, upper=0.5),
        jf.Spec(lambda x, k: k * x["gain"], at=[0.5, 1.0], upper=[np.inf, 1.8], hard=True),
    ]
    result = jf.design(specs, None, bounds=BOUNDS, max_evals=30_000)
    assert result.met and result.x["gain"] == pytest.approx(1.8, rel=1e-5)
    assert result.x["rate"] == pytest.approx(33, abs=0.05)


def test_an_interrupted_design_goes_on_exploring_and_a_finished_one_does_not(path, monkeypatch):
    rounds, keywords = itertools.count(), {"bounds": BOUNDS, "max_evals": 40_000}

    def press(_):
        if next(rounds) == 20:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(watching.Watcher, "update", press)
        jf.design(SPEC, None, **keywords, checkpoint=path)
    assert "best value so far" in caught.value.__notes__[0]
    with np.load(path) as file:
        starts = file["explore/starts"]
    result = jf.design(SPEC, None, **keywords, checkpoint=path)
    again = jf.design(SPEC, None, **keywords, checkpoint=path)
    assert starts > 0 and result.met and again.value == pytest.approx(result.value)
    assert again.num_evals == result.num_evals and "earlier run" in again.message


@pytest.mark.slow
def test_a_trade_off_explores_for_its_first_design():
    limits = [(-0.5, 0.5), (-0.25, 0.25)]
    keywords = {"bounds": BOUNDS, "objective": lambda x: x["gain"], "max_evals": 60_000}
    curve = jf.trade_off(SPEC, None, spec="fit", limits=limits, **keywords)
    assert curve.values == pytest.approx([1.5, 1.75], rel=1e-5)


def test_what_cannot_be_explored_is_refused_before_a_file_is_written(path):
    with pytest.raises(ValueError, match="needs bounds"):
        jf.design(SPEC, None)
    with pytest.raises(ValueError, match=r"x\['rate'\]"):
        jf.design(SPEC, POOR, bounds={"gain": (0, 1)}, max_time=5)
    with pytest.raises(TypeError, match="True or False"):
        jf.design(SPEC, POOR, bounds=BOUNDS, explore="yes")
    simulated = jf.Spec(jf.external(lambda x: np.sin(x["rate"])), upper=0)
    with pytest.raises(TypeError, match="simulator"):
        jf.design(simulated, None, bounds=BOUNDS, method=jf.Flopt2(), checkpoint=path)
    assert not path.exists()


def test_with_no_start_the_bounds_may_list_names_but_have_no_pattern():
    spec = jf.Spec(lambda x: x["R1"] + 2 * x["R2"], lower=2.5)
    result = jf.design(spec, None, bounds={"R1, R2": (0, 1)})
    assert result.x == pytest.approx({"R1": 1, "R2": 1})
    with pytest.raises(ValueError, match="no names for it to match"):
        jf.design(spec, None, bounds={"R*": (0, 1)})
