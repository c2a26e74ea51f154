import io
import re

import numpy as np
import pytest
from staged import METHODS, X0, as_bytes, errors

import jaxflopt as jf


def start(name="flopt2"):
    return jf.Run(jf.minimax, errors, X0, method=METHODS[name])


def printed(run, *args, **keywords):
    file = io.StringIO()
    jf.report(run, *args, **keywords, file=file)
    return file.getvalue()


def last_column(text, name):
    return [float(line.split()[-1]) for line in text.splitlines() if line.startswith(f"  {name}[")]


def test_the_figures_of_the_reports_third_example():
    inputs, first, _, third, fourth, *_ = printed(start()).split("Cycle ")
    assert re.search(r"eta +0\.0005", inputs)
    assert "objective 2.4033042 after 13 evaluations" in first
    multipliers = [0.39724138, 0.49556128, 0.10719733]
    np.testing.assert_allclose(last_column(first, "e"), multipliers, atol=1e-7)
    assert "order 2" in third and "order 3" not in third
    np.testing.assert_allclose(last_column(third, "x"), [1.1370098, 0.90117757], atol=1e-7)
    assert "with 2 kept" in fourth


@pytest.mark.parametrize("name", METHODS)
def test_printing_changes_nothing_and_shows_every_cycle(name, capsys):
    solution = jf.report(start(name), every=2)
    text = capsys.readouterr().out
    assert as_bytes(solution) == as_bytes(start(name).advance().solution)
    assert text.count("  objective ") - text.count("  objective  ") == len(solution.history)
    iterations = [int(n) for n in re.findall(r"^ +(\d+) .*\]$", text, re.MULTILINE)]
    assert iterations[:3] == [0, 2, 4] and len(set(iterations)) == len(iterations)
    assert str(solution) in text


def test_the_levels_of_detail():
    least, more = (printed(start(), 0, inputs=False, detail=detail) for detail in (0, 1))
    assert not re.search("Input|iteration|order 1|normalised|multiplier", least)
    assert "order 1" in more and "normalised" in more and "multiplier" not in more


def test_a_run_that_is_under_way_or_done():
    whole = printed(start(), 0)
    assert printed(start().advance(30), 0) == printed(start().advance(), 0) == whole


def test_names_constraints_and_long_tables():
    fit = jf.sampled(lambda x, t: x["slope"] * t - t**2, np.linspace(0, 1, 50))
    run = jf.Run(
        jf.minimax,
        fit,
        {"slope": 0.5},
        absolute=True,
        bounds=(0, None),
        ineq=lambda x: 0.7 - x["slope"],
        method=jf.Flopt2(),
    )
    text = printed(run)
    assert "x['slope']" in text and "e[49] - alpha ineq" in text
    assert "and 10 lower ones" in text and "-inf" not in text
    assert float(re.search(r"^  ineq +(\S+)$", text, re.MULTILINE)[1]) == pytest.approx(1, rel=1e-3)


def test_wrong_calls():
    with pytest.raises(TypeError, match="run must be a Run"):
        jf.report(errors)
    with pytest.raises(ValueError, match="every"):
        jf.report(start(), -1)
    with pytest.raises(ValueError, match="detail"):
        jf.report(start(), detail=3)
