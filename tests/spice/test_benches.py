"""Projects with several benches, parts in included files, and specs for only some conditions."""

import json
import subprocess
import sys

import numpy as np
import pytest
from netlists import needs_ngspice, plain_ngspice, save

import jaxflopt as jf
from jaxflopt._cli import jobs, sizing_file
from jaxflopt._cli.files import Mistake

pytestmark = needs_ngspice

FILTER = ".include ../design/sizes.inc\nR1 in out {r} tc1=0.001\nC1 out 0 {c}\n"
FILES = {
    "design/sizes.inc": "* sizes\n.param r=1k c=100n  ; shared\n",
    "benches/ac.cir": f"ac\n{FILTER}V1 in 0 AC 1\n.ac dec 50 10 1meg\n.save all\n"
    ".meas ac bw when vdb(out)=-3.0103\n.meas ac level max vm(out)\n",
    "benches/step.cir": f"step\n.param height=1\n{FILTER}V1 in 0 PULSE(0 {{height}} 0 1n)\n"
    "Rload out 0 1g\n.tran 1u 2m\n.meas tran half when v(out)=0.5\n.meas tran level max v(out)\n",
}
TOML = """netlist = ["benches/ac.cir", "benches/step.cir"]
objective = "c * 1meg + r / 100k"
[parts]
r = [100, "100k"]
c = ["1n", "1u"]
[specs]
bw = { upper = "2k" }
half = { upper = "1m", conditions = ["pvt"] }
settled = { of = "level", bench = "step", lower = 0.9, conditions = ["usual"] }
[conditions]
usual = { temp = 27, height = 1 }
pvt = { temp = [-40, "398.15 K"], height = [1, 2] }
"""


@pytest.fixture
def project(tmp_path):
    save(tmp_path, FILES | {"job.toml": TOML})
    return jf.spice.Circuit([tmp_path / "benches" / name for name in ("ac.cir", "step.cir")])


def test_each_bench_gets_the_parts_that_it_has(project):
    assert project.values("r*", "c") == {"r": 1e3, "Rload": 1e9, "c": 1e-7}
    x, tau = {"r": 2e3, "Rload": 1e12}, 2e-4
    found = [project[name](x, {"height": 1}) for name in ("bw", "half", "bw * half", "step: level")]
    expected = [1 / (2 * np.pi * tau), tau * np.log(2), np.log(2) / (2 * np.pi), 1]
    assert found == pytest.approx(expected, rel=1e-3) and project.calls == 2
    assert project["vdb(out)"](x, 10.0) == pytest.approx(0, abs=1e-3)
    assert project["v(out)"](x, tau) == pytest.approx(1 - np.exp(-1), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "x", "message"),
    [
        ("level", {}, "several benches give 'level'; write 'ac: level' or 'step: level'"),
        ("stpe: level", {}, "is 'step' meant"),
        ("ac: half", {}, "gives no 'ac: half'"),
        ("hlaf", {}, "is 'half' meant"),
        ("half", {"Rlaod": 1.0}, "is 'Rload' meant"),
    ],
)
def test_a_name_that_no_one_bench_has(project, name, x, message):
    with pytest.raises(ValueError, match=message):
        project[name](x)


def test_two_circuits_may_be_given_one_dict(project, tmp_path):
    ac, step = (jf.spice.Circuit(tmp_path / "benches" / name) for name in ("ac.cir", "step.cir"))
    specs = [jf.Spec(ac["bw"], upper=2e3), jf.Spec(step["half"], upper=1e-3)]
    specs += [jf.Spec(lambda x, own: ac["bw"](x, own) * step["half"](x, own), upper=1)]
    result = jf.check_design(specs, {"r": 1e3, "Rload": 1e12}, conditions={"one": {"height": 1.0}})
    assert result.met and result.specs[2].response == pytest.approx(np.log(2) / 2 / np.pi, rel=1e-3)


def test_the_files_that_hold_parts_are_saved_to_a_folder(project, tmp_path):
    project.write(folder := tmp_path / "sized", {"r": 2200.0, "Rload": 1e6})
    saved = {str(own.relative_to(folder)): own.read_text() for own in folder.rglob("*.*")}
    assert saved == {
        "design/sizes.inc": FILES["design/sizes.inc"].replace("1k", "2.2e3"),
        "benches/step.cir": FILES["benches/step.cir"].replace("1g", "1e6"),
    }
    with pytest.raises(ValueError, match="name a folder"):
        jf.spice.Circuit(tmp_path / "benches/ac.cir").write(tmp_path / "sized.cir", {"r": 1.0})
    with pytest.raises(ValueError, match="is the netlist or a file that it includes"):
        project.write(tmp_path, {"r": 1.0})


