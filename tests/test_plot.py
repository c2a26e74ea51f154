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


def test_responses_show_limits_envelope_and_active_points(design):
    band, single = jf.plot.responses(design).axes
    assert band.get_xscale() == "log"
    assert band.get_title().startswith("fit: pass")
    w, response = drawn(band, "response")[0].T
    np.testing.assert_allclose(response, misfit(np.asarray(design.x), w), atol=1e-14)
    assert [limit[0, 1] for limit in drawn(band, "limit")] == [0.2, -0.2]
    (active,) = drawn(band, "active")
    assert len(active) == 3
    np.testing.assert_allclose(np.abs(active[:, 1]), 0.2 + design.value)
    assert band.collections
    assert not drawn(single, "active")


def test_errors_mark_the_active_ones(multistart):
    (axes,) = jf.plot.errors(multistart.best).axes
    np.testing.assert_allclose(drawn(axes, "active")[0], [[0, multistart.best.value]])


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


def test_matplotlib_is_optional():
    code = "import sys; sys.modules['matplotlib'] = None; import jaxflopt; print(1); jaxflopt.plot"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "1\n"
    assert 'pip install ".[plot]"' in run.stderr
