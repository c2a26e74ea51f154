"""From a netlist and a TOML file to a sized netlist, which plain ngspice then confirms."""

import itertools
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jaxflopt as jf
from jaxflopt._cli import sizing_file
from jaxflopt._cli.files import Mistake

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
slow = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(jf.spice.__file__).parent / "examples", tmp_path / "my work")


def command(folder, *arguments):
    run = subprocess.run(
        [sys.executable, "-m", "jaxflopt", *arguments, "--json"], cwd=folder, capture_output=True
    )
    return json.loads(run.stdout)


def plain_ngspice(folder, text):
    (folder / "plain.cir").write_text(text)
    run = subprocess.run(["ngspice", "-b", "plain.cir"], cwd=folder, capture_output=True, text=True)
    return {name: float(own) for name, own in re.findall(r"^(\w+) *= +(\S+)", run.stdout, re.M)}


@slow
@needs_ngspice
def test_the_op_amp_under_five_conditions(folder):
    result = command(
        folder, "solve", "op-amp.toml", "--write", "sized.cir", "--review", "page.html"
    )
    assert result["success"] and result["value"] == pytest.approx(-0.03836, abs=1e-5)
    assert result["num_evals"] < 570 and "slow and hot" in (folder / "page.html").read_text("utf-8")
    for own in tomllib.loads((folder / "op-amp.toml").read_text())["conditions"].values():
        text = (folder / "sized.cir").read_text().replace("lib tt", f"lib {own['lib']}")
        found = plain_ngspice(
            folder, text.replace("vdd=3.3", f"vdd={own['vdd']}\n.temp {own['temp']}")
        )
        assert found["gain"] > 75 and found["unity"] > 40e6 and found["phase"] > 60
        assert found["power"] < 1e-3 and found["slew"] > 25e6


@slow
@needs_ngspice
def test_the_active_filter_from_standard_values(folder):
    result = command(
        folder,
        "solve",
        "active-filter.cir",
        "active-filter.toml",
        "--until-met",
        "--write",
        "sized.cir",
    )
    assert result["met"] and all(float(f"{own:.2g}") == own for own in result["x"].values())
    loops = ""
    for signs in itertools.product((-1, 1), repeat=8):
        for sign, (name, value) in zip(signs, result["x"].items(), strict=True):
            loops += f"alter {name}={value * (1 + sign * (0.01 if name[0] == 'R' else 0.02))}\n"
        tag = "".join(str(max(sign, 0)) for sign in signs)
        loops += f"run\nmeas ac low{tag} min vdb(out) to=10.001k\n"
        loops += f"meas ac high{tag} max vdb(out) to=10.001k\n"
        loops += f"meas ac stop{tag} max vdb(out) from=31.62k\ndestroy all\n"
    text = (
        (folder / "sized.cir")
        .read_text()
        .replace(".end\n", f".control\n{loops}quit\n.endc\n.end\n")
    )
    found = plain_ngspice(folder, text)
    assert (
        len(found) == 3 * 256
        and jf.spice.Circuit(folder / "sized.cir").values("R*", "C*") == result["x"]
    )
    assert all(own < -38 if name[0] == "s" else abs(own) < 1 for name, own in found.items())


@slow
@needs_ngspice
def test_the_least_snubber(folder):
    result = command(folder, "solve", "snubber.toml", "--write", "sized.cir")
    assert result["success"] and result["met"] and result["specs"][0]["price"] > 0
    measures = ".meas tran peak max v(sw)\n.meas tran high max v(sw) from=50n\n"
    measures += ".meas tran low min v(sw) from=50n\n"
    found = plain_ngspice(
        folder, (folder / "sized.cir").read_text().replace(".end\n", measures + ".end\n")
    )
    assert 59.9 < found["peak"] <= 60 and 47.5 <= found["low"] < 48.49 < found["high"] <= 48.5


def test_the_toml_file_as_people_write_it(folder):
    text = """
[Parts]
"w*" = { bounds = ["1 µm", 2e-4], tolerance = "5 %" }
W6 = ["1u", "500u"]
M8.W = { start = "4u", values = ["4u", "8u"] }
[specs]
"v(out)" = { Lower = "1.5V", unit = "V" }
"""
    (path := folder / "other.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    names = sizing_file.read(str(path), str(folder / "op-amp.cir"), None).names
    assert names["bounds"]["W1"] == [1e-6, 2e-4] and names["bounds"]["W6"] == [1e-6, 5e-4]
    assert names["tolerances"]["W6"] == 0.05 and names["x0"]["M8.W"] == 4e-6
    assert names["values"] == {"M8.W": [4e-6, 8e-6]} and names["specs"][0].lower == 1.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"40meg"', '"40MHz"', "M is milli"),
        ('"40meg"', "40meg", "not valid TOML.*line 13"),
        ('"40meg"', '"4,5k"', "must be a number"),
        ("lower = 75", "min = 75", "is 'lower' meant"),
        ("Cc =", '"*1" = ["2u", "20u"]\nCc =', r"bounds has both 'W\*' and '\*1' for 'W1'"),
        ("Cc =", "Ccc =", "is 'Cc' meant"),
        ('["0.3p", "10p"]', '"2p"', "needs its bounds"),
        ("[specs]", '[specs]\nobjective = "power"', "before the first table"),
        ('"op-amp.cir"', '"none.cir"', "there is no netlist"),
    ],
)
def test_a_mistake_in_the_toml_file_is_named(folder, old, new, message):
    path = folder / "op-amp.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(Mistake, match=message):
        sizing_file.read(str(path), None, None)


_LADDER = """Equal resistors side by side
V1 in 0 1
R1 in out 1k m={count}
R2 out 0 {load}
.param count=1 load=50
.control
op
let share = v(out)
let current = -i(v1)
print share current
.endc
.end
"""


@slow
@needs_ngspice
def test_a_netlist_is_explored_in_steps(tmp_path):
    (tmp_path / "ladder.cir").write_text(_LADDER)
    (tmp_path / "ladder.toml").write_text(
        "explore = true\n[parts]\ncount = { bounds = [1, 40], step = 1 }\n"
        "load = { bounds = [10, 1000], step = 0.5 }\n[specs]\n"
        "share = { lower = 0.49, upper = 0.51 }\ncurrent = { lower = 0.0034, upper = 0.0036 }\n"
    )
    result = command(tmp_path, "solve", "ladder.toml", "--write", "sized.cir")
    assert result["success"] and result["x"] == {"count": 7, "load": 143}
    found = plain_ngspice(tmp_path, (tmp_path / "sized.cir").read_text())
    assert found["share"] == pytest.approx(143 / (143 + 1000 / 7), rel=1e-5)


@slow
@needs_ngspice
def test_noise_from_time_steps_is_named_with_its_cure(tmp_path):
    text = (Path(__file__).parents[2] / "benchmarks/unsized/netlists/buck.cir").read_text()
    (tmp_path / "buck.cir").write_text(text.replace(".tran 20n", ".tran 200n"))
    buck, limits = jf.spice.Circuit(tmp_path / "buck.cir"), {"droop": 0.05, "over": 0.003}
    specs = [jf.Spec(buck[name], upper=own) for name, own in (limits | {"ripple": 0.1}).items()]
    bounds = {"R2": (500, 30e3), "C2": (22e-12, 1e-9)}
    result = jf.design(specs, buck.values(*bounds), bounds=bounds)
    assert not result.met and "give .tran a smaller largest step" in result.message
