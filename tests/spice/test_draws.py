"""A netlist's own draws, and tolerances on parts that are not sized."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from netlists import KIT, KIT_STARTUP, control, needs_kit, needs_ngspice, save
from scipy import stats

import jaxflopt as jf
from jaxflopt._cli import sizing_file

slow = pytest.mark.slow

pytestmark = needs_ngspice
JOBS = Path(__file__).parents[2] / "benchmarks"

# 1 mA through four legs in series, each with two draws, at three depths. The sum has a deviation of
# (4 x 10^2 + 4 x 20^2)^0.5 mV.
NESTED = """nested
.param i=1m
.subckt leg a b params: r=1k
.param extra={agauss(0,20,1)}
Ra a m {gauss(r,0.03,3)}
Rb m b {500+extra}
.ends
.subckt pair a b
X1 a m leg
X2 m b leg r=1k ; as it was
.ends
I1 0 out {i}
Xtop out n pair
Xbottom n 0 pair
.op
"""
SPREAD = 2000**0.5 / 1000


def test_each_instance_has_its_own(circuit):
    own = circuit(NESTED)
    names = [
        f"{a}.{b}.{c}" for a in ("Xtop", "Xbottom") for b in ("X1", "X2") for c in ("extra", "Ra")
    ]
    assert list(own.draws) == names
    result = jf.check_design(jf.Spec(own["v(out)"], upper=6.2), {"i": 1e-3}, sigma=3)
    (spec,) = result.specs
    assert spec.response == pytest.approx(6 + 3 * SPREAD) and "means" not in result.message
    assert spec.sigma == pytest.approx(0.2 / SPREAD)
    assert spec.contributions["Xtop.X1"] == pytest.approx(0.25)
    assert spec.contributions["Xtop"] == pytest.approx(0.5)


@slow
def test_a_yield_agrees_with_the_closed_form_and_is_repeatable(circuit, tmp_path):
    own = circuit(NESTED, workers=2)
    spec = jf.Spec(lambda x: own["v(out)"](x) - 6, upper=SPREAD)  # through a function of the user's
    first, again = (jf.estimate_yield(spec, {"i": 1e-3}, samples=300) for _ in range(2))
    assert first.interval[0] < stats.norm.cdf(1) < first.interval[1] and first.value == again.value
    assert (tmp_path / "my circuits" / "a b.cir").read_text() == NESTED


@slow
def test_the_most_current_for_three_sigmas(circuit):
    own = circuit(NESTED)
    spec = jf.Spec(own["v(out)"], upper=3)
    result = jf.design(spec, {"i": 1e-3}, objective=own["-i"], bounds={"i": (1e-5, 1e-2)}, sigma=3)
    assert result.success and float(result.x["i"]) == pytest.approx(
        3e-3 / (6 + 3 * SPREAD), rel=5e-3
    )


UNIFORM = 2 * stats.norm.cdf(2) - 1


@slow
@pytest.mark.parametrize(
    ("value", "worst"),
    [
        ("{agauss(1k,30,3)}", 1020),
        ("'gauss(1k, 0.03, 3)'", 1020),
        ("{aunif(1k,30)}", 1000 + 30 * UNIFORM),
        ("{UNIF(1k,0.03)}", 1000 + 30 * UNIFORM),
        ("{mc(1k,0.03)}", 1000 + 30 * UNIFORM),
        ("{1k+flat(30)}", 1000 + 30 * UNIFORM),
        ("{1k+gauss(10)}", 1020),
        ("{limit(1k,30)}", 1030),
        ("{agauss(agauss(1k,3,1),4,1)}", 1010),
        ("{spread(500,3)+spread(500,4)}", 1010),  # each call of a function is a draw
        ("{shift+shift}", 1020),  # and a parameter is one
    ],
)
def test_each_kind_of_draw(circuit, value, worst):
    text = "t\n.param shift=agauss(500,5,1)\n.func spread(r,s) {r+s*agauss(0,1,1)}\n"
    own = circuit(f"{text}I1 0 a 1\nR1 a 0 {value}\n.op\n")
    result = jf.check_design(jf.Spec(own["v(a)"], upper=2e3), {"I1": 1.0}, sigma=2)
    assert result.specs[0].response == pytest.approx(worst, rel=1e-5)


@slow
def test_a_parameter_is_one_shift_and_the_message_says_so(circuit):
    own = circuit("t\n.param r=agauss(1k,30,1)\nV1 a 0 2\nR1 a b {r}\nR2 b 0 {r}\n.op\n")
    result = jf.check_design(jf.Spec(own["v(b)"], upper=1.01), {"V1": 2.0}, sigma=3)
    assert own.draws == ("r",) and result.specs[0].response == pytest.approx(1)
    assert "once for each build" in result.message


@slow
def test_draws_that_are_switched_off_count_only_where_a_condition_switches_them_on(circuit):
    own = circuit("t\n.param on=0\nI1 0 a 1\nR1 a 0 {1k+on*agauss(0,10,1)*2}\n.op\n")
    spec, x = jf.Spec(own["v(a)"], upper=2e3), {"I1": 1.0}
    assert own.draws == () and "means" not in jf.check_design(spec, x).message
    with pytest.raises(ValueError, match="sigma needs parts that vary"):
        jf.check_design(spec, x, sigma=3)
    result = jf.check_design(spec, x, sigma=3, conditions={"on": {"on": 1}})
    assert result.specs[0].response == pytest.approx(1060)


DIFFERENCE = """A difference amplifier
.param Ri=10k Rf=100k
V1 in 0 1
R1 in minus {Ri}
R2 minus out {Rf}
R3 in plus {Ri}
R4 plus 0 'Rf'
E1 out 0 plus minus 1e7
.op
"""
SIZES, EACH = {"Ri": 1e4, "Rf": 1e5}, dict.fromkeys(["R1", "R2", "R3", "R4"], 0.01)


def common_mode(one, two, three, four):
    return 10 * four / (three + 10 * four) * (1 + 10 * two / one) - 10 * two / one


@slow
def test_parts_that_share_a_value_vary_apart(circuit):
    own = circuit(DIFFERENCE, workers=2)
    spec = jf.Spec(own["v(out)"], lower=-0.005, upper=0.005)
    together = jf.estimate_yield(spec, SIZES, tolerances=0.01, samples=20)
    assert together.value == 1 and "Warning: R2 and R4 move together" in together.message
    apart = jf.estimate_yield(spec, SIZES, tolerances=EACH, samples=400)
    gains = common_mode(*1 + 0.01 * np.random.default_rng(0).uniform(-1, 1, (4, 10**5)))
    assert apart.value == pytest.approx(np.mean(abs(gains) < 0.005), abs=0.072)  # three deviations
    assert "together" not in apart.message
    corners = jf.check_design(spec, SIZES, tolerances={"r[1-4]": jf.Tolerance(0.01, lot=0.05)})
    assert abs(corners.specs[0].response) == pytest.approx(
        -common_mode(0.99, 1.01, 1.01, 0.99), rel=1e-4
    )


@slow
def test_they_are_sized_together(circuit):
    """The worst common-mode gain rises with the gain, which is then as great as that allows."""
    own = circuit(DIFFERENCE)
    spec, bounds = jf.Spec(own["v(out)"], lower=-0.03, upper=0.03), {"Rf": (1e3, 1e6)}
    result = jf.design(spec, {"Rf": 1e4}, objective=own["-Rf"], bounds=bounds, tolerances=EACH)
    gain = float(result.x["Rf"]) / 1e4
    worst = gain * 1.01 / 0.99 - (1 + gain * 1.01 / 0.99) * gain * 0.99 / (1.01 + gain * 0.99)
    assert result.success and worst == pytest.approx(0.03, rel=1e-3)


def command(folder, *arguments):
    given = [sys.executable, "-m", "jaxflopt", *arguments, "--json"]
    return json.loads(subprocess.run(given, cwd=folder, capture_output=True).stdout)


@slow
def test_a_toml_file_has_lots_distributions_and_a_sigma(tmp_path):
    toml = """sigma = 3
