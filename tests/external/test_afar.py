"""A simulator far from its answer: measurements that have no value, notches, and ranges alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflopt as jf

STAGES = {name: (0.1, 100) for name in "abcdef"}
DEAD = dict.fromkeys(STAGES, 0.1)


def loop(x):
    """Six stages, whose gains multiply. There is no bandwidth until the gain is over 1e10, which
    hardly any point of the box has."""
    gains = np.array(list(x.values()), float)
    decades = np.log10(gains).sum()
    bandwidth = decades - 10 if decades > 10 else np.nan
    return {"gain": decades, "bandwidth": bandwidth, "power": gains.sum()}


def loop_specs(simulator):
    return [
        jf.Spec(lambda x: simulator(x)["gain"], lower=10.5, name="gain"),
        jf.Spec(lambda x: simulator(x)["bandwidth"], lower=1, name="bandwidth"),
    ]


def test_a_design_goes_down_on_the_specs_that_have_values():
    simulator = jf.external(loop)
    power = lambda x: simulator(x)["power"]  # noqa: E731
    result = jf.design(loop_specs(simulator), DEAD, bounds=STAGES, objective=power)
    # The least sum of six numbers with a product of 1e11.
    assert result.success and result.met
    assert result.objective == pytest.approx(6 * 10 ** (11 / 6), rel=1e-4)


def test_a_missing_output_does_not_spoil_the_slopes_of_a_plain_solve():
    simulator = jf.external(loop)

    def errors(x):
        found = simulator(x)
        return jnp.array([11 - found["gain"], 1 - jnp.sqrt(found["bandwidth"])])

    solution = jf.minimax(errors, DEAD, bounds=STAGES)
    assert solution.success and solution.value == pytest.approx(1 - 2**0.5, rel=1e-6)


@pytest.mark.slow
def test_a_value_that_never_comes_is_reported():
    simulator = jf.external(lambda x: {**loop(x), "bandwidth": np.nan})
    result = jf.design(loop_specs(simulator), DEAD, bounds=STAGES)
    assert result.status == jf.Status.NONFINITE and "'bandwidth'" in result.message


def notched(x):
    """A slope down to 0.5 at x = 3, with a narrow notch at x = 1."""
    u = np.log(x)
    return 0.5 + (u - np.log(3)) ** 2 - 0.8 * np.exp(-((u / 0.1) ** 2))


@pytest.mark.parametrize("limit", [0.6, 0.4])
def test_a_design_that_misses_its_specs_looks_beyond_a_notch(limit):
    result = jf.design(jf.Spec(jf.external(notched), upper=limit), 1.0, bounds=(0.1, 10))
    assert result.success and result.met == (limit > 0.5)
    assert result.x == pytest.approx(3, rel=1e-3)


def wells(x):
    """The well at the centre of the box is 1 deep, and the one at (-3, 3) is 2 deep."""
    return min(x @ x / 4 - 1, (x - [-3, 3]) @ (x - [-3, 3]) / 4 - 2)


BOX = [(-5, 5), (-5, 5)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_simulator_is_explored_from_its_ranges(seed):
    result = jf.design(jf.Spec(jf.external(wells), upper=-1.9), None, bounds=BOX, seed=seed)
    assert result.success and result.met and result.x == pytest.approx([-3, 3], abs=1e-3)


@pytest.mark.slow
def test_exploring_keeps_to_its_budget_and_goes_on_from_a_checkpoint(path):
    calls = []
    spec = jf.Spec(jf.external(lambda x: calls.append(x) or wells(x)), upper=-2.5)
    result = jf.design(spec, None, bounds=BOX, max_evals=150, checkpoint=path)
    assert not result.met and len(calls) <= 150 and "found no design" in result.message
    again = jf.design(spec, None, bounds=BOX, max_evals=150, checkpoint=path)
    assert len(calls) <= 150 and again.x == pytest.approx(result.x)
    assert result.x == pytest.approx([-3, 3], abs=0.1)


def test_an_interrupted_search_keeps_its_best_design(path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 10:
            raise KeyboardInterrupt
        return loop(x)

    specs = loop_specs(jf.external(simulate))
    with pytest.raises(KeyboardInterrupt):
        jf.design(specs, DEAD, bounds=STAGES, explore=True, until_met=True, checkpoint=path)
    result = jf.design(specs, DEAD, bounds=STAGES, explore=True, until_met=True, checkpoint=path)
    assert result.met and all(np.prod(list(x.values())) > 1e-5 for x in calls[10:])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_explore_takes_a_simulator(seed, path):
    simulator = jf.external(wells)
    found = jf.explore(simulator, BOX, seed=seed, checkpoint=path)
    assert found.best.success and found.best.x == pytest.approx([-3, 3], abs=1e-4)
    assert [own.value for own in found.optima] == pytest.approx([-2, -1])
    assert found.num_evals == simulator.calls == found.history.evaluations[-1]
    again = jf.explore(simulator, BOX, seed=seed, checkpoint=path)
    assert again.best.value == found.best.value and simulator.calls == found.num_evals


@pytest.mark.slow
def test_explore_keeps_a_simulator_to_its_budget_target_and_constraints():
    simulator = jf.external(wells)
    assert jf.explore(simulator, BOX, max_evals=40).num_evals == simulator.calls <= 40
    assert "reached the target" in jf.explore(simulator, BOX, target=-1.5).message
    found = jf.explore(simulator, BOX, eq=lambda x: x[0] + 2, max_evals=300)
    assert found.best.success and found.best.value == pytest.approx(-1.75)


def test_explore_says_when_a_simulator_never_works():
    found = jf.explore(jf.external(lambda x: np.full(2, np.nan)), BOX, max_evals=80)
    assert not found.best.success and "No point that it tried had a finite" in found.message


@pytest.mark.slow
def test_only_a_search_that_has_looked_from_afar_advises_easing_a_spec():
    spec = jf.Spec(jf.external(notched), upper=0.4)
    assert "Ease" in str(jf.design(spec, 1.0, bounds=(0.1, 10)))
    for explore in (False, True):
        printout = str(jf.design(spec, 1.0, bounds=(0.1, 10), max_evals=6, explore=explore))
        assert (
            "The design misses" in printout
            and "Ease" not in printout
            and "ease the limits" not in printout
        )


@pytest.mark.slow
def test_noise_that_holds_a_design_back_is_named():
    def ragged(x):
        return 1 + np.log(x / 3) ** 2 + 0.002 * np.sin(1e9 * x)

    result = jf.design(jf.Spec(jf.external(ragged), upper=0.5), 1.0, bounds=(0.1, 10))
    assert not result.met and "Noise in the results" in result.message
    smooth = jf.design(jf.Spec(jf.external(notched), upper=0.4), 1.0, bounds=(0.1, 10))
    assert "Noise" not in smooth.message


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"tolerances": 0.01}, {"steps": 1}])
def test_no_search_is_begun_once_the_time_has_run_out(keywords):
    simulator = jf.external(lambda x: np.sum(np.log(x / 3) ** 2))
    spec = jf.Spec(simulator, upper=0.5)
    result = jf.design(spec, None, bounds=[(1, 100)] * 2, max_time=1e-3, **keywords)
    assert result.status == jf.Status.MAX_EVALS and "max_time" in result.message
    assert simulator.calls <= (15 if "tolerances" in keywords else 8)  # corners are still checked
