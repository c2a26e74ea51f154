"""The manual's Python runs, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from common import slow
from netlists import needs_ngspice, plain_ngspice

ROOT = Path(__file__).parents[1]
# The Python blocks of each page: 1.0 is dd1306b, 1.1 is 04f13ad, and 1.2 is 6eefaa8.
RELEASED = sorted((ROOT / "tests" / "data").glob("manual-*/*.txt"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = ("derivatives", "explore", "mismatch", "multistart", "netlists", "production", "results")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.stem in SLOW else page for page in PAGES if blocks(page)],
    ids=lambda p: p.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page):
        if re.search('"ngspice"|jf.spice', block) and not shutil.which("ngspice"):
            pytest.skip("the blocks before this one ran, but ngspice is not installed")
        exec(compile(block, str(page), "exec"), names)
    if page.name == "README.md":
        assert names["result"].success
        assert names["result"].met


@pytest.mark.parametrize(
    "program",
    [slow(path) if path.stem in SLOW else path for path in RELEASED],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_the_code_of_the_released_manual_runs(program, tmp_path, monkeypatch):
    code = program.read_text(encoding="utf-8")
    if any(code == "\n".join(blocks(page)) for page in PAGES):
        pytest.skip("today's manual has the same code")
    if re.search('"ngspice"|jf.spice', code) and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(program), "exec"), {"__name__": "__main__"})


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_links_exist(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [own for own in PAGES[1:] if f"({own.relative_to(ROOT).as_posix()})" not in readme] == []


@pytest.mark.slow
@needs_ngspice
def test_the_first_netlist_of_the_manual_is_sized(tmp_path):
    text = (ROOT / "docs" / "netlists.md").read_text("utf-8")
    for name, kind in (("rc.cir", "spice"), ("rc.toml", "toml")):
        (tmp_path / name).write_text(re.search(rf"```{kind}\n(.*?)```", text, re.S)[1])
    command = re.search(r"```sh\n(.*?)```", text, re.S)[1].split()
    ended = subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, capture_output=True)
    assert ended.returncode == 0 and ended.stdout.startswith(b"PASS"), ended
    assert plain_ngspice(tmp_path / "sized.cir")["cutoff"] >= 4e3
