"""``explore`` and ``multistart`` on a GPU, beside the cores of the same machine.

JAX chooses its platform once, so each figure comes from a process of its own:

python -m benchmarks.accelerator JOB ARGUMENT ...
"""

import json
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np

import jaxflopt as jf
from benchmarks.ranges.problems import PROBLEMS
from benchmarks.timing import duration, once, table, warm
from jaxflopt.problems import LUKSAN_VLCEK

_PLATFORMS = ("cuda,cpu", "cpu")  # JAX uses the first, but its scan needs the CPU to be there
_EXPLORED = ("radar20", "barker25", "coating17", "coupling8", "equaliser8", "cluster26")
_SEEDS, _SECONDS = range(3), 30
_STARTS = 65_536  # eight of the largest chunks that a GPU is given


def search(name: str, seed: str) -> list[float]:
    """The seconds until the best known value; infinite if it is not reached."""
    problem = PROBLEMS[name]()
    bounds, target = (problem.lower, problem.upper), problem.near(problem.best)
    found = jf.explore(problem.errors, bounds, target=target, max_time=_SECONDS, seed=int(seed))
    return [float(found.history.seconds[found.history.value <= target].min(initial=np.inf))]


def starts(name: str) -> list[float]:
    """The seconds of a first call and of a later one, and the share that reach the optimum."""
    problem = LUKSAN_VLCEK[name]
    points = jf.sample_starts(problem.x0, _STARTS, spread=0.2)
    solve = partial(jf.multistart, problem.function, points, absolute=problem.absolute, jit=True)
    result, first = once(solve)
    is_right = np.isclose(result.solutions.value, problem.best, rtol=1e-6)
    return [first, warm(solve, 1, 1), float(np.mean(is_right & result.solutions.success))]


def _on(platform: str, job: str, *arguments: object) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.accelerator", job, *map(str, arguments)]
    # This process may hold most of the GPU's memory already, so the child takes only what it needs.
    settings = {"JAX_PLATFORMS": platform, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return json.loads(subprocess.check_output(command, env=os.environ | settings, text=True))


def _has_gpu() -> bool:
    device = jax.devices()[0]
    print(f"On {device.device_kind}.\n" if device.platform == "gpu" else "JAX finds no GPU here.\n")
    return device.platform == "gpu"


def gpu_explore() -> None:
    """The time to the best known value, compiling included: the median of three seeds."""
    if not _has_gpu():
        return
    rows = []
    for name in _EXPLORED:
        rows.append([name])
        for platform in _PLATFORMS:
            runs = [_on(platform, "search", name, seed) for seed in _SEEDS]
            seconds = np.median(runs)
            time = f"{seconds:.1f} s" if np.isfinite(seconds) else f"over {_SECONDS} s"
            rows[-1] += [time, np.isfinite(runs).sum()]
    table(["Problem", "GPU", "Seeds that reach it", "CPU", "Seeds that reach it"], rows)


def gpu_multistart() -> None:
    """65,536 starts within 20 % of the standard one."""
    if not _has_gpu():
        return
    rows = []
    for name in ("CB2", "PBC3", "Transformer", "Wong1"):
        rows.append([name])
        for platform in _PLATFORMS:
            first, later, share = _on(platform, "starts", name)
            rows[-1] += [duration(first), duration(later), f"{share:.1%}"]
    heads = [f"{own}: {what}" for own in ("GPU", "CPU") for what in ("first", "warm", "solved")]
    table(["Problem", *heads], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.block_until_ready(jax.jit(lambda x: x + 1)(0.0))  # starting JAX is not counted
    print(json.dumps({"search": search, "starts": starts}[sys.argv[1]](*sys.argv[2:])))
