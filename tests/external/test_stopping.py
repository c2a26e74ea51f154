"""Ctrl-C, and executors that fail."""

import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import boxes
import numpy as np
import pytest
from boxes import CB2_BEST, cb2

import jaxflopt as jf
from jaxflopt._external.call_site import CallSite

START = [2.0, 2.0]
_HANGS = """
import os, signal, time, jax, jaxflopt as jf
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
def simulate(x):
    if x[0] != 2:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(600)
    return x**2
jf.minimax(jf.external(simulate, workers=2), [2.0, 2.0])
"""


def test_a_simulator_that_fills_the_same_array():
    shared = np.zeros(3)

    def simulate(x):
        shared[:] = cb2(x)
        return shared

    with ThreadPoolExecutor(1) as pool:
        solution = jf.minimax(jf.external(simulate, workers=pool), START)
    assert solution.success and np.array_equal(solution.x, jf.minimax(jf.external(cb2), START).x)


def test_ctrl_c_within_a_callback(path, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    answer, simulate, pressed = CallSite.answer, jf.external(cb2), []

    def pressing(*args):
        if simulate.calls > 15 and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return answer(*args)

    monkeypatch.setattr(CallSite, "answer", pressing)
    with pytest.raises(KeyboardInterrupt):
        jf.minimax(simulate, START, checkpoint=path)
    solution = jf.minimax(simulate, START, checkpoint=path)
    assert solution.success and solution.num_evals == simulate.calls


@pytest.mark.slow
def test_ctrl_c_ends_the_process_though_a_worker_hangs():
    ended = subprocess.run([sys.executable, "-c", _HANGS], capture_output=True, timeout=120)
    assert ended.returncode == -signal.SIGINT and b"KeyboardInterrupt" in ended.stderr


def test_an_executor_that_is_shut_down():
    def simulate(x):
        if x[0] != 2:
            threading.Event().wait(0.05)
            pool.shutdown(wait=False, cancel_futures=True)
        return x**2

    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match=r"shut ?down"):
        jf.minimax(jf.external(simulate, workers=pool, failures=Exception), [2.0, 2.0, 2.0])


@pytest.mark.slow
def test_a_killed_worker_is_no_failure_of_the_point(path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        dying = jf.external(
            partial(boxes.dies_away_from, START), workers=pool, failures=RuntimeError
        )
        with pytest.raises(BrokenExecutor):
            jf.minimax(dying, START, checkpoint=path)
    solution, whole = (jf.minimax(jf.external(cb2), START, checkpoint=own) for own in (path, None))
    assert solution.value == pytest.approx(CB2_BEST) and np.array_equal(solution.x, whole.x)
