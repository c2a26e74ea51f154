import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from staged import BEST, METHODS, X0, as_bytes, errors

import jaxflopt as jf


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_cuts_do_not_change_the_result(method):
    whole = jf.Run(jf.minimax, errors, X0, method=method).advance().solution
    assert whole.success
    assert whole.value == pytest.approx(BEST, rel=1e-6)
    for budget in (1, 7):
        run = jf.Run(jf.minimax, errors, X0, method=method)
        while not run.done:
            run.advance(budget)
        assert as_bytes(run.solution) == as_bytes(whole)
        assert as_bytes(run.advance(5).solution) == as_bytes(whole)


def test_an_unfinished_run_gives_the_best_so_far():
    run = jf.Run(jf.minimax, errors, X0).advance(10)
    solution, now = run.solution, run.snapshot
    assert not run.done and not solution.success
    assert "Not finished" in solution.message and "not done" in repr(run)
    assert 10 <= now.evals == solution.num_evals < 14
    assert now.maximum == solution.value == pytest.approx(jnp.max(errors(solution.x)))
    with pytest.raises(ValueError, match="read-only"):
        now.x[0] = 0
    with pytest.raises(AttributeError):
        run.snapshot = now


def test_new_runs_and_budgets_trace_nothing_and_args_are_copied():
    traces = []

    def distances(x, targets):
        traces.append(None)
        return x - targets

    def start(targets):
        return jf.Run(jf.least_pth, distances, 0.0, (targets,), p=2, absolute=True)

    assert start(np.array([1.0, 2, 6])).advance().solution.x == pytest.approx(3)
    count, targets = len(traces), np.array([2.0, 3, 7])
    run = start(targets).advance(1)
    targets[:] = 0
    assert run.advance(3).advance().solution.x == pytest.approx(4)
    assert len(traces) == count


def test_ctrl_c_saves_and_leaves_the_run_whole(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run = jf.Run(jf.minimax, errors, X0, checkpoint=path)
    stage = run._stage

    def interrupted(until):
        signal.raise_signal(signal.SIGINT)
        stage(until)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(run, "_stage", interrupted)
            run.advance()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert "best value so far is 20" in caught.value.__notes__[0]
    loaded = jf.Run(jf.minimax, errors, X0).load(path)
    assert loaded.snapshot.evals == run.snapshot.evals > 0
    assert as_bytes(loaded.advance().solution) == as_bytes(run.advance().solution)


def test_wrong_calls():
    with pytest.raises(TypeError, match="solver must be"):
        jf.Run(jf.multistart, errors, X0)
    with pytest.raises(TypeError, match=r"least_pth.*'p'"):
        jf.Run(jf.least_pth, errors, X0)
    with pytest.raises(TypeError, match=r"minimize.*'absolute'"):
        jf.Run(jf.minimize, errors, X0, absolute=True)
    with pytest.raises(ValueError, match="evals must be at least 1"):
        jf.Run(jf.minimax, errors, X0).advance(0)
    with pytest.raises(TypeError, match="Run cannot be used under jit"):
        jax.jit(lambda: jf.Run(jf.minimax, errors, X0).done)()
