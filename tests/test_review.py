"""The page, as a browser finds it; and the plots that suit measurements and conditions."""

import base64
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxflopt as jf

NAME = """<script>document.title="run"</script> & <b>$x_^$</b> {{ 7*7 }} 増益"""
CONDITIONS = {"_cold <i>": 0.9, "hot $": 1.2}
SPECS = [
    jf.Spec(lambda x, c: c * x["<a>"], lower=1, name=NAME),
    jf.Spec(lambda x, c: x["<a>"] + x["b"], upper=4, name="sum"),
    jf.Spec(lambda x, w, c: c * w * x["b"], (1, 2), lower=1, name="band"),
    jf.Spec(lambda x, w, c: c * w * x["b"], at=[1, 2], upper=9, name="points"),
]


@pytest.fixture(scope="module")
def result():
    return jf.design(SPECS, {"<a>": 1.0, "b": 1.0}, conditions=CONDITIONS, tolerances=0.01)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.cells, self.images = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.images += [dict(attributes)["src"]] if tag == "img" else []

    def handle_data(self, data):
        self.cells += [data] if self.tags[-1:] == ["td"] else []


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_opens_in_chromium(result, tmp_path):
    sampled = jf.estimate_yield(SPECS, result, conditions=CONDITIONS, tolerances=0.1, samples=500)
    jf.review(result, path := tmp_path / "a review.html", sampled=sampled)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", "--dump-dom", path.as_uri()]
    dom = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    page = Page(dom)
    assert {NAME, "<a>", "_cold <i>", "PASS"} <= set(page.cells)
    assert not {"script", "b", "i", "a", "link"} & set(page.tags) and "//" not in re.sub(
        'src="[^"]*"', "", dom
    )
    assert "<title>Design review</title>" in dom and "jaxlib" in dom and "Yield" in dom
    assert page.tags.count("figure") == len(page.images) == 5
    pictures = [
        base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
        for source in page.images
    ]
    texts = [text for own in pictures for text in ElementTree.fromstring(own).itertext()]
    assert (
        "hot $" in texts and "start" in texts and any(own.startswith("<script>") for own in texts)
    )


def test_a_review_refuses_what_it_cannot_do(result, tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        jf.review(result, tmp_path / "none" / "page.html")
    with pytest.raises(TypeError, match="result of a design call"):
        jf.review(result.x, tmp_path / "page.html")
    assert not list(tmp_path.iterdir())


def test_plots_suit_the_spec(result):
    bars, band, points = jf.plot.result(result).axes
    assert [bar.get_width() for bar in bars.patches] == pytest.approx(
        [s.margin for s in result.specs[:2]]
    )
    for axes, style in ((band, "-"), (points, "None")):
        lines = {line.get_label().strip(): line for line in axes.lines}
        for name, factor in CONDITIONS.items():
            w, response = lines[name].get_xydata().T
            np.testing.assert_allclose(response, factor * w * result.x["b"])
            assert lines[name].get_linestyle() == style


def test_a_trade_off_is_drawn():
    spec = jf.Spec(lambda x: x**2, lower=1, name="square")
    curve = jf.trade_off(
        spec, 2.0, objective=lambda x: x, spec="square", limits=[4, 1, 9], bounds=(0.1, 5)
    )
    (axes,) = jf.plot.result(curve).axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 1], [4, 2], [9, 3]], rtol=1e-6)


def test_the_yield_of_another_design_is_refused(tmp_path):
    spec = jf.Spec(lambda x: x, upper=2)
    result, other = (
        jf.check_design(spec, 1.0),
        jf.estimate_yield(spec, 1.5, tolerances=0.1, samples=9),
    )
    with pytest.raises(ValueError, match="yield of another design"):
        jf.review(result, tmp_path / "page.html", sampled=other)
    assert not (tmp_path / "page.html").exists()


# The best line through t squared on [0, 1] is t - 1/8.
T = np.linspace(0, 1, 5)
FIT = jf.Spec(lambda x, t: x[0] + x[1] * t, at=T, lower=T**2, upper=T**2, name="parabola")
RESIDUALS = T - 1 / 8 - T**2


def test_a_fit_is_shown_with_its_residuals_and_not_as_a_failure(tmp_path):
    fit = jf.design(FIT, [0.0, 0.0])
    assert fit.success and not fit.met
    assert str(fit).startswith("FIT: the largest residual is 0.125, in 'parabola'.")
    jf.review(fit, tmp_path / "fit.html")
    for text in (str(fit), re.sub('src="[^"]*"', "", (tmp_path / "fit.html").read_text("utf-8"))):
        assert f"{np.sqrt(np.mean(RESIDUALS**2)):.3g}" in text
        assert not re.search(r"FAIL|misses|\bEase\b|can meet", text)
    response, residuals = jf.plot.result(fit).axes
    (target,) = [line for line in response.lines if line.get_label() == "target"]
    np.testing.assert_allclose(target.get_ydata(), T**2)
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), RESIDUALS, atol=1e-8)


@pytest.mark.parametrize(
    ("other", "verdict"),
    [
        (dict(upper=2), "FIT: the largest residual is 0.125, in 'parabola', and every other spec"),
        (dict(upper=0.5), "FAIL: the design misses 1 of 2 specs."),
        (dict(lower=2, upper=2, hard=True), "FAIL: the design misses 1 of 2 specs."),
    ],
)
def test_a_fit_does_not_hide_a_failure_beside_it(other, verdict):
    result = jf.check_design([FIT, jf.Spec(lambda x: x[1], **other)], [-1 / 8, 1.0])
    assert str(result).startswith(verdict)


def test_a_yield_with_other_tolerances_than_its_design_says_so(tmp_path):
    spec = jf.Spec(lambda x: x, upper=1.05)
    checked = jf.check_design(spec, 1.0, tolerances=0.01)
    for tolerance in (0.01, 0.125):
        sampled = jf.estimate_yield(spec, checked, tolerances=tolerance, samples=100)
        jf.review(checked, tmp_path / "page.html", sampled=sampled)
        text = (tmp_path / "page.html").read_text("utf-8")
        assert "&lt;= 1.05" in sampled._repr_html_()
        assert ("other tolerances" in text) == ("±12.5 %" in text) == (tolerance == 0.125)
