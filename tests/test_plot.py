import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflopt as jf

pytest.importorskip("matplotlib")


def drawn(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


def misfit(x, w):
    return x[0] + x[1] * w - w**2


def wells(x):
    return jnp.array([(x**2 - 1) ** 2 + x / 4, x - 2])


@pytest.fixture(scope="module")
def design():
    specs = [
        jf.Spec(misfit, (0.01, 1), upper=0.2, lower=-0.2, log=True, name="fit"),
        jf.Spec(misfit, (2, 2), upper=0),
    ]
    return jf.design(specs, [0.0, 1.0], tolerances=0.01)


@pytest.fixture(scope="module")
def multistart():
    return jf.multistart(wells, [-2.0, -0.5, 2.0, np.nan])


def shaded(axes, label):
    return [area for area in axes.collections if area.get_label() == label]


def test_specs_that_share_a_response_share_a_panel(design):
    (axes,) = jf.plot.responses(design).axes
    assert axes.get_xscale() == "log"
    assert [line.split(",")[0] for line in axes.get_title().split("\n")] == [
        "fit: PASS",
        "spec 2: PASS",
    ]
    w, response = drawn(axes, "response")[0].T
    assert np.sum((w > 1) & (w < 2)) > 10  # the transition band
    np.testing.assert_allclose(response, misfit(np.asarray(design.x), w), atol=1e-14)
    assert [limit[0, 1] for limit in drawn(axes, "limit")] == [0.2, -0.2, 0]
    active = np.vstack(drawn(axes, "worst points"))
    np.testing.assert_allclose(np.abs(active[:, 1]), np.full(3, 0.2 + design.value))
    assert len(shaded(axes, "forbidden")) == 3 and shaded(axes, "over the corners")


def test_the_users_text_is_drawn_as_typed_and_units_get_prefixes(tmp_path):
    name, labels = "cost_$ vs budget_$", {"xlabel": "frequency (Hz)", "ylabel": "$_^$ (V)"}
    spec = jf.Spec(lambda x, f: x * f, (1e9, 2e9), upper=3e-3, name=name, **labels)
    result = jf.check_design(spec, 1e-12)
    figure = jf.plot.result(result)
    figure.savefig(tmp_path / "picture.png")
    (axes,) = figure.axes
    assert axes.get_title() == f"{name}: PASS, clearance 1 mV"
    assert "2 GHz" in repr(result) and "frequency" in axes.get_xlabel()
    assert "G" in axes.get_xlabel() + axes.get_xticklabels()[-1].get_text()


def test_two_axes_get_a_map_of_the_clearance():
    spec = jf.Spec(lambda x, w: x * w["u"] * w["v"], {"u": (0, 1), "v": (0, 2)}, upper=1)
    axes, _ = jf.plot.result(jf.check_design(spec, 1.0)).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("u", "v")
    u, v = np.meshgrid(np.linspace(0, 1, 65), np.linspace(0, 2, 65))
    np.testing.assert_allclose(axes.collections[0].get_array(), 1 - u * v, atol=1e-14)


def test_a_yield_gets_the_spread_and_a_histogram():
    spec = jf.Spec(lambda x, w: x * w, (0, 1), upper=1.05)
    result = jf.estimate_yield(spec, 1.0, tolerances=0.1, samples=2000)
    spread, margins = jf.plot.result(result).axes
    assert shaded(spread, "over some builds")
    passing = sum(bar.get_height() for bar in margins.patches if bar.get_x() > -1e-12)
    assert passing == pytest.approx(100 * result.value)


def test_errors_mark_the_active_ones(multistart):
    (axes,) = jf.plot.errors(multistart.best).axes
    np.testing.assert_allclose(drawn(axes, "worst points")[0], [[0, multistart.best.value]])


def test_convergence_ends_at_the_value(design, multistart):
    for result in (design, multistart.best):
        (axes,) = jf.plot.convergence(result).axes
        assert axes.lines[0].get_ydata()[-1] == pytest.approx(float(result.value))


def test_optima_are_labelled_with_their_counts(multistart):
    (axes,) = jf.plot.optima(multistart).axes
    assert [text.get_text()[-3:] for text in axes.texts] == ["(2)", "(1)"]


def test_every_result_can_be_saved_and_shown(design, multistart, tmp_path):
    for result in (design, multistart, multistart.best):
        figure = jf.plot.result(result)
        figure.savefig(tmp_path / "picture.svg")
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_wrong_arguments_are_refused(design, multistart):
    with pytest.raises(TypeError, match="solution must be a Solution"):
        jf.plot.errors(design)
    with pytest.raises(ValueError, match="batch"):
        jf.plot.result(multistart.solutions)


@pytest.mark.slow
def test_matplotlib_is_optional():
    code = "import sys; sys.modules['matplotlib'] = None; import jaxflopt; print(1); jaxflopt.plot"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "1\n"
    assert 'pip install ".[plot]"' in run.stderr


@pytest.mark.slow
def test_a_spec_with_a_sigma_gets_its_histogram_and_its_blame():
    spec = jf.Spec(lambda x, u: x + 3 * u["$a$"][0] + 4 * u["b"][0], upper=20, name="offset")
    result = jf.check_design(spec, 0.0, draws={"$a$": 1, "b": 1}, sigma=3)
    histogram, blame = jf.plot.result(result).axes[-2:]
    assert (
        "offset: 4.00 sigma" in histogram.get_title() and drawn(histogram, "limit")[0][0, 0] == 20
    )
    assert [label.get_text() for label in blame.get_yticklabels()] == ["b", "$a$"]
    assert [bar.get_width() for bar in blame.patches] == pytest.approx([64, 36])
