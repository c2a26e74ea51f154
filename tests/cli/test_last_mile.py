"""The work of a run is not lost to a file that cannot be saved, or a table that cannot be shown."""

import os
import subprocess
import sys

import pytest
from netlists import RC, needs_ngspice, save

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs the files of Linux")

NETLIST = RC + ".ac dec 20 10 1meg\n.save all\n.meas ac corner when vdb(out)=-3\n.end\n"
JOB = """\
[parts]
C1 = ["10n", "10u"]
[specs]
"1/(R·C) for 1 kΩ" = { of = "corner", lower = 100, upper = 120, unit = "Hz" }
"""
FILES = ("--write", "sized.cir", "--review", "page.html", "--plot", "plot.svg")
NEVER_RUN = """\
import jaxflopt as jf
x0 = 1.0
specs = jf.Spec(lambda x: exit("the response was run"), upper=2)
"""
# No file may grow past a kilobyte once the design is done, as if the disk had filled up.
FULL_DISK = """\
import resource, sys
from jaxflopt._cli import main, saving
def save(*arguments, plain=saving.save):
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))
    return plain(*arguments)
saving.save = save
sys.exit(main.main())
"""


@pytest.fixture
def command(tmp_path):
    save(tmp_path, {"rc.cir": NETLIST, "rc.toml": JOB, "never.py": NEVER_RUN})

    def run(*arguments, program=("-m", "jaxflopt"), stdout=subprocess.PIPE, **variables):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""} | variables
        ended = subprocess.run(
            [sys.executable, *program, *arguments],
            cwd=tmp_path,
            env=environment,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        )
        assert "Traceback" not in ended.stderr
        return ended

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "variables", "expected"),
    [
        (("--review", "/proc/page.html"), {}, "--review /proc/page.html: cannot write there"),
        (("--plot", "p" * 300 + ".png"), {}, "cannot write there: File name too long"),
        (("--plot", "plot.pgf"), {"PATH": ""}, "this format cannot be made here"),
        (("--plot", "a.svg", "--review", "a.svg"), {}, "would replace another file"),
    ],
)
def test_a_file_that_cannot_be_made_is_refused_before_the_run(
    command, arguments, variables, expected
):
    ended = command("solve", "never.py", *arguments, **variables)
    assert ended.returncode == 2 and expected in ended.stderr and "was run" not in ended.stderr


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_files_and_the_table(command, tmp_path):
    specs = "import jaxflopt as jf\nx0 = 1.0\nspecs = jf.Spec(lambda x: x, upper=2)\n"
    save(tmp_path, {"job.py": specs, "page.html": "earlier", "plot.svg": "earlier"})
    before = set(tmp_path.iterdir())
    ended = command("check", "job.py", *FILES[2:], program=("-c", FULL_DISK))
    assert ended.returncode == 2 and ended.stdout.startswith("PASS")
    assert ended.stderr.count("cannot write there: File too large") == 2
    assert {(tmp_path / name).read_text() for name in ("page.html", "plot.svg")} == {"earlier"}
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
@needs_ngspice
def test_a_full_disk_leaves_the_earlier_netlist(command, tmp_path):
    save(tmp_path, {"rc.cir": NETLIST + "* a comment\n" * 100, "sized.cir": "earlier"})
    ended = command("solve", "rc.toml", *FILES[:2], program=("-c", FULL_DISK))
    assert ended.returncode == 2 and "--write sized.cir: cannot write there" in ended.stderr
    assert (tmp_path / "sized.cir").read_text() == "earlier"


@pytest.mark.slow
@needs_ngspice
def test_an_encoding_that_lacks_a_character_gets_it_spelt_out(command, tmp_path):
    ended = command("solve", "rc.toml", *FILES, PYTHONIOENCODING="ascii")
    assert ended.returncode == 0 and ended.stdout.startswith("PASS")
    assert r"1/(R\xb7C) for 1 kohm" in ended.stdout and "C1    1.44" in ended.stdout
    assert "1 kΩ" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.slow
@needs_ngspice
@pytest.mark.parametrize("is_full", [False, True])
def test_the_files_are_saved_though_nothing_can_be_printed(command, tmp_path, is_full):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed_pipe, open("/dev/full", "w") as full:
        ended = command("solve", "rc.toml", *FILES, stdout=full if is_full else closed_pipe)
    assert ended.returncode == 2 * is_full
    assert ("cannot print the result" in ended.stderr) == is_full
    assert all((tmp_path / name).stat().st_size for name in FILES[1::2])
