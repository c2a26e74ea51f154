"""Measurements, conditions, and settings by name."""

from collections import Counter

import numpy as np
import pytest

import jaxflopt as jf

slow = pytest.mark.slow
PARTS = {"R1": 1.0, "R2": 2.0, "R10": 3.0, "C": [4.0, 5.0]}


def test_a_measurement_is_weighted_by_its_limits():
    def power(x):
        return x

    limits = [{"lower": 4}, {"upper": -5}, {"lower": 1, "upper": 2}, {"upper": 0}]
    specs = [jf.Spec(power, upper=1, weight=7), *(jf.Spec(lambda x: x, **own) for own in limits)]
    result = jf.check_design(specs, 3.0)
    assert [spec.margin for spec in result.specs] == pytest.approx([-14, -1 / 4, -8 / 5, -2, -3])
    first = result.specs[0]
    assert (first.name, first.w, first.band, first.condition) == ("power", None, None, None)


def test_a_missing_band_or_argument_is_named():
    with pytest.raises(TypeError, match=r"called as f\(x\), but it takes \(x, w\).*band"):
        jf.check_design(jf.Spec(lambda x, w: x * w, upper=1), 1.0)
    with pytest.raises(TypeError, match=r"called as f\(x, condition\)"):
        jf.check_design(jf.Spec(lambda x: x, upper=1), 1.0, conditions={"hot": 1})
    with pytest.raises(TypeError, match="conditions must be a dict"):
        jf.check_design(jf.Spec(lambda x, c: x, upper=1), 1.0, conditions=[1, 2])


def test_settings_by_name_and_pattern():
    spec = jf.Spec(lambda x: x["R1"] + x["R2"] + x["R10"] + x["C"].sum(), upper=100)
    tolerances = {"R*": 0.1, "R1*": 0.2, "R10": 0.3}
    result = jf.check_design(spec, PARTS, tolerances=tolerances, abs_tolerances={"C": [0.5, 0]})
    assert result.specs[0].response == pytest.approx(15 + 0.2 + 0.2 + 0.9 + 0.5)
    bounds = {"R*": (0.5, None), "R2": (1.05, 9), "C": ([1, 2], 9)}
    result = jf.design(spec, PARTS, bounds=bounds, values={"R2": "E6"})
    assert np.hstack(list(result.x.values())) == pytest.approx([1, 2, 0.5, 0.5, 1.5])
    assert np.hstack(list(result.at_bounds.values())).tolist() == [-1, -1, -1, -1, 0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": {"R3": (0, 1)}}, "bounds names 'R3', which matches no part"),
        ({"tolerances": {"L*": 0.1}}, r"tolerances names 'L\*'"),
        ({"values": {"r1": "E6"}}, "is 'R1'"),
        ({"bounds": {"R1": 3}}, r"bounds of 'R1' must be \(low, high\)"),
        ({"bounds": {"R1": (2, 1)}}, "for 'R1': bounds leave no room"),
        ({"tolerances": {"R*": 0.1, "*2": 0.2}}, "has both .* for 'R2'"),
    ],
)
def test_a_wrong_name_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        jf.design(jf.Spec(lambda x: x["R1"], upper=1), PARTS, **keywords)


def line(x, w, scale, condition):
    return (
        scale * (x[0] + x[1] * w)
        - condition["bend"] * {"square": w**2, "line": w}[condition["kind"]]
    )


def test_conditions_may_hold_strings_and_follow_args():
    conditions = {
        "mild": {"kind": "square", "bend": 1.0},
        "sharp": {"kind": "square", "bend": 3.0},
        "straight": {"kind": "line", "bend": 2.0},
    }
    specs = [jf.Spec(line, (0, 1), upper=2), jf.Spec(line, (0, 1), lower=-2)]
    result = jf.design(specs, [0.0, 0.0], (1.0,), conditions=conditions)
    assert result.value == pytest.approx(1 - 2)  # at w = 1 two of them lie 2 apart
    checked = jf.check_design(specs, [0.0, 2.0], (1.0,), conditions=conditions)
    assert [spec.condition for spec in checked.specs] == ["mild", "sharp"]


