"""What a review says of a netlist, against closed forms."""

import datetime
import pickle
import re
import subprocess

import numpy as np
import pytest
from netlists import control, needs_ngspice, save

import jaxflopt as jf
from jaxflopt._review import tables

pytestmark = needs_ngspice

CIRCUIT = ".param volts=1\nV1 in 0 DC {volts} PULSE(0 {volts} 0 1n) AC 1\nR1 in out 1k\n"
CIRCUIT += "C1 out 0 100n\nR2 in 0 1k\n"
FILES = {
    "rc.inc": CIRCUIT,
    "ac.cir": "Sweep <b>\n.include rc.inc\n"
    + control(
        "op",
        "let power = -i(v1) * v(in)",
        "print power",
        "ac dec 20 10 1meg",
        "let angle = 180 / pi * ph(out)",
        "meas ac corner when vdb(out)=-3",
        "meas ac lag find angle at=1k",
        "let ratio = corner / 1k",
    ),
    "step.cir": "Step\n.include rc.inc\n.save all\n.tran 1u 1m\n"
    ".meas tran late find v(out) at=0.2m\n.meas tran never when v(in,out)=7\n.end\n",
}
CONDITIONS = {"low": {"volts": 1, "temp": -40}, "high": {"volts": 2.5}}
TAU = 1e-4


@pytest.fixture
def circuit(tmp_path):
    save(tmp_path, FILES)
    return jf.spice.Circuit([tmp_path / "ac.cir", tmp_path / "step.cir"])


@pytest.fixture
def result(circuit):
    specs = [
        jf.Spec(circuit["power"], upper=2e-3, name="power (W)"),
        jf.Spec(circuit["ratio"], lower=1),
        jf.Spec(circuit["lag"], lower=-45, conditions=["high"]),
        jf.Spec(circuit["late"], lower=0.5),
        jf.Spec(circuit["step: vecmax(v(in) - v(out))"], upper=9),
    ]
    return jf.check_design(specs, circuit.values("C1"), conditions=CONDITIONS)


def test_the_waveforms_are_those_that_the_measurements_read(result):
    found = result._provenance.waveforms(["high"])["high"]
    closed_forms = {
        ("ratio", "vdb(out) (dB)"): lambda f: -10 * np.log10(1 + (2 * np.pi * f * TAU) ** 2),
        ("lag", "angle"): lambda f: -np.degrees(np.arctan(2 * np.pi * f * TAU)),
        ("late", "v(out) (V)"): lambda t: 2.5 * (1 - np.exp(-t / TAU)),
        ("step: vecmax(v(in) - v(out))", "v(in) - v(out)"): lambda t: 2.5 * np.exp(-t / TAU),
    }
    assert sorted((own.result, own.ylabel) for own in found) == sorted(closed_forms)
    for own in found:
        after_the_edge = own.x > 1e-8
        expected = closed_forms[own.result, own.ylabel](own.x[after_the_edge])
        np.testing.assert_allclose(own.y[after_the_edge], expected, atol=1e-3)


def test_a_measurement_that_fails_still_shows_its_waveform(circuit):
    specs = [jf.Spec(circuit[name], lower=0.5) for name in ("never", "late")]
    result = jf.check_design(specs, circuit.values("C1"))
    found = result._provenance.waveforms([None])[None]
    assert not result.met and ("never", "v(in,out) (V)") in {(w.result, w.ylabel) for w in found}


def test_every_spec_is_shown_under_every_condition(result):
    table = tables.under_conditions(result)
    assert table.head == ("spec", "limit", "low", "high")
    assert table.rows[0] == ("power (W)", "<= 2 mW", "1 mW", "6.25 mW FAIL")
    assert table.rows[2][2:] == ("not asked", f"{-np.degrees(np.arctan(2e3 * np.pi * TAU)):.4g}")
    assert tables.conditions(result._provenance) == (
        ("condition", "temp (°C)", "volts"),
        [("low", "-40", "1"), ("high", "27", "2.5")],
    )


def test_each_spec_is_defined_by_its_line(result):
    assert tables.definitions(result).rows[::3] == [
        ("power (W)", "500 /W", "let power = -i(v1) * v(in) (in ac.cir)"),
        ("late", "2", ".meas tran late find v(out) at=0.2m (in step.cir)"),
    ]


@pytest.mark.slow
def test_the_page_says_what_was_simulated(result, tmp_path):
    banner = subprocess.run(["ngspice", "-v"], capture_output=True, text=True).stdout
    version, pictures = re.search(r"ngspice-(\S+)", banner)[1], []
    jf.review(result, tmp_path / "whole.html")
    jf.review(pickle.loads(pickle.dumps(result)), tmp_path / "copy.html")
    for name in ("whole.html", "copy.html"):
        text = (tmp_path / name).read_text("utf-8")
        assert "ac.cir (Sweep &lt;b&gt;)" in text and "step.cir (Step)" in text and "rc.inc" in text
        assert f"ngspice {version}" in text and str(datetime.date.today().year) in text
        assert str(tmp_path) not in text and "FAIL: the design misses 1 of 5 specs." in text
        assert "in place of those in the netlist" not in text  # since it was only checked
        pictures.append(text.count("<figure>"))
    assert pictures[0] - pictures[1] == 4  # a copy cannot run ngspice for the waveforms
