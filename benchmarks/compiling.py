"""The wait for a solve under the caller's ``jit``, in a fresh process."""

import time

import jax
import numpy as np

import jaxflopt as jf
from benchmarks.ranges.problems import radar
from benchmarks.solving import solve
from benchmarks.timing import duration, on_one_core, table
from jaxflopt.problems import LUKSAN_VLCEK

_REPEATS = 3
_SMALL = ("CB2", "PBC3", "Transformer", "Wong1")


def _seconds(name: str) -> float:
    if name in LUKSAN_VLCEK:
        x0, program = LUKSAN_VLCEK[name].x0, jax.jit(lambda x0: solve(LUKSAN_VLCEK[name], x0))
    else:
        errors, x0, upper, _ = radar()
        program = jax.jit(lambda start: jf.minimax(errors, start, bounds=(x0, upper)))
    began = time.process_time()
    program.lower(x0).compile()
    return time.process_time() - began


def compiling() -> None:
    """Tracing and compiling a solve under the caller's jit, on one core: the median of three."""
    names = (*_SMALL, "radar20")
    times = [np.median([on_one_core(_seconds, name) for _ in range(_REPEATS)]) for name in names]
    table(names, [map(duration, times)])
