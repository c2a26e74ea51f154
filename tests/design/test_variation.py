"""Tolerances that are lopsided, shared or distributed, and draws: against closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxflopt as jf

slow = pytest.mark.slow

PAIR = {"R1": 1.0, "R2": 2.0}


def covers(result, truth, slack=1.6):
    """The interval is for 95 %, so a fixed seed gets some more room."""
    low, high = result.interval
    return abs(result.value - truth) <= slack * (high - low) / 2


def ratio(x):
    return x["R2"] / x["R1"]


def test_a_lot_moves_together_and_multiplies():
    lot = jf.Tolerance(0.001, lot=0.01)
    specs = [jf.Spec(ratio, upper=3), jf.Spec(lambda x: x["R1"], upper=3)]
    result = jf.check_design(specs, PAIR, tolerances={"R*": lot})
    assert result.specs[0].response == pytest.approx(2 * 1.001 / 0.999, rel=1e-12)
    assert result.specs[1].response == pytest.approx(1.001 * 1.01, rel=1e-12)
    assert "lot of R1 and R2" in str(result) and "all 8 corners were checked" in str(result)
    apart = jf.check_design(specs, PAIR, tolerances={"R1": lot, "R2": lot})
    assert apart.specs[0].response == pytest.approx(2 * 1.001 * 1.01 / (0.999 * 0.99), rel=1e-12)


def test_matched_resistors_yield_by_their_own_tolerance():
    spec = jf.Spec(lambda x: jnp.log(ratio(x) / 2), lower=-0.001, upper=0.001)
    matched = jf.estimate_yield(spec, PAIR, tolerances=jf.Tolerance(0.001, lot=0.01))
    assert covers(matched, 0.75)  # the difference of two uniform numbers is triangular
    shares = matched.specs[0].contributions
    assert shares == pytest.approx({"R1": 0.5, "R2": 0.5, "lot of R1 and R2": 0}, abs=1e-3)


def test_a_lopsided_tolerance_has_its_ends_as_corners_and_is_uniform_between():
    specs = [jf.Spec(lambda x: x, lower=1.0), jf.Spec(lambda x: x, upper=3.0)]
    electrolytic = jf.Tolerance((-0.2, 0.8))
    result = jf.design(specs, 1.0, tolerances=electrolytic)
    low, high = (spec.response for spec in result.specs)
    assert (low, high) == pytest.approx((0.8 * float(result.x), 1.8 * float(result.x)))
    assert low - 1 == pytest.approx((3 - high) / 3)
    assert covers(jf.estimate_yield(specs, 1.0, tolerances=electrolytic), 0.8)


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        ("uniform", 0.75),
        ("normal", stats.norm.cdf(1.5)),
        pytest.param(stats.triang(0.5, -1, 2), 0.875, marks=slow),
        pytest.param(stats.beta(2, 5, -1, 2), stats.beta(2, 5).cdf(0.75), marks=slow),
    ],
)
def test_each_tolerance_may_have_its_own_distribution(distribution, truth):
    tolerances = {"R1": jf.Tolerance(0.1, distribution=distribution), "R2": 0.1}
    specs = [jf.Spec(lambda x: x["R1"], upper=1.05), jf.Spec(lambda x: x["R2"], upper=2.1)]
    result = jf.estimate_yield(specs, PAIR, tolerances=tolerances, distribution="normal")
    assert covers(result.specs[0], truth) and covers(result.specs[1], stats.norm.cdf(1.5))


@slow
def test_tolerances_on_sale_may_be_lopsided():
    """From 0.8 x 0.9 to 1.8 x 1.1 is a factor of 2.75."""
    choices = {"R1": [jf.Tolerance((-0.2, 0.8)), 0.1], "R2": [0.05, 0.1]}
    for upper, chosen, cost in ((2.8, jf.Tolerance((-0.2, 0.8)), 12), (2.7, 0.1, 20)):
        spec = jf.Spec(lambda x: x["R1"] * x["R2"], lower=1, upper=upper)
        result = jf.assign_tolerances(spec, PAIR, choices=choices)
        assert result.tolerances == {"R1": chosen, "R2": 0.1} and result.cost == pytest.approx(cost)
        assert jf.estimate_yield(spec, result, tolerances=result.tolerances).value == 1


@slow
def test_a_lot_on_sale_stays_one_lot_in_the_result():
    spec = jf.Spec(ratio, lower=1.99, upper=2.01)
    on_sale = [jf.Tolerance(own, lot=0.05) for own in (0.001, 0.002, 0.005)]
    result = jf.assign_tolerances(spec, PAIR, choices=on_sale)
    assert result.met and result.tolerances == dict.fromkeys(PAIR, on_sale[1])
    assert jf.estimate_yield(spec, result, tolerances=result.tolerances).value == 1


def offset(x, draws):
    return x[0] + draws["a"] @ jnp.array([3.0, 4.0]) + 0 * draws["idle"][0]


DRAWS = {"a": 2, "idle": 1}


def test_draws_are_held_at_their_means_without_a_sigma():
    spec = jf.Spec(offset, upper=10)
    result = jf.design(spec, [0.0], objective=lambda x, draws: draws["a"][0] - x[0], draws=DRAWS)
    assert result.x[0].item() == pytest.approx(10) and "held at their means" in result.message
    checked = jf.check_design(spec, [0.0], draws=DRAWS)
    assert checked.specs[0].sigma == pytest.approx(2) and "held at their means" in checked.message


def test_a_yield_samples_the_draws_from_its_seed():
    first, again, other = (
        jf.estimate_yield(jf.Spec(offset, upper=5), [0.0], draws=DRAWS, seed=seed, samples=20_000)
        for seed in (1, 1, 2)
    )
    assert first.value == again.value != other.value and covers(first, stats.norm.cdf(1))
    assert first.specs[0].sigma == pytest.approx(1)
    shares = pickle.loads(pickle.dumps(first)).specs[0].contributions
    assert shares == pytest.approx({"a[1]": 0.64, "a[0]": 0.36, "idle": 0}, abs=1e-9)
    assert list(shares) == ["a[1]", "a[0]", "idle"] and shares["a"] == pytest.approx(1)


RARE = {
    "a plane": (lambda u: u.sum() / 30**0.5, 4.7534, 1e-6),
    "a magnitude": (lambda u: abs(u[0] - 2 * u[1]) / 5**0.5, 4.8916, 1e-6),
    "a sum of squares": (lambda u: u[:3] @ u[:3], stats.chi2(3).isf(1e-5), 1e-5),
    "a product": (
        lambda u: np.e ** (0.3 * u[0]) * np.e ** (0.4 * u[1]),
        np.e ** (0.5 * 4.7534),
        1e-6,
    ),
}


@slow
@pytest.mark.parametrize("name", RARE)
def test_rare_failures(name):
    function, upper, truth = RARE[name]
    spec = jf.Spec(lambda x, draws: function(draws["u"]), upper=upper)
    result = jf.estimate_yield(spec, 0.0, draws={"u": 30})
    assert 1 - result.value == pytest.approx(truth, rel=0.05) and covers(result, 1 - truth)
    simulate = jf.external(lambda x, draws: float(function(draws["u"])))
    result = jf.estimate_yield(
        jf.Spec(simulate, upper=upper), 0.0, draws={"u": 30}, samples=1000, max_evals=1000
    )
    assert 1 / 1.5 < (1 - result.value) / truth < 1.5 and simulate.calls <= 1000


@slow
@pytest.mark.parametrize("distance", [1.0, 4.0])
def test_the_intervals_cover_the_truth(distance):
    spec, truth = jf.Spec(offset, upper=5 * distance), stats.norm.cdf(distance)
    found = [jf.estimate_yield(spec, [0.0], draws=DRAWS, samples=400, seed=k) for k in range(100)]
    assert 89 <= sum(covers(own, truth, 1) for own in found) <= 99


@slow
def test_the_best_centre_with_draws():
    spec = jf.Spec(lambda x, draws: x + draws["u"][0], lower=1, upper=4)
    simulate = jf.external(lambda x, draws: float(x + draws["u"][0]))
    for own in (spec, jf.Spec(simulate, lower=1, upper=4)):
        result = jf.maximize_yield(own, 1.2, draws={"u": 1})
        assert result.success and float(result.x) == pytest.approx(2.5, abs=0.03)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jf.external], ids=["jax", "simulator"])
def test_the_best_yield_among_allowed_values_beats_every_other_choice(wrap):
    specs = [
        jf.Spec(wrap(lambda x: x["R2"] / x["R1"]), lower=3.0, upper=3.3),
        jf.Spec(lambda x: x["R1"] + x["R2"], lower=7.5, upper=12),
    ]
    series = [1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2, 10]
    a, b = 1 + 0.05 * np.random.default_rng(0).uniform(-1, 1, (2, 100_000))

    def share(one, two):
        quotient, total = two * b / (one * a), one * a + two * b
        return np.mean((quotient >= 3) & (quotient <= 3.3) & (total >= 7.5) & (total <= 12))

    result = jf.maximize_yield(specs, {"R1": 2.0, "R2": 7.0}, tolerances=0.05, values=series)
    best = max(share(one, two) for one in series for two in series)
    assert result.success and share(*map(float, result.x.values())) == best


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: jf.Tolerance(5), ValueError, "0.02 for 2 %"),
        (lambda: jf.Tolerance((0.2, 0.8)), ValueError, r"\(-0.2, 0.8\)"),
        (lambda: jf.Tolerance("5%"), TypeError, "must be a number"),
        (lambda: jf.Tolerance(0.1, lot=(0.1,)), TypeError, "lot of a Tolerance"),
        (lambda: jf.Tolerance(0.1, distribution="gauss"), ValueError, "'uniform' or 'normal'"),
        (lambda: jf.Tolerance(0.1, distribution=stats.norm), ValueError, "frozen"),
    ],
)
def test_a_bad_tolerance_is_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"draws": ["a"]}, TypeError, "dict of names and counts"),
        ({"draws": {"a": 0}}, ValueError, "count of the draws 'a'"),
        ({"draws": {"a": 1}}, TypeError, r"f\(x, draws\)"),
        ({"sigma": 3}, ValueError, "needs parts that vary"),
        ({"sigma": -1, "tolerances": 0.1}, ValueError, "above 0"),
        ({"sigma": "3", "tolerances": 0.1}, TypeError, "standard deviations"),
        ({"abs_tolerances": jf.Tolerance(0.1)}, TypeError, "is relative"),
        ({"tolerances": {"R3": jf.Tolerance(0.1)}}, ValueError, "matches no part"),
    ],
)
def test_bad_variation_is_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        jf.check_design(jf.Spec(ratio, upper=3), PAIR, **keywords)


def test_a_list_of_names_is_one_lot_and_the_table_says_so():
    x, matched = {"Rin": 1.0, "Rfb": 2.0, "Rload": 1.0}, jf.Tolerance(0.001, lot=0.1)
    spec = jf.Spec(lambda x: x["Rfb"] / x["Rin"], upper=2.1)
    together = jf.check_design(spec, x, tolerances={"Rin, Rf*": matched})
    assert together.specs[0].response == pytest.approx(2 * 1.001 / 0.999)
    apart = jf.check_design(spec, x, tolerances={"Rin": matched, "Rfb": matched})
    assert apart.specs[0].response == pytest.approx(2 * 1.001 / 0.999 * 1.1 / 0.9)
    assert "lot ±10 %  Rfb" in str(together) and "lot ±10 %  no other part" in str(apart)
    for given, message in (
        ({"Rin, Rbf": matched}, "'Rbf', which matches no part"),
        ({"Rin, Rfb": matched, "Rin": 0.1}, "names 'Rin' twice"),
        ({("Rin", "Rfb"): matched}, "in one string"),
    ):
        with pytest.raises(ValueError, match=message):
            jf.check_design(spec, x, tolerances=given)


def test_a_design_that_only_its_tolerances_break_says_so():
    spec = jf.Spec(lambda x: x, lower=0.99, upper=1.01)
    assert "With exact parts it would pass" in str(jf.design(spec, 1.2, tolerances=0.05))
    assert "exact parts" not in str(jf.design(spec, 1.2, tolerances=0.05, bounds=(1.1, 2)))
