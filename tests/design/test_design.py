import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import freqz, remez

import jaxflopt as jf
from jaxflopt import Spec, Status
from jaxflopt._design.statement.labels import Label
from jaxflopt.problems.transformer import reflection

DENSE = 100_001
MATCH = Spec(reflection, (0.5, 1.5), upper=0.0)


def transformer_start(sections):
    return np.ravel([[0.9, 10 ** ((k + 0.5) / sections)] for k in range(sections)])


def worst_reflection(x, tolerance, samples=DENSE):
    w = np.linspace(0.5, 1.5, samples)
    signs = np.array(list(itertools.product([-1, 1] if tolerance else [0], repeat=len(x))))
    worst = jax.jit(lambda xs: jax.lax.map(lambda x: reflection(x, w).max(), xs).max())
    return float(worst(np.asarray(x) * (1 + tolerance * signs)))


@pytest.mark.slow
@pytest.mark.parametrize("sections", range(2, 8))
def test_transformers_reach_the_chebyshev_ripple(sections):
    k = 9 / np.sqrt(40) / np.cosh(sections * np.arccosh(np.sqrt(2)))
    result = jf.design(MATCH, transformer_start(sections))
    assert result.success
    assert result.value == pytest.approx(k / np.hypot(1, k), rel=1e-7)
    assert worst_reflection(result.x, 0) <= result.value * (1 + 1e-7)
    assert result.corners_hold is None
    assert result.specs[0].corner is None


@pytest.mark.slow
def test_a_toleranced_design_beats_the_nominal_one():
    nominal = jf.design(MATCH, transformer_start(3))
    result = jf.design(MATCH, nominal, tolerances=0.05)
    assert result.success
    assert result.corners_hold
    assert worst_reflection(result.x, 0.05) == pytest.approx(result.value, rel=1e-7)
    assert result.value < 0.99 * worst_reflection(nominal.x, 0.05)
    (spec,) = result.specs
    at_corner = reflection(result.x * (1 + 0.05 * spec.corner), spec.w)
    assert at_corner == pytest.approx(result.value, rel=1e-12)


@pytest.mark.slow
def test_twelve_toleranced_variables():
    result = jf.design(MATCH, transformer_start(6), tolerances=0.01)
    assert result.success
    assert result.history[-1].corners == 4096
    assert result.history[1].corners < 4096
    assert worst_reflection(result.x, 0.01, 401) <= result.value * (1 + 1e-7)


TRACES = []


def misfit(c, w, share):
    TRACES.append(1)
    return jnp.polyval(c, w) - share * jnp.exp(w) - (1 - share) * w**2


