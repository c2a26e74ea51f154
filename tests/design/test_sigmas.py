"""Designs that hold to some sigmas, against closed forms: in JAX, and through a simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

import jaxflopt as jf

slow = pytest.mark.slow

START, BOUNDS, DRAWS = {"a": 5.0, "b": 5.0}, {"a": (1, 1e3), "b": (1, 1e3)}, {"v": 4}


def simulated(function):
    return jf.external(lambda *args: np.asarray(function(*args)))


# With how near to the optimum each comes.
BOTH = pytest.mark.parametrize(
    ("wrap", "rel"), [(lambda f: f, 1e-6), (simulated, 0.01)], ids=["jax", "simulator"]
)


def mismatch(x, draws):
    """Pelgrom's law. Three sigmas are 1 where 1 / a + 4 / b is 1 / 9; the least area is then 81."""
    return draws["v"][0] / x["a"] ** 0.5 - 2 * draws["v"][1] / x["b"] ** 0.5


def area(x, *_):
    return x["a"] + x["b"]


def least_area(spec, **keywords):
    keywords = {"bounds": BOUNDS, "draws": DRAWS, "sigma": 3, "objective": area} | keywords
    return jf.design(spec, START, **keywords)


def distance(x):
    return float(1 / x["a"] + 4 / x["b"]) ** -0.5


def test_the_least_area_for_an_offset():
    result = least_area(jf.Spec(mismatch, lower=-1, upper=1))
    assert result.success and result.met and result.objective == pytest.approx(81, rel=1e-6)
    (spec,) = result.specs
    assert spec.sigma == pytest.approx(3) and abs(spec.response) == pytest.approx(1)
    assert list(spec.contributions.values())[:2] == pytest.approx([2 / 3, 1 / 3], rel=1e-4)
    assert "3.00" in str(result) and "v[1] 67 %, v[0] 33 %" in str(result)


CURVED = {
    "a magnitude": (lambda own: jnp.abs(own), {"upper": 1}),
    "decibels": (lambda own: -20 * jnp.log10(jnp.abs(own) + 1e-15), {"lower": 0}),
    "a square": (lambda own: own**2, {"upper": 1}),
}


@slow
@BOTH
@pytest.mark.parametrize("name", CURVED)
def test_a_spec_that_is_curved_in_the_draws(name, wrap, rel):
    bend, limit = CURVED[name]
    result = least_area(jf.Spec(wrap(lambda x, draws: bend(mismatch(x, draws))), **limit))
    assert result.success and result.met and result.objective == pytest.approx(81, rel=rel)
    assert distance(result.x) >= 3 - 1e-6
    assert result.specs[0].sigma == pytest.approx(distance(result.x), rel=rel)


WORST = {
    "off the slope": (lambda u: u[0] + 0.3 * u[1] ** 2, 1 / 1.2 + 2.7),
    "with no slope": (lambda u: u[0] * u[1], 4.5),
    "inside the ball": (lambda u: 2 - (u[0] - 1) ** 2 - (u[2] + 0.5) ** 2, 2),
    "of two tops": (lambda u: jnp.maximum(u[0] + 0.5, 2 * u[1] - 1.5), 4.5),
}


@slow
@BOTH
@pytest.mark.parametrize("name", WORST)
def test_the_worst_case_is_found(name, wrap, rel):
    function, worst = WORST[name]
    spec = jf.Spec(wrap(lambda x, draws: x + function(draws["u"])), upper=5)
    result = jf.check_design(spec, 0.0, draws={"u": 3}, sigma=3)
    assert result.met and result.specs[0].response == pytest.approx(worst, rel=rel)


@slow
@BOTH
def test_each_spec_holds_at_its_worst_condition(wrap, rel):
    spec = jf.Spec(wrap(lambda x, heat, draws: heat * mismatch(x, draws)), upper=1)
    result = least_area(spec, conditions={"cold": 0.5, "hot": 1.5, "mild": 1.0})
    assert result.success and result.objective == pytest.approx(81 * 1.5**2, rel=rel)
    assert result.specs[0].condition == "hot" and result.specs[0].sigma == pytest.approx(3, rel=rel)


