"""Clocks and tables."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds until that result is ready."""
    start = time.perf_counter()
    result = function()
    jax.block_until_ready(getattr(result, "x", result))
    return result, time.perf_counter() - start


def warm(function: Callable[[], Any], seconds: float = 0.15, least: int = 3) -> float:
    """The median time of a call that has been made before."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        times.append(once(function)[1])
    return float(np.median(times))


def _start_jax() -> None:
    """No solver pays for starting JAX."""
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.jit(lambda x: x + 1)(0.0))


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """A server forks it, since a peak of memory is inherited from the parent."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([function.__module__])
    with context.Pool(1, _start_jax) as pool:
        return pool.apply(function, args)


def on_one_core(function: Callable[..., Any], *args: Any) -> Any:
    """In a fresh process, which on Linux is held to one core before any library starts threads."""
    if not hasattr(os, "sched_setaffinity"):
        return in_fresh_process(function, *args)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with multiprocessing.get_context("spawn").Pool(1, _start_jax) as pool:
            return pool.apply(function, args)
    finally:
        os.sched_setaffinity(0, cores)


def on_all_cores(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """For counts, and never for times."""
    with multiprocessing.get_context("spawn").Pool(None, _start_jax) as pool:
        return pool.map(function, tasks, chunksize=8)


def peak_gigabytes() -> float:
    """Of this process."""
    import resource  # which Windows lacks

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def duration(seconds: float) -> str:
    if not np.isfinite(seconds):
        return "wrong"
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.0f} µs"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