FIT = Spec(misfit, (-1, 1), upper=0, lower=0)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 4])
def test_exp_agrees_with_a_linear_programme(degree):
    w = np.cos(np.linspace(0, np.pi, 20_001))
    basis, ones = np.vander(w, degree + 1), np.ones((len(w), 1))
    # The residual of a fit, scaled to 1, keeps the programme's absolute tolerance out of the way.
    residual = np.exp(w) - basis @ np.linalg.lstsq(basis, np.exp(w))[0]
    scale = np.abs(residual).max()
    programme = linprog(
        np.eye(degree + 2)[-1],
        np.block([[basis, -ones], [-basis, -ones]]),
        np.concatenate([residual, -residual]) / scale,
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    result = jf.design(FIT, np.zeros(degree + 1), 1.0)
    assert result.success
    assert result.value == pytest.approx(programme.fun * scale, rel=1e-7)


def test_other_numbers_in_a_spec_need_no_new_programs():
    jf.design(FIT, np.zeros(3), 1.0)
    TRACES.append(1)  # which that call does too, unless an earlier test has traced it
    before = len(TRACES)
    result = jf.design(Spec(misfit, (-2, 3), upper=0.1, lower=-0.2, weight=3), [1, 2, 3], 0.5)
    assert len(result.history) > 1
    assert len(TRACES) == before + 1  # since the list, which the function reaches, has changed


def test_an_optimum_of_zero():
    result = jf.design(FIT, np.ones(3), 0.0)
    assert result.success
    assert result.value < 1e-14


def test_a_value_of_zero_by_chance():
    ripple = jf.design(FIT, np.zeros(3), 1.0).value
    result = jf.design(Spec(misfit, (-1, 1), upper=ripple, lower=-ripple), np.zeros(3), 1.0)
    assert result.success
    assert abs(result.value) < 1e-12


def test_a_nan_response_is_a_status():
    result = jf.design(FIT, np.zeros(3), np.nan)
    assert result.status == Status.NONFINITE
    assert not result.success
    assert not result.met
    assert "FAIL" in repr(result)


def test_the_budget_covers_all_solves(capsys):
    result = jf.design(FIT, np.zeros(3), 1.0, max_evals=4, progress=True)
    assert result.status == Status.MAX_EVALS
    assert result.num_evals <= 4
    w = np.linspace(-1, 1, DENSE)
    assert result.value == pytest.approx(float(np.abs(misfit(result.x, w, 1.0)).max()), rel=1e-7)
    assert capsys.readouterr().err.startswith("round 1")


def amplitude(h, w):
    return h @ jnp.cos(w * (jnp.arange(len(h)) + 0.5))


def test_a_stop_band_in_decibels_agrees_with_remez():
    taps = remez(16, [0, 0.6, 1.4, np.pi], [1, 0], fs=2 * np.pi, grid_density=512)
    ripple = np.abs(freqz(taps, worN=np.linspace(1.4, np.pi, DENSE))[1]).max()

    def decibels(h, w):
        return 20 * jnp.log10(jnp.abs(amplitude(h, w)) * (w < np.pi))

    specs = [
        Spec(amplitude, (0, 0.6), lower=1 - ripple, upper=1 + ripple, weight=8.7 / ripple),
        Spec(decibels, (1.4, np.pi), upper=20 * np.log10(ripple)),
    ]
    result = jf.design(specs, 0.6 * np.sinc(0.3 * (np.arange(8) + 0.5)) * np.hamming(16)[8:])
    assert result.success
    assert -1e-3 < result.value <= 0
    np.testing.assert_allclose(result.x, 2 * taps[8:], atol=1e-6)


def gain(parts, hertz):
    s = 2j * jnp.pi * hertz
    current = 1 + 50 * s * parts["C"][0]
    voltage = 50 + s * parts["L"] * current
    current += s * parts["C"][1] * voltage
    return 20 * jnp.log10(jnp.abs(100 / (voltage + 50 * current)))


@pytest.mark.slow
def test_henries_farads_and_a_stepped_limit():
    def mask(hertz):
        return jnp.where(hertz < 2.1e9, jnp.inf, jnp.where(hertz < 3.05e9, -10, -30))

    specs = [
        Spec(gain, (1e3, 1e9), lower=-1, weight=10, log=True, name="pass band"),
        Spec(gain, (2e9, 2e10), upper=mask, log=True),
        Spec(gain, (1.5e9, 1.5e9), upper=0),
    ]
    result = jf.design(
        specs,
        {"L": 8e-9, "C": [3e-12, 3e-12]},
        tolerances={"L": 0.02, "C": 0},
        bounds=(0, None),
        ineq=lambda parts: 8.1e-9 - parts["L"],
    )
    assert result.success
    assert result.x["L"] == pytest.approx(8.1e-9, rel=1e-9, abs=0)
    passing, stopping, single = result.specs
    assert (passing.side, stopping.side, single.w) == ("lower", "upper", 1.5e9)
    assert stopping.w == pytest.approx(3.05e9, rel=1e-10)
    assert (stopping.corner["L"], *stopping.corner["C"]) == (-1, 0, 0)
    corners = [{**result.x, "L": result.x["L"] * factor} for factor in (0.98, 1.02)]
    lowest = min(gain(parts, np.geomspace(1e3, 1e9, DENSE)).min() for parts in corners)
    assert passing.margin == pytest.approx(10 * (float(lowest) + 1), rel=1e-7)
    assert stopping.margin == pytest.approx(-30 - float(gain(corners[0], 3.05e9)), rel=1e-9)
    assert result.value == -min(spec.margin for spec in result.specs)
    table = [line.split("  ")[0] for line in repr(result).splitlines()[3:6]]
    assert table == ["pass band", "spec 2", "spec 3"]
    assert "PASS" in repr(result).splitlines()[5]


def resonance(x, w, q):
    return (1 + (x[0] - 1.3) ** 2 + (x[1] - 2) ** 2) / (1 + (q * (w - x[0])) ** 2) + 0.1 * x[1]


@pytest.mark.parametrize("q", [30.0, 500.0])
def test_a_resonance_cannot_slip_between_the_points(q):
    spec = Spec(resonance, (1, 2), upper=0)
    result = jf.design(spec, [1.7, 1.0], q, bounds=([1.1, 0], [1.9, 5]))
    assert result.success
    assert result.value == pytest.approx(1.1975, rel=1e-9)


def test_a_sharp_peak_that_looks_low_among_many():
    def comb(x, w):
        return (x - 1) ** 2 + jnp.cos(600 * w) + 2.2 / (1 + ((w - 0.5185) / 6e-4) ** 2)

    result = jf.design(Spec(comb, (0, 1), upper=0), 0.0)
    assert result.success
    tip = float(comb(1, np.linspace(0.518, 0.519, DENSE)).max())
    assert result.value == pytest.approx(tip, rel=1e-9)


def test_a_worst_case_inside_the_box_is_reported():
    spec = Spec(lambda x, w: w - 100 * (x - 1) ** 2, (0, 1), upper=0.5)
    result = jf.design(spec, 1.0, tolerances=0.1, bounds=(0.99, 1.0))
    assert result.value < 0
    assert result.corners_hold is False
    assert not result.met
    assert result.specs[0].interior_margin < -0.49
    assert "a build inside the tolerances is worse" in repr(result)


def line(x, w):
    return x[0] * w


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"response": 1.0}, TypeError, "response"),
        ({"response": lambda x, w: x[:0]}, ValueError, "response returned an empty array"),
        ({"response": lambda x, w: 1j * w}, TypeError, "response.*modulus"),
        ({"response": lambda x, w: None}, TypeError, "response"),
        ({"band": (2, 1)}, ValueError, "band"),
        ({"band": (0, np.inf)}, ValueError, "band"),
        ({"band": 1.0}, ValueError, "band"),
        ({"log": True}, ValueError, "band must be positive"),
        ({"upper": None}, ValueError, "needs a limit"),
        ({"upper": np.nan}, ValueError, "upper"),
        ({"upper": [1, 2]}, TypeError, "upper"),
        ({"upper": lambda w: 1 if w > 0 else 2}, TypeError, "upper must be a JAX function"),
        ({"upper": lambda w: jnp.inf}, ValueError, "asks nothing"),
        ({"lower": 2}, ValueError, "lower is 2"),
        ({"lower": lambda w: 2 * w}, ValueError, "no room at w = 0.501"),
        ({"weight": 0}, ValueError, "weight"),
        ({"weight": lambda w: w - 0.5}, ValueError, "weight"),
        ({"samples": 2}, ValueError, "samples"),
        ({"name": 3}, TypeError, "name"),
    ],
)
def test_a_wrong_spec_is_refused(change, error, words):
    with pytest.raises(error, match=words):
        jf.design(Spec(**{"response": line, "band": (0, 1), "upper": 1, **change}), [1.0, 2.0])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"specs": []}, ValueError, "specs"),
        ({"specs": line}, TypeError, "specs"),
        ({"specs": [line]}, TypeError, "specs"),
        ({"tolerances": -0.1}, ValueError, "tolerances"),
        ({"tolerances": 5}, ValueError, "tolerances are relative"),
        ({"tolerances": [0.1] * 3}, ValueError, "tolerances"),
        ({"bounds": (1, 0)}, ValueError, "bounds"),
        ({"seed": 0.5}, TypeError, "seed"),
    ],
)
def test_a_wrong_call_is_refused(change, error, words):
    with pytest.raises(error, match=words):
        jf.design(**{"specs": Spec(line, (0, 1), upper=1), "x0": [1.0, 2.0], **change})


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
@pytest.mark.parametrize(
    "call",
    [
        lambda a: jf.design(Spec(line, (0, 1), upper=1), [a]),
        lambda a: jf.design(Spec(line, (0, 1), upper=a), [1.0]),
        lambda a: jf.design(Spec(lambda x, w: a * x * w, (0, 1), upper=1), 1.0),
    ],
)
def test_transformations_are_refused(transform, call):
    with pytest.raises(TypeError, match="design cannot run under"):
        transform(call)(1.0)


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("H(s)", "0.5"),
        ("Vout(t)", "0.5"),
        ("delay (s)", "500 ms"),
        ("time(s)", "500 ms"),
        ("S21(dB)", "0.5 dB"),
    ],
)
def test_an_argument_is_no_unit(label, text):
    assert Label.of(label).quantity(0.5) == text