def test_a_pattern_stays_in_the_netlist_if_it_matches_there(circuit):
    files = {
        "own.inc": ".param wb=2 lb=3 lib_only=4\n",
        "kit.inc": ".model n d is={lib_only}\n.param lmin=1\n",
    }
    text = "t\n.include own.inc\n.include kit.inc\n.param wa=1\nR1 a 0 {wa*wb*lb}\nD1 a 0 n\n"
    assert circuit(text, files).values("w*", "l*", "lmin") == {"wa": 1, "lb": 3, "lmin": 1}


def test_lists_in_a_condition_give_every_combination(project, tmp_path):
    names = sizing_file.read(str(tmp_path / "job.toml"), None, None).names
    assert names["conditions"]["pvt (temp=398.15 K, height=2)"] == {"temp": 125, "height": 2}
    assert len(names["conditions"]) == 5 and len(names["specs"][1].conditions) == 4


@pytest.mark.slow
def test_a_project_is_sized_by_one_command(project, tmp_path):
    arguments = ["solve", "job.toml", "--write", "sized", "--json", "--review", "page.html"]
    run = subprocess.run(
        [sys.executable, "-m", "jaxflopt", *arguments], cwd=tmp_path, capture_output=True
    )
    result = json.loads(run.stdout)
    # The bandwidth when cold fixes r c, and the sum is least where its two terms are equal.
    product = 1 / (2 * np.pi * 2e3) / (1 - 0.067)
    assert result["success"] and result["objective"] == pytest.approx(
        2 * (10 * product) ** 0.5, rel=1e-3
    )
    assert [own["condition"][:5] for own in result["specs"]] == ["pvt (", "pvt (", "usual"]
    save(tmp_path, {"design/sizes.inc": (tmp_path / "sized/design/sizes.inc").read_bytes()})
    assert plain_ngspice(tmp_path / "benches/ac.cir")["bw"] == pytest.approx(2e3 * 0.933, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("c = [", 'c = { tolerance = "500 ppm" }\nRload = [', ("tolerances", {"c": 5e-4})),
        ("[parts]", 'max_evals = "1k"\n[parts]', ("max_evals", 1000)),
        ("[parts]", 'max_time = "1.5 min"\n[parts]', ("max_time", 90)),
        ("[parts]", 'timeout = "1m"\n[parts]', "write its unit"),
        ('"100k"]', '"2 meters"]', "would take its 'm' for a prefix"),
        ('"1u"]', '"1 F"]', "would take its 'F' for a prefix"),
        ('"398.15 K"', '"5 mV"', "must be a temperature"),
        ("height = [1, 2]", "height = []", "1 to 1000 combinations"),
        ('r = [100, "100k"]', "r = { bound = [1, 2] }", "no setting 'bound'; is 'bounds' meant"),
        ("benches/step", r"benches\test", "write / in its place"),
        ("benches/step", r"benches\step", "not valid TOML.*write / in its place"),
    ],
)
def test_a_text_means_what_it_says_or_is_refused(project, tmp_path, old, new, expected):
    (path := tmp_path / "job.toml").write_text(TOML.replace(old, new))
    if isinstance(expected, str):
        with pytest.raises(Mistake, match=expected):
            sizing_file.read(str(path), None, None)
    else:
        assert sizing_file.read(str(path), None, None).names[expected[0]] == expected[1]


def test_a_fixed_part_keeps_its_value_and_one_without_bounds_gets_a_warning(tmp_path, capsys):
    netlist = "Divider\nV1 in 0 1\nR1 in out 1.05k\nR2 out 0 1k\n.op\n.end\n"
    job = '[specs]\n"v(out)" = { lower = 0.7, upper = 0.8 }\n[parts]\nR1 = { tolerance = "1%" }\n'
    sized = '"R*" = { bounds = [100, "10k"], values = "E24" }\n'
    fixed = job.replace('"1%" }', '"1%", fixed = true }') + sized
    save(tmp_path, {"a.cir": netlist, "a.toml": fixed, "b.cir": netlist, "b.toml": job})
    read = jobs.from_netlist([str(tmp_path / "a.toml")], "design", None, None)
    result = jf.design(read.function, read.x0, **read.keywords)
    assert result.met and result.x["R1"] == 1050 and not capsys.readouterr().err
    jobs.from_netlist([str(tmp_path / "b.toml")], "design", None, None)
    assert "no bounds are given for R1" in capsys.readouterr().err