@slow
@BOTH
def test_each_point_of_a_band_has_its_own_worst_case(wrap, rel):
    """The spread is 0.1 x (1 + w^2)^0.5, so the least worst error is as the grid says."""
    w = np.linspace(0, 1, 41)
    sweep = wrap(lambda x, u: x[0] + x[1] * w - w**2 + 0.1 * (u["u"][0] + w * u["u"][1]))
    spec = jf.Spec(lambda x, f, u: jnp.interp(f, w, sweep(x, u)), (0, 1), lower=-1, upper=1)
    result = jf.design(spec, np.array([0.1, 0.5]), draws={"u": 2}, sigma=2)
    rows = np.vstack([np.column_stack([s + 0 * w, s * w, -np.ones(41)]) for s in (1, -1)])
    limits = np.concatenate([s * w**2 - 0.2 * np.hypot(1, w) for s in (1, -1)])
    best = linprog([0, 0, 1], rows, limits, bounds=(None, None)).fun
    assert result.success and 1 + result.value == pytest.approx(best, rel=max(rel, 1e-4))


@slow
@BOTH
def test_a_plain_tolerance_keeps_its_corners_and_a_distributed_one_is_drawn(wrap, rel):
    spec = jf.Spec(wrap(lambda x, draws: x["a"] + x["b"] + 0.04 * draws["u"][0]), upper=3)
    tolerances = {"a": 0.1, "b": jf.Tolerance(0.09, distribution="normal")}
    result = jf.check_design(
        spec, {"a": 1.0, "b": 1.0}, tolerances=tolerances, draws={"u": 1}, sigma=3
    )
    (own,), variances = result.specs, {"a": 0.1**2 / 3, "b": 0.03**2, "u": 0.04**2}
    assert own.response == pytest.approx(2.1 + 3 * 0.05, rel=rel / 10) and own.corner["a"] == 1
    assert own.sigma == pytest.approx(0.9 / 0.05, rel=rel)
    total = sum(variances.values())
    assert own.contributions == pytest.approx(
        {k: v / total for k, v in variances.items()}, rel=1e-3
    )


@slow
@BOTH
def test_a_uniform_tolerance_is_as_far_as_its_chance_says(wrap, rel):
    tolerance, response = jf.Tolerance(0.1, distribution="uniform"), wrap(lambda x: x)
    specs = [jf.Spec(response, upper=1.08), jf.Spec(response, lower=0.8)]
    result = jf.check_design(specs, 1.0, tolerances=tolerance, sigma=2)
    assert result.specs[0].response == pytest.approx(0.9 + 0.2 * stats.norm.cdf(2), rel=1e-6)
    assert not result.met and result.specs[0].sigma == pytest.approx(stats.norm.ppf(0.9), rel=rel)
    assert result.specs[1].sigma == np.inf


@slow
@BOTH
def test_a_spec_that_fails_at_the_mean_has_a_negative_distance(wrap, rel):
    spec = jf.Spec(wrap(lambda x, draws: x + draws["u"] @ np.array([0.3, 0.4])), upper=1)
    result = jf.check_design(spec, 2.0, draws={"u": 2}, sigma=3)
    assert not result.met and result.specs[0].sigma == pytest.approx(-2, rel=rel)


@slow
@BOTH
def test_allowed_values(wrap, rel):
    series = [10, 15, 22, 33, 47, 68, 100]
    result = least_area(jf.Spec(wrap(mismatch), upper=1), values=series)
    meet = [a + b for a in series for b in series if distance({"a": a, "b": b}) >= 3]
    assert result.success and result.met and result.objective == min(meet)


@slow
@BOTH
def test_a_trade_off(wrap, rel):
    spec = jf.Spec(wrap(mismatch), upper=1, name="offset")
    keywords = {"objective": area, "bounds": BOUNDS, "draws": DRAWS, "sigma": 3}
    curve = jf.trade_off(spec, START, spec="offset", limits=[1, 0.5], **keywords)
    assert curve.values == pytest.approx([81, 324], rel=rel)
    assert [own.specs[0].sigma for own in curve.results] == pytest.approx([3, 3], rel=rel)


@slow
@BOTH
def test_from_ranges_alone(wrap, rel):
    specs = [jf.Spec(wrap(mismatch), upper=1), jf.Spec(area, upper=100)]
    result = jf.design(specs, None, bounds=BOUNDS, draws=DRAWS, sigma=3, until_met=True)
    assert result.met and distance(result.x) >= 3 and area(result.x) <= 100


