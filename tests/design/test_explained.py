"""Prices, sensitivities, the data sheet and trade-offs."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from common import counted

import jaxflopt as jf

slow = pytest.mark.slow
START = {"L": 8e-9, "C1": 3e-12, "C2": 3.2e-12}
LOADS = {"light": 55.0, "heavy": 46.0}


def gain(parts, hertz, load=50.0):
    s = 2j * jnp.pi * hertz
    current = 1 + load * s * parts["C1"]
    voltage = load + s * parts["L"] * current
    return 20 * jnp.log10(
        jnp.abs((load + 50) / (voltage + 50 * (current + s * parts["C2"] * voltage)))
    )


def henries(parts, *_):
    return parts["L"]


SPECS = [
    jf.Spec(gain, (0, 1e9), lower=-1, weight=10, name="pass", xlabel="f (Hz)", ylabel="gain (dB)"),
    jf.Spec(gain, at=[3e9, 4e9], upper=-25, name="stop"),
    jf.Spec(henries, upper=8.5e-9, hard=True, name="size"),
]


def eased(spec, by):
    lower, upper = spec.lower and spec.lower - by, spec.upper and spec.upper + by
    return dataclasses.replace(spec, lower=lower, upper=upper)


def goal(result):
    assert result.success
    return result.value if result.objective is None else result.objective


def by_designing_again(specs, result, share=1e-3, **keywords):
    for k, spec in enumerate(specs):
        step = share * abs(spec.lower or spec.upper)
        ends = [
            goal(jf.design([*specs[:k], eased(spec, by), *specs[k + 1 :]], result, **keywords))
            for by in (-step, step)
        ]
        yield (ends[0] - ends[1]) / (2 * step)


@slow
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"tolerances": {"C*": 0.02}, "conditions": LOADS},
        {"objective": lambda x, load: load * (x["C1"] + x["C2"]), "conditions": LOADS},
        {"bounds": {"C1": (0, 3.5e-12)}, "ineq": lambda x: 7.5e-12 - x["C1"] - x["C2"]},
    ],
    ids=["bands", "corners", "objective", "constraints"],
)
def test_prices_and_sensitivities_agree_with_differences(keywords):
    result = jf.design(SPECS, START, **keywords)
    prices = [spec.price for spec in result.specs]
    assert np.count_nonzero(prices) > 1
    for price, again in zip(prices, by_designing_again(SPECS, result, **keywords), strict=True):
        assert price == pytest.approx(again, rel=2e-3, abs=1e-6 * abs(goal(result)))

    worst = result.specs[0]
    last = [LOADS[worst.condition]] if worst.condition else []

    def response(name, change):
        built = {k: x * (1 + change * (k == name)) for k, x in result.x.items()}
        if worst.corner:
            built = {k: x * (1 + 0.02 * worst.corner[k]) for k, x in built.items()}
        return float(gain(built, worst.w, *last))

    for name, found in worst.sensitivities.items():
        expected = (response(name, 1e-6) - response(name, -1e-6)) / 2e-4
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)


def area(x):
    return x[0] * x[1]


def length(x):
    return x[0] + x[1]


def test_the_price_of_a_measurement_allows_for_its_weight():
    specs = [jf.Spec(area, lower=4), jf.Spec(length, lower=1, upper=3), jf.Spec(length, upper=90)]
    result = jf.design(specs, [1.0, 2.0])
    again = list(by_designing_again(specs, result))
    assert [spec.price for spec in result.specs] == pytest.approx(again, rel=1e-4, abs=1e-8)
    assert "'area' and 'spec 2' conflict" in str(result) and "Ease 'area' first" in str(result)


@slow
def test_a_close_fit_has_prices_unless_its_bands_are_mirror_images():
    def misfit(x, w):
        return jnp.polyval(x, w) - jnp.cosh(w)

    def specs(*bands):
        return [jf.Spec(misfit, band, lower=-1e-3, upper=1e-3) for band in bands]

    result = jf.design(apart := specs((0, 1), (1.2, 2)), np.zeros(6))
    again = list(by_designing_again(apart, result, share=1e-5))
    assert [spec.price for spec in result.specs] == pytest.approx(again, rel=1e-3)
    assert np.isnan(jf.design(specs((-2, -1), (1, 2)), np.zeros(1)).specs[0].price)


def test_a_price_that_does_not_exist_is_nan_and_says_why():
    specs = [jf.Spec(area, lower=4, name="one"), jf.Spec(area, lower=4, name="same")]
    tied = jf.design(
        [*specs, jf.Spec(lambda x: x[0], lower=4, upper=4)], [1.0, 2.0], objective=length
    )
    assert np.isnan([spec.price for spec in tied.specs[:2]]).all()
    assert tied.specs[2].price == pytest.approx(0.75) and "'one' and 'same' tie" in str(tied)
    for result, why in [
        (jf.design(specs[0], [1.0, 2.0], objective=length, values=[1, 2, 3]), "allowed values"),
        (jf.check_design(specs[0], [1.0, 2.0]), "only checked"),
        (
            jf.design(specs[0], [1.0, 2.0], objective=length, bounds=(0, 1.5)),
            "not end at an optimum",
        ),
    ]:
        assert np.isnan(result.specs[0].price) and why in str(result)
    assert "held back by the upper bound of x[0] and" in str(result) and "about 1.8 " in str(result)


def test_the_printed_result_reads_like_a_data_sheet():
    result = jf.design(SPECS, START, conditions=LOADS, bounds={"C1": (0, 3.5e-12)})
    verdict, _, *lines = [line.split() for line in str(result).splitlines()]
    assert verdict[0] == "PASS:" and result.met
    assert lines[0][:7] == ["spec", "result", "band", "limit", "worst", "at", "condition"]
    assert " ".join(lines[1]).startswith("pass PASS 0 Hz to 1 GHz >= -1 dB")
    assert result.specs[1].condition in lines[2] and "3 GHz" in " ".join(lines[2])
    assert ["C1", "3.5p", "at", "upper"] in lines and "{" not in str(result)
    assert "<td" in result._repr_html_() and "&gt;= -1 dB" in result._repr_html_()
    table = jf.Spec(lambda x, w: x * w["load"], at={"load": [1.0, 5.0], "mode": [0, 2]}, upper=1)
    assert "load = 5, mode = 2" in str(jf.check_design(table, 1.0))


def test_answers_are_of_the_problem_as_it_was():
    factor, scale = [2.0], np.array([3.0])
    response = counted(lambda x, scale: factor[0] * scale[0] * x**2)
    result = jf.check_design(jf.Spec(response, upper=1), 1.0, (scale,))
    factor[0] = scale[0] = 100.0
    assert result.specs[0].sensitivities == pytest.approx(0.12)
    assert pickle.loads(pickle.dumps(result)).specs[0].sensitivities == pytest.approx(0.12)


def printed(function):
    return jf.external(lambda x: float(f"{function(x):.7g}"))


@slow
def test_a_simulator_is_run_again_only_if_it_must_be():
    simulate = printed(lambda x: x[0] ** 2 * np.sqrt(x[1]))
    spec = jf.Spec(simulate, lower=16)
    checked = jf.check_design(spec, [2.0, 4.0])
    assert "no prices" in str(checked) and simulate.calls == 1
    assert checked.specs[0].sensitivities == pytest.approx([0.16, 0.04], rel=1e-3)
    result = jf.design(spec, [2.0, 4.0], objective=length, bounds=(0.1, 20))
    calls = simulate.calls
    assert result.specs[0].price == pytest.approx(0.4 * result.objective / 16, rel=5e-3)
    assert result.specs[0].sensitivities == pytest.approx([0.32, 0.08], rel=5e-3)
    assert simulate.calls == calls


def test_a_trade_off_traces_once_and_resumes(path):
    traces = []
    spec = jf.Spec(lambda x: traces.append(1) or area(x), lower=1, name="area")
    keywords = {"objective": length, "spec": "area", "bounds": (0, 5)}
    jf.trade_off(spec, [1.0, 2.0], limits=[2], **keywords)
    count, limits = len(traces), [9, 1, 30, 4]
    jf.trade_off(spec, [1.0, 2.0], limits=[3, 5, 7], **keywords)
    assert len(traces) <= count + 1  # one look at whether the function has changed
    counts = []
    for _ in range(2):
        curve = jf.trade_off(spec, [1.0, 2.0], limits=limits, checkpoint=path, **keywords)
        counts.append([result.num_evals for result in curve.results])
        assert curve.limits.tolist() == limits and curve.values == pytest.approx([6, 2, 10, 4])
        assert [result.met for result in curve.results] == [True, True, False, True]
        assert curve.results[3].specs[0].price == pytest.approx(0.5) and "FAIL" in str(curve)
    assert counts[0] == counts[1]
    with pytest.raises(ValueError, match="is 'area' meant"):
        jf.trade_off(spec, [1.0, 2.0], spec="aera", limits=limits)
    with pytest.raises(ValueError, match="list of numbers"):
        jf.trade_off(spec, [1.0, 2.0], spec="area", limits=[(1, 2)])


@slow
def test_a_simulators_points_serve_every_limit(path):
    simulate, limits = printed(lambda x: x[0] * x[1] * x[2]), np.array([8, 9, 10, 12])
    spec, keywords = (
        jf.Spec(simulate, lower=8, name="volume"),
        {"objective": jnp.sum, "bounds": (0.1, 20)},
    )
    for _ in range(2):
        curve = jf.trade_off(
            spec, [1.0, 2.0, 5.0], spec="volume", limits=limits, checkpoint=path, **keywords
        )
        assert curve.values == pytest.approx(3 * np.cbrt(limits), rel=1e-4)
        first, *_ = counts = [result.num_evals for result in curve.results]
        assert sum(counts) == simulate.calls
    short = jf.trade_off(
        spec, [1.0, 2.0, 5.0], spec="volume", limits=limits, max_evals=first + 5, **keywords
    )
    assert simulate.calls <= sum(counts) + first + 5 and not short.results[-1].success


@slow
def test_later_limits_take_fewer_runs_than_the_first():
    """Over several starts, since rounding alone can double the runs of one."""

    def runs(x0):
        spec = jf.Spec(printed(lambda x: x[0] * x[1] * x[2]), lower=8, name="volume")
        keywords = {"objective": jnp.sum, "bounds": (0.1, 20), "limits": [8, 9, 10, 12]}
        return [own.num_evals for own in jf.trade_off(spec, x0, spec="volume", **keywords).results]

    counts = np.array([*map(runs, np.random.default_rng(0).uniform(0.8, 1.25, (7, 3)) * [1, 2, 5])])
    assert np.median(counts[:, 1:]) < 0.8 * np.median(counts[:, 0])
