"""What the first answer costs on a small problem. Each is timed in a fresh process."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import check, peers
from benchmarks.solving import solve
from benchmarks.timing import duration, geometric_mean, in_fresh_process, once, table
from jaxflopt.problems import LUKSAN_VLCEK

_ROOT = Path(__file__).parents[1]
_REPEATS = 3


def _first_answer(name: str, ours: bool) -> tuple[float, bool]:
    problem = LUKSAN_VLCEK[name]
    answer, seconds = once(
        lambda: solve(problem) if ours else peers.scipy_slsqp(problem)(problem.x0)
    )
    return seconds, check.solved(problem, answer.x)


def _program(*arguments: str) -> str:
    """With its imports, and with no cache on disk."""
    times = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL
        )
        times.append(time.perf_counter() - began)
    return duration(float(np.median(times)))


def first() -> None:
    """The first answer beside SciPy's SLSQP, and whole programs."""
    rows = []
    for label, ours in (("SciPy SLSQP", False), ("jaxflopt", True)):
        times, correct = zip(
            *(in_fresh_process(_first_answer, name, ours) for name in LUKSAN_VLCEK), strict=True
        )
        rows.append((label, f"{sum(correct)} of 25", geometric_mean(times), max(times)))
    table(
        ["Solver", "Correct", "First answer, mean", "Longest", "Times SciPy's"],
        ([*row[:2], *map(duration, row[2:]), f"{row[2] / rows[0][2]:.2f}"] for row in rows),
    )

    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    programs = {
        "Importing JAX alone": ("-c", "import jax"),
        "The README's design and yield": (
            "-c",
            re.findall(r"```python\n(.*?)```", readme, re.S)[0],
        ),
        "`jaxflopt example transformer`": ("-m", "jaxflopt", "example", "transformer"),
    }
    table(["Program", "Time"], ([name, _program(*words)] for name, words in programs.items()))
