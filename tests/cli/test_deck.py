import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

import jaxflopt as jf
from jaxflopt._cli import jobs
from jaxflopt._cli.deck import read_deck
from jaxflopt._cli.files import Mistake

_DECKS = Path(__file__).parents[1] / "data" / "decks"
_FREE = ["100 10 1 1", "0 0.0005 4 4", "2 2", "1e-8 1e-8", "1 3 2"]


def free(text, separator):
    lines = text.replace("1.E-           8", "1.E-8 ").splitlines()
    return "\n".join(separator.join(line.split()) for line in lines)


_SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "lower case": lambda text: text.lower().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n") + " \n\x1a").encode(),
    "80 columns": lambda text: "".join(f"{line:80}\n" for line in text.splitlines()).encode(),
    "tab stops": lambda text: text.replace("1.E-    ", "1.E-\t").encode(),
    "blank zeros": lambda text: re.sub(r"(?m)(^| )0\.0(?= |$)", r"\1   ", text).encode(),
    "comments": lambda text: ("C INPUT DATA\n" + text.replace("\n", " ! é\n")).encode("cp1252"),
    "spaces": lambda text: free(text, " ").encode(),
    "tabs": lambda text: free(text, "\t").encode(),
    "commas": lambda text: free(text, ",").encode(),
    "commas and spaces": lambda text: free(text, ", ").encode(),
}


def contents(deck):
    settings = [np.asarray(value).tolist() for value in dataclasses.astuple(deck.method)]
    return deck.x.tolist(), settings, deck[2:]


@pytest.fixture
def read(tmp_path):
    def read(changes, size=2):
        lines = dict(enumerate(_FREE, 1)) | changes
        path = tmp_path / "deck.txt"
        path.write_text("\n".join(line for line in lines.values() if line is not None))
        return read_deck(str(path), size, jf.Flopt2())

    return read


@pytest.mark.parametrize("name", jobs.EXAMPLE_METHODS)
@pytest.mark.parametrize("way", _SAVED)
def test_decks_as_editors_save_them(name, way, tmp_path):
    original, saved = _DECKS / f"{name}.txt", tmp_path / "deck.txt"
    saved.write_bytes(_SAVED[way](original.read_text()))
    decks = [jobs.with_deck(jobs.example(name), str(path))[1] for path in (original, saved)]
    assert contents(decks[0]) == contents(decks[1])


@pytest.mark.parametrize(
    ("name", "x", "value", "evaluations"),
    [
        ("rosenbrock", [1, 1], 0, 47),
        ("beale", [4 / 3, 7 / 9, 4 / 9], 1 / 9, 40),
        ("three-functions", [1.1390346, 0.8995623], 1.9522246, 46),
        ("rosen-suzuki", [0, 1, 2, -1], -44, 76),
        ("transformer", [1, 1.6347073, 1, 3.1622777, 1, 6.1173032], 0.19729074, 72),
    ],
)
def test_the_decks_reproduce_the_reports_figures(name, x, value, evaluations):
    job, _ = jobs.with_deck(jobs.example(name), str(_DECKS / f"{name}.txt"))
    keywords = {key: setting for key, setting in job.keywords.items() if setting}
    solution = getattr(jf, job.solver)(job.function, job.x0, **keywords)
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=1e-6)
    assert solution.value == pytest.approx(value, rel=1e-6, abs=1e-20)
    assert solution.history.evaluations.sum() <= 1.1 * evaluations


@pytest.mark.parametrize(
    "card",
    [
        "1.D-8 .1d-7",
        "1.0-8, +10.E-09,",
        "2*1E-8",
        "1.E- 8   1.E-  8",
        "1e-8\n1e-8",
        "0.1000000000E-070.1000000000E-07",
        "1e\N{MINUS SIGN}8\N{NO-BREAK SPACE}1e-8",
    ],
)
def test_spellings(card, read):
    assert read({4: card}).method.eps.tolist() == [1e-8, 1e-8]


def test_blank_and_touching_fields(read):
    deck = read({1: "1000010000         1", 2: f"{'':16}{0.001:<16}{8:<16}2", 3: ",3"})
    assert contents(deck) == contents(read({1: "10000 10000 0 1", 2: "0 .001 8 2", 3: "0 3"}))
    assert read({3: f"{'':16}3."}).x.tolist() == [0, 3]


def test_what_the_switches_mean(read):
    assert read({1: "100 -5 0 0"}).method.eta == 0
    assert read({1: "100 -5 0 0"})[2:] == (5, False, 2)
    sequence = read({5: "0 3 0"}).method
    assert (sequence.cycles, sequence.order) == (8, 0)
    for factor in ("", "0", "1"):
        assert read({2: f"0 0 10 {factor}", 5: "0 0 0"}).method.cycles == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({1: "1O0 10 1 1"}, r"line 1, field 1 \(MAX\): '1O0' is not a number"),
        ({1: "100 2.5 1 1"}, r"line 1, field 2 \(IPT\): must be a whole number"),
        ({1: "100 10 1 2"}, r"line 1, field 4 \(IREDU\): must be 0 or 1"),
        ({1: "100 10 1 1 7"}, "line 1, field 5"),
        ({2: "0 0.0005 0.5 4"}, r"line 2, field 3 \(P0\)"),
        ({2: "0 0.0005 4 1"}, r"line 2, field 4 \(FACTOR\)"),
        ({2: "0,0 0,0005 4,0 4,0"}, "line 2, field 5.*decimals with a point"),
        ({3: "2 nan"}, r"line 3, field 2 \(X\(2\)\)"),
        ({3: "2 1e999"}, "too large"),
        ({3: "2 2 2"}, "line 3, field 3"),
        ({4: "1e-8"}, r"line 4, field 2 \(EPS\(2\)\): must be positive"),
        ({4: "1.E-           81.X-           8"}, r"line 4, field 2 \(EPS\(2\)\)"),
        ({5: "1 3 5"}, r"line 5, field 3 \(JPRINT\)"),
        ({5: None}, "line 4: the deck ends"),
        ({6: "1 3 2"}, "line 5: .* should be the last"),
        (dict.fromkeys(range(1, 6)), "ends after 0 cards"),
    ],
)
def test_a_bad_card_is_named(changes, message, read):
    with pytest.raises(Mistake, match=message):
        read(changes)


@pytest.mark.parametrize("size", [1, 3, 4, 6])
def test_another_problems_deck_is_refused(size, read):
    with pytest.raises(Mistake, match="line"):
        read({}, size)