[parts]
"R[1-4]" = { tolerance = "0.3%", lot = "5 %", distribution = "Normal" }
[specs]
common = { of = "v(out)", lower = -0.01, upper = 0.01 }
"""
    save(tmp_path, {"a.cir": DIFFERENCE, "a.toml": toml})
    result = command(tmp_path, "check", "a.toml", "--yield", "--review", "a.html")
    (spec,), deviation = result["specs"], 10 / 11 * 2 * 0.001
    assert result["met"] and spec["sigma"] == pytest.approx(0.01 / deviation, rel=0.01)
    assert spec["contributions"]["R3"] == pytest.approx(0.25, abs=0.01)
    assert 1 - result["yield"]["value"] == pytest.approx(
        2 * stats.norm.sf(0.01 / deviation), rel=0.6
    )
    assert "Spread between builds" in (tmp_path / "a.html").read_text("utf-8")


@slow
def test_the_command_raises_a_yield_among_standard_values():
    result = command(JOBS / "yields", "yield", "phono.toml", "--maximize")
    assert result["x"] == {"R1": 63.4, "R2": 57.6e3, "R3": 4990, "C1": 56e-9, "C2": 15e-9}


@slow
@needs_kit
def test_a_foundrys_mismatch_has_the_spread_that_ngspice_draws(tmp_path):
    models = (JOBS / "unsized" / "netlists" / "skywater.inc").read_text().replace("KIT", str(KIT))
    text = "t\n.include models\nI1 0 d 10u\nX1 d d 0 0 sky130_fd_pr__nfet_01v8 W=2 L=0.5\n"
    loop = control("repeat 60", "op", "print v(d)", "mc_source", "end")
    files = {"models": models.replace("mm_switch=0", "mm_switch=1"), ".spiceinit": KIT_STARTUP}
    save(tmp_path, files | {"ours.cir": text + ".op\n", "theirs.cir": text + loop})
    run = subprocess.run(
        ["ngspice", "-b", "theirs.cir"], cwd=tmp_path, capture_output=True, text=True
    )
    theirs = np.array(re.findall(r"^v\(d\) = (\S+)", run.stdout, re.M), float)
    own = jf.spice.Circuit(tmp_path / "ours.cir")
    assert own.draws == ("X1.toxe", "X1.vth0", "X1.voff")
    worst = jf.check_design(jf.Spec(own["v(d)"], upper=1), {"I1": 1e-5}, sigma=3).specs[0].response
    assert len(theirs) == 60 and (worst - float(own["v(d)"]({}))) / 3 == pytest.approx(
        theirs.std(), rel=0.35
    )


def test_a_toml_entry_may_list_the_parts_of_a_lot(tmp_path):
    netlist = "Divider\n.param r=1k\nV1 in 0 1\nRtop in out 1k\nRlow out 0 {r}\n.op\n.end\n"
    parts = '"Rtop, Rlow" = { tolerance = "1%", lot = "20%" }\nRtop = [100, "10k"]'
    job = f'[parts]\n{parts}\n[specs]\n"v(out)" = {{ upper = 1 }}\n'
    save(tmp_path, {"a.cir": netlist, "a.toml": job})
    names = sizing_file.read(str(tmp_path / "a.toml"), None, None).names
    checked = jf.check_design(names["specs"], names["x0"], tolerances=names["tolerances"])
    assert checked.specs[0].response == pytest.approx(1.01 / 2)
