import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from data.make_checkpoints import keep_first_starts, sample
from staged import BEST, METHODS, STARTS, X0, as_bytes, errors

import jaxflopt as jf
from jaxflopt._runs import batch as _batch
from jaxflopt._runs.fingerprint import difference, fingerprint
from jaxflopt._solve.call import read_call

# It saves after every step, and is killed at the given call of a function that saving uses.
_VICTIM = """
import os, signal, sys
import jax
jax.config.update("jax_enable_x64", True)
import jaxflopt as jf
from jaxflopt._runs import checkpoint as _checkpoint
from jaxflopt._runs import staged as _stages
from staged import STARTS, X0, errors

kind, path, name, count = sys.argv[1:]
_checkpoint._INTERVAL, _checkpoint._MOST_SHARE, _stages._STAGE_SECONDS = 0, float("inf"), 0
original, calls = getattr(os, name), []

def fatal(*args):
    calls.append(None)
    if len(calls) == int(count):
        if name == "fsync" and count in "1357":
            os.ftruncate(args[0], 100)  # as if killed while writing
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*args)

setattr(os, name, fatal)
getattr(jf, kind)(errors, X0 if kind == "minimax" else STARTS, checkpoint=path)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = {**file, **changes}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


def assert_refused(path, cause, function=errors, x0=X0, **keywords):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"{path.name}.*{cause}"):
        jf.minimax(function, x0, checkpoint=path, **keywords)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("kind", "start"), [("minimax", X0), ("multistart", STARTS)])
def test_sigkill_at_several_moments_changes_no_bit(kind, start, path, tmp_path_factory):
    cache = tmp_path_factory.getbasetemp() / "compiled"
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    solver, other = getattr(jf, kind), tmp_path_factory.mktemp("other")
    unbroken = as_bytes(solver(errors, start, checkpoint=other / "unbroken.npz"))
    reached = []
    for name, count in (("fsync", 5), ("replace", 3), ("fsync", 4)):
        command = [sys.executable, "-c", _VICTIM, kind, path, name, str(count)]
        ended = subprocess.run(command, env=environment, cwd=Path(__file__).parents[1])
        assert ended.returncode == -signal.SIGKILL
        with np.load(path) as file:
            reached.append(file["state/evals"] if kind == "minimax" else len(file["state/value"]))
        copy = shutil.copy(path, other / "copy.npz")
        assert as_bytes(solver(errors, start, checkpoint=copy)) == unbroken
    assert 0 < reached[0] < reached[1] < reached[2]
    assert as_bytes(solver(errors, start, checkpoint=path)) == unbroken
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("name", METHODS)
def test_version_1_resumes(name, path):
    shutil.copy(sample(name, 1), path)
    run = jf.Run(jf.minimax, errors, X0, method=METHODS[name], checkpoint=path)
    assert run.snapshot.evals >= 15 and not run.done
    solution = run.advance().solution
    assert solution.success and solution.value == pytest.approx(BEST, rel=1e-6)


def test_version_1_of_a_multi_start_resumes_without_solving_again(path):
    shutil.copy(sample("multi-start", 1), path)
    rewrite(path, **{"state/num_evals": np.array([1, 2], np.int32)})
    solutions = jf.multistart(errors, STARTS, checkpoint=path).solutions
    assert solutions.num_evals[:2].tolist() == [1, 2]
    np.testing.assert_allclose(solutions.value, np.full(4, BEST), rtol=1e-6)


def test_a_restart_does_not_depend_on_the_cores(path, monkeypatch):
    monkeypatch.setattr(_batch, "_cores", lambda: 1)
    unbroken = jf.multistart(errors, STARTS, checkpoint=path)
    keep_first_starts(path, 1)
    monkeypatch.setattr(_batch, "_cores", lambda: 2)
    assert as_bytes(jf.multistart(errors, STARTS, checkpoint=path)) == as_bytes(unbroken)


@pytest.mark.parametrize(("solver", "start"), [(jf.minimax, X0), (jf.multistart, STARTS)])
def test_a_spent_budget_can_be_raised(solver, start, path):
    for budget in (10, 10, 11, 14):
        result = solver(errors, start, max_evals=budget, checkpoint=path)
        best = getattr(result, "best", result)
        assert best.status == jf.Status.MAX_EVALS and budget - 3 < best.num_evals <= budget
    unbroken = solver(errors, start, max_evals=900, checkpoint=path.with_name("other.npz"))
    assert as_bytes(solver(errors, start, max_evals=900, checkpoint=path)) == as_bytes(unbroken)


def test_bad_files_are_refused_and_untouched(path):
    jf.Run(jf.minimax, errors, X0).advance(5).save(path)
    good = path.read_bytes()
    at = good.index(X0.tobytes())
    for data in (b"", b"text", good[:-30], good[:at] + b"\xff" + good[at + 1 :]):
        path.write_bytes(data)
        assert_refused(path, "damaged")
    np.savez(path, weights=np.array([{}], object))
    assert_refused(path, "not a jaxflopt checkpoint")
    for changes, cause in (
        ({"version": 2}, "newer format version 2"),
        ({"kind": "multi-start"}, "a multi-start, not a solve"),
        ({"state/evals": None}, "state does not fit"),
        ({"state/evals": np.zeros(2)}, "state does not fit"),
        ({"state/evals": np.array([{}], object)}, "damaged"),
    ):
        path.write_bytes(good)
        rewrite(path, **changes)
        assert_refused(path, cause)
    path.write_bytes(good)
    assert_refused(path, "another problem: the start", x0=X0 + 1e-9)


def shifted(x, shift, name):
    return errors(x) + 0 * shift.sum()


_LONG = np.linspace(-1, 1, 10_000)
_CALL = {"function": shifted, "x0": X0, "args": (_LONG, "a"), "bounds": (0, 2)}


def compare(saved, own):
    calls = (read_call("minimax", **_CALL | changes) for changes in (saved, own))
    return difference(*map(fingerprint, calls))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"absolute": True}, "solver"),
        ({"x0": X0.astype(np.float32)}, "precision"),
        ({"args": (_LONG, "b")}, "args"),
        ({"args": (_LONG + 1e-8 * (np.arange(10_000) == 77), "a")}, "args"),
        ({"bounds": (0, 3)}, "bounds"),
        ({"method": jf.Flopt2()}, "method"),
        ({"tol": 1e-4}, "tol"),
        ({"ineq": lambda x, *_: x}, "constraints"),
        ({"function": lambda x, *_: errors(x) * (1 + 1e-7)}, "function"),
        ({"function": lambda x, *_: errors(x) + (x[0] - 2) ** 2}, "function"),
    ],
)
def test_another_problem_is_told_apart(changes, cause):
    assert cause in compare({}, changes)


def test_settings_are_told_apart():
    assert "method" in compare({"method": jf.Flopt2()}, {"method": jf.Flopt2(p0=8.0)})
    assert "method" in compare({"method": optax.adam(0.1)}, {"method": optax.adam(0.2)})
    assert compare({"method": optax.adam(0.1)}, {"method": optax.adam(0.1)}) is None


def test_rounding_and_values_outside_the_bounds_make_no_difference():
    def elsewhere(x, *_):
        return errors(x) * (1 + 1e-14) + jax.nn.relu(x - 2).sum()

    assert compare({}, {"function": elsewhere, "args": (_LONG * (1 + 4e-16), "a")}) is None


def test_a_bad_path_fails_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(jf.Run.__base__, "_stage", None)
    monkeypatch.setattr(_batch.Batch, "chunks", None)
    for solver, start in ((jf.minimax, X0), (jf.multistart, STARTS)):
        with pytest.raises(FileNotFoundError, match=r"cannot write the checkpoint .*missing"):
            solver(errors, start, checkpoint=tmp_path / "missing" / "run.npz")
        with pytest.raises(ValueError, match="directory"):
            solver(errors, start, checkpoint=tmp_path)
        with pytest.raises(TypeError, match="path of a file"):
            solver(errors, start, checkpoint=True)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_a_transformed_call_is_refused(transform, path):
    calls = (
        lambda a: jf.minimax(errors, X0 * a, checkpoint=path).value,
        lambda a: jf.minimax(lambda x: errors(x) * a, X0, checkpoint=path).value,
        lambda a: jf.multistart(lambda x: errors(x) * a, STARTS, checkpoint=path).best.value,
    )
    for call in calls:
        with pytest.raises(TypeError, match="checkpoint cannot be used under"):
            transform(call)(np.ones(2) if transform is jax.vmap else 1.0)
    assert not path.exists()