@slow
@BOTH
def test_a_sigma_that_cannot_be_met_is_no_success(wrap, rel):
    result = least_area(jf.Spec(wrap(mismatch), upper=1), bounds={"a": (1, 20), "b": (1, 20)})
    assert result.status == jf.Status.INFEASIBLE and not result.met
    assert result.specs[0].sigma == pytest.approx(2, rel=rel)


@slow
@BOTH
def test_a_build_with_no_value_fails(wrap, rel):
    spec = jf.Spec(wrap(lambda x, draws: jnp.sqrt(x - draws["u"][0])), lower=-1)
    result = jf.check_design(spec, 2.0, draws={"u": 1}, sigma=3)
    assert not result.met and jf.check_design(spec, 4.0, draws={"u": 1}, sigma=3).met


@slow
@BOTH
def test_sensitivities_are_those_of_the_worst_case(wrap, rel):
    """It is 3 (1 / a + 4 / b)^0.5, of which a has a third and b the rest."""
    result = jf.check_design(
        jf.Spec(wrap(mismatch), upper=2), {"a": 27.0, "b": 54.0}, draws=DRAWS, sigma=3
    )
    found = {name: float(own) for name, own in result.specs[0].sensitivities.items()}
    assert found == pytest.approx({"a": -0.005 / 3, "b": -0.01 / 3}, rel=rel)


@slow
def test_a_start_whose_worst_builds_fail_is_left_behind():
    simulate = simulated(lambda x, u: jnp.where(abs(mismatch(x, u)) < 1.2, mismatch(x, u), jnp.nan))
    result = least_area(jf.Spec(simulate, upper=1))
    assert result.success and result.met and result.objective == pytest.approx(81, rel=0.01)


@slow
def test_idle_draws_are_not_run_in_every_round():
    simulate = simulated(mismatch)
    result = least_area(jf.Spec(simulate, upper=1), draws={"v": 300})
    assert result.success and result.objective == pytest.approx(81, rel=0.01)
    assert simulate.calls < 2 * 300


@slow
def test_a_draw_that_wakes_up_is_seen():
    """The third has no effect at the start, and much where the first two would put the answer."""

    def offset(x, draws):
        return mismatch(x, draws) + draws["v"][2] * max(float(x["a"]) - 15, 0) / 40

    result = least_area(jf.Spec(jf.external(offset), upper=1), draws={"v": 12})
    variance = distance(result.x) ** -2 + (max(float(result.x["a"]) - 15, 0) / 40) ** 2
    assert result.met and variance**-0.5 == pytest.approx(3.005, abs=0.02)


@slow
@pytest.mark.parametrize("budget", [12, 25, 60, 100])
def test_a_budget_is_kept_and_met_is_never_claimed_unchecked(budget):
    simulate = simulated(mismatch)
    result = least_area(jf.Spec(simulate, lower=-1, upper=1), max_evals=budget)
    assert simulate.calls <= budget and (result.success or result.status == jf.Status.MAX_EVALS)
    assert distance(result.x) >= 3 - 1e-3 or not result.met


@slow
def test_a_checkpoint_goes_on_and_refuses_another_sigma(path):
    simulate = simulated(mismatch)
    spec = jf.Spec(simulate, upper=1)
    assert not least_area(spec, max_evals=50, checkpoint=path).success
    result = least_area(spec, checkpoint=path)
    assert result.success and result.objective == pytest.approx(81, rel=0.01)
    with pytest.raises(ValueError, match="tolerances are different"):
        least_area(spec, checkpoint=path, sigma=4)


@slow
@pytest.mark.filterwarnings("ignore:JAX's 64-bit mode is off")
def test_single_precision():
    with jax.enable_x64(False):
        result = least_area(jf.Spec(mismatch, lower=-1, upper=1))
    assert result.met and result.objective == pytest.approx(81, rel=5e-3)


@slow
def test_exploring_leaves_a_design_that_only_the_draws_break():
    def two_wells(x, draws):
        first, second = (jnp.exp(-((x - centre) ** 2) / 2) for centre in (-4, 4))
        return 2 - 1.5 * first - 1.5 * second + (0.4 * first + 0.05 * second) * draws["v"][0]

    spec = jf.Spec(simulated(two_wells), upper=1)
    result = jf.design(spec, -4.0, bounds=(-7, 7), draws=DRAWS, sigma=3, explore=True)
    assert result.met
    assert result.x == pytest.approx(4, abs=0.05)
    assert result.specs[0].sigma == pytest.approx(0.5 / 0.05, rel=0.02)
