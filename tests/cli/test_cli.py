import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

_COMMAND = Path(sysconfig.get_path("scripts")) / "jaxflopt"
_DECKS = Path(__file__).parents[1] / "data" / "decks"
_PROBLEM = """\
import jax.numpy as jnp
x0 = [2.0, 2.0]
def errors(x):
    return [x[0]**2 + x[1]**4, (2 - x[0])**2 + (2 - x[1])**2, 2 * jnp.exp(x[1] - x[0])]
"""
# It presses Ctrl-C during one of its own evaluations.
_INTERRUPTED = """\
import itertools, os, signal, jax
signal.signal(signal.SIGINT, signal.default_int_handler)
calls, plain = itertools.count(1), errors
def count():
    if next(calls) == int(os.environ["PRESS_AT"]):
        os.kill(os.getpid(), signal.SIGINT)
def errors(x):
    jax.debug.callback(count)
    return plain(x)
from jaxflopt._runs import staged as _stages
_stages._STAGE_SECONDS = 0
"""


@pytest.fixture
def jaxflopt(tmp_path, tmp_path_factory):
    cache = tmp_path_factory.getbasetemp() / "compiled"

    def run(*arguments, status=0, file=None, command=(_COMMAND,), **variables):
        if file is not None:
            (tmp_path / "problem.py").write_text(file)
            arguments = ("solve", "problem.py", *arguments)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)} | variables
        environment = {name: value for name, value in environment.items() if value is not None}
        ended = subprocess.run(
            [*command, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert ended.returncode == status, ended.stderr
        assert "Traceback" not in ended.stderr
        return ended

    return run


def strict_json(ended):
    return json.loads(ended.stdout, parse_constant=pytest.fail)


def test_the_transformer_and_the_cache(jaxflopt, tmp_path):
    ended = jaxflopt(
        "example", "transformer", JAX_COMPILATION_CACHE_DIR=None, XDG_CACHE_HOME=str(tmp_path)
    )
    assert "reflection coefficient 0.19729\n" in ended.stdout and "1728" in ended.stdout
    assert not ended.stderr and any((tmp_path / "jaxflopt").iterdir())


def test_a_deck_drives_the_printout_and_a_bad_cache_is_silent(jaxflopt):
    deck = _DECKS / "beale.txt"
    ended = jaxflopt("example", "beale", "--deck", deck, JAX_COMPILATION_CACHE_DIR=f"{deck}/cache")
    for text in ("FiaccoMcCormick", "Cycle 5, r = 1.6e-05", "iteration", "order 3", "0.1111235"):
        assert text in ended.stdout
    assert "multiplier" not in ended.stdout and not ended.stderr


@pytest.mark.slow
def test_help_and_version(jaxflopt):
    assert "def errors(x):" in jaxflopt("solve", "--help").stdout
    module = (sys.executable, "-m", "jaxflopt")
    assert jaxflopt("--version", command=module).stdout.startswith("jaxflopt 1.")


def test_json_survives_prints_and_siblings_can_be_imported(jaxflopt, tmp_path):
    (tmp_path / "model.py").write_text(_PROBLEM)
    file = "import os\nfrom model import *\nprint('chat')\nos.write(1, b'raw')\n"
    ended = jaxflopt("--json", "-v", "--plot", "picture.png", file=file)
    result = strict_json(ended)
    assert result["status"] == "CONVERGED" and result["value"] == pytest.approx(1.9522245)
    assert all(text in ended.stderr for text in ("chat", "raw", "multiplier"))
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_json_with_nan_complex_errors_and_a_pytree(jaxflopt):
    file = (
        "x0 = {'a': 0.0}\nabsolute = True\np = 2\nerrors = lambda x: [1j * x['a'] * float('nan')]"
    )
    result = strict_json(jaxflopt("--json", file=file, status=1))
    assert result["status"] == "NONFINITE" and result["value"] is None
    assert result["x"] == {"a": 0} and result["errors"][0]["real"] is None


@pytest.mark.slow
def test_a_multi_start_with_a_checkpoint(jaxflopt):
    flags = ("--starts", "4", "--checkpoint", "run.npz", "--json", "--progress")
    ended = jaxflopt(*flags, file=_PROBLEM)
    assert strict_json(ended)["optima"][0]["count"] == 4 and "4/4 starts" in ended.stderr
    refused = strict_json(jaxflopt(*flags, "--seed", "1", file=_PROBLEM, status=2))
    assert "run.npz" in refused["error"] and "start is different" in refused["error"]


@pytest.mark.slow
def test_specs(jaxflopt):
    file = (
        "import jaxflopt as jf\nx0 = [0.0, 0.0]\n"
        "specs = [jf.Spec(lambda x, w: x[0] + x[1] * w - w**2, (0, 1), upper=0.2, lower=-0.2)]"
    )
    result = strict_json(jaxflopt("--json", file=file))
    assert result["met"] and result["specs"][0]["margin"] == pytest.approx(0.075)
    assert "not with specs" in jaxflopt("--starts", "2", file=file, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--checkpoint", "run.npz")])
def test_ctrl_c_reports_the_best_so_far(flags, jaxflopt):
    file = _PROBLEM + _INTERRUPTED
    ended = jaxflopt("--json", *flags, file=file, status=1, PRESS_AT="8")
    result = strict_json(ended)
    assert result["interrupted"] and result["value"] < 20 and "Interrupted" in ended.stderr
    if flags:
        again = strict_json(jaxflopt("--json", *flags, file=file, status=1, PRESS_AT="5"))
        assert again["num_evals"] > result["num_evals"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("x0 = [1.0\n", ["problem.py, line 1", "SyntaxError"]),
        ("X0 = 1\nerrors = abs", ["does not define x0", "X0"]),
        ("x0 = 1\ndef errors(x):\n    return y", ["line 3, in errors", "return y", "'y'"]),
        ("import numpy as np\nx0 = 1\nerrors = lambda x: np.sin(x)", ["line 3", "jnp in place"]),
        ("x0 = 1\nerrors = lambda x: max(x, 2 * x)", ["line 2", "jnp.where"]),
        (
            "import jaxflopt as jf, numpy as np\nx0 = 1\n"
            "specs = jf.Spec(lambda x, w: np.sin(x * w), (0, 1), upper=0)",
            ["line 3", "jnp in place"],
        ),
        ("x0 = 1\ntolerance = 0.1\nconstraints = 0\nspecs = 2", ["is tolerances", "is ineq"]),
        (_PROBLEM + "bounds = (3, 1)", ["problem.py: bounds leave no room"]),
    ],
)
def test_a_mistake_in_the_file(file, expected, jaxflopt):
    message = jaxflopt(file=file, status=2).stderr
    assert all(text in message for text in expected), message
    assert "jaxflopt/" not in message and "site-packages" not in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("solve missing.py", "there is no problem file missing.py"),
        ("example nothing", "transformer"),
        ("example beale --seed 1", "add --starts"),
        ("example beale --plot missing/a.png", "cannot write there"),
    ],
)
def test_a_wrong_call(arguments, expected, jaxflopt):
    assert expected in jaxflopt(*arguments.split(), status=2).stderr