def test_a_build_must_pass_under_every_condition():
    spec, conditions = (
        jf.Spec(lambda x, shift: x + shift, lower=0.9, upper=1.1),
        {"a": -0.02, "b": 0.04},
    )
    result = jf.estimate_yield(spec, 1.0, tolerances=0.1, conditions=conditions, samples=20_000)
    assert result.value == result.specs[0].value == pytest.approx(0.7, abs=0.01)


@slow
def test_the_other_calls_take_conditions():
    spec, conditions = (
        jf.Spec(lambda x, shift: x["a"] + shift, lower=9, upper=12),
        {"a": 0.0, "b": 1.0},
    )
    loosest = jf.assign_tolerances(spec, {"a": 9.5}, conditions=conditions)
    assert (loosest.x["a"], loosest.tolerances["a"]) == pytest.approx((10, 0.1), rel=1e-6)
    assert loosest.specs[0].price == pytest.approx(10, rel=1e-5)  # the cost is 10 / (1 + easing)
    on_sale = jf.assign_tolerances(
        spec, {"a": 9.5}, conditions=conditions, choices={"*": [0.05, 0.2]}
    )
    assert on_sale.tolerances["a"] == 0.05
    centred = jf.maximize_yield(
        spec, {"a": 9.0}, conditions=conditions, abs_tolerances={"a": 2}, distribution="normal"
    )
    assert centred.x["a"] == pytest.approx(10, abs=0.02)


def bowl(runs, digits=8, fails=lambda x, place: False):
    @jf.external
    def simulate(x, place):
        runs[float(place)] += 1
        value = np.cosh(x[0] - place) + (x[1] - x[0] / 2) ** 2
        return np.nan if fails(x, place) else float(f"{value:.{digits}g}")

    return simulate


PLACES = {f"at {place}": float(place) for place in (0.4, 0, 0.2, -1, 0.3, 2, 0.7, 0.5)}


@slow
@pytest.mark.parametrize("keywords", [{}, {"tolerances": 1e-9}, {"as_objective": True}], ids=str)
def test_a_condition_is_run_only_while_it_might_be_the_worst(keywords):
    simulate = bowl(runs := Counter())
    if keywords.get("as_objective"):
        keywords = {"objective": simulate}
    result = jf.design(jf.Spec(simulate, upper=10), [1.5, 2.0], conditions=PLACES, **keywords)
    assert result.success and result.specs[0].response == pytest.approx(np.cosh(1.5), rel=1e-4)
    assert result.specs[0].condition in ("at -1", "at 2") and result.num_evals == runs.total()
    if "tolerances" not in keywords:  # whose corners are all checked, and the box sampled
        assert max(runs[0.3], runs[0.4], runs[0.5]) < runs[-1] / 2


@slow
def test_a_condition_that_fails_while_it_is_not_run_is_noticed():
    simulate = bowl(Counter(), fails=lambda x, place: place == 0.5 and x[0] < 0.8)
    result = jf.design(jf.Spec(simulate, upper=10), [1.5, 2.0], conditions=PLACES)
    assert result.met and not result.success and 0.8 <= result.x[0] < 0.85


@slow
def test_conditions_by_differences_and_in_a_checkpoint(path):
    simulate, ends = bowl(runs := Counter(), 17), {"left": -1.0, "right": 2.0}
    spec = jf.Spec(simulate, upper=10)
    keywords = {"method": jf.LimitedMemory(), "checkpoint": path}
    first = jf.design(spec, [1.5, 2.0], conditions=ends, **keywords)
    assert first.specs[0].response == pytest.approx(np.cosh(1.5), rel=1e-5)
    made = runs.total()
    assert jf.design(spec, [1.5, 2.0], conditions=ends, **keywords).value == first.value
    assert runs.total() == made
    with pytest.raises(ValueError, match="the conditions are different"):
        jf.design(spec, [1.5, 2.0], conditions={"left": -1.0, "far": 2.0}, **keywords)
