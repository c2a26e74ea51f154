"""Yield, standard values and many tolerances. Each is a first call, in a process of its own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxflopt as jf
from benchmarks.circuits import (
    BAND_PASS,
    LOW_PASS,
    SEVENTH_ORDER,
    chebyshev,
    cosines,
    loss,
    resonators,
)
from benchmarks.timing import duration, in_fresh_process, once, peak_gigabytes, table

_BUILDS = 10**6
_CENTRE, _TOLERANCE = np.array([1.999, 0.9056, 1.999]), 0.15
_IN_CACHE = 2**14  # pairs of a build and a frequency; NumPy is quickest in chunks of about this


def _numpy_yield(w: np.ndarray) -> float:
    """On the builds that ``estimate_yield`` draws."""
    parts = _CENTRE * (1 + _TOLERANCE * np.random.default_rng(0).uniform(-1, 1, (_BUILDS, 3)))
    passed = 0
    for chunk in np.array_split(parts.T, _BUILDS * len(w) // _IN_CACHE, axis=1):
        passing = loss(chunk[..., None], w, np).max(axis=1) <= 1.5
        passed += np.sum(passing & (loss(chunk, 2.5, np) >= 25))
    return passed / _BUILDS


def _yield(frequencies: int) -> list[Any]:
    specs = [jf.Spec(loss, (0, 1), upper=1.5, samples=frequencies), LOW_PASS[1]]

    def ours() -> float:
        return jf.estimate_yield(specs, _CENTRE, tolerances=_TOLERANCE, samples=_BUILDS).value

    (value, first), (_, again), peak = once(ours), once(ours), peak_gigabytes()
    theirs, plain = once(lambda: _numpy_yield(np.linspace(0, 1, frequencies)))
    if value != theirs:
        raise RuntimeError(f"the yields differ: {value} and {theirs}")
    times = map(duration, (first, again, plain))
    return [frequencies, *times, f"{plain / first:.1f}, {plain / again:.1f}", f"{peak:.2f} GB"]


def _ladder() -> jf.DesignResult:
    return jf.design(SEVENTH_ORDER, chebyshev(7, 0.1), values="E24", tolerances=0.02)


def _long_ladder() -> jf.DesignResult:
    specs = [jf.Spec(loss, (0, 1), upper=1, weight=10), jf.Spec(loss, (1.1, 2), lower=60)]
    return jf.design(specs, chebyshev(30, 0.1), tolerances=0.01)


def _filter() -> jf.DesignResult:
    specs = [
        jf.Spec(cosines, (0, 1), upper=1, lower=1),
        jf.Spec(cosines, (1.3, np.pi), upper=0, lower=0),
    ]
    return jf.design(specs, np.full(30, 0.03), tolerances=0.01)


def _array() -> jf.DesignResult:
    """The side lobes of 30 radiators, half a wavelength apart, in dB below the main one."""

    def lobe(currents: Any, sine: Any) -> Any:
        field = currents @ jnp.exp(1j * np.pi * sine * np.arange(30))
        return 20 * jnp.log10(jnp.abs(field) / jnp.sum(currents))

    spec = jf.Spec(lobe, (0.11, 1), upper=-28)
    return jf.design(spec, np.ones(30), tolerances=0.02, eq=lambda x: jnp.mean(x) - 1)


def _design(job: Callable[[], jf.DesignResult]) -> list[Any]:
    result, seconds = once(job)
    nodes = result.search.nodes if result.search else ""
    return [
        result.status.name,
        f"{result.value:.6g}",
        result.corner_method,
        nodes,
        duration(seconds),
    ]


def _band_pass(job: str) -> list[str]:
    x0, series = resonators(chebyshev(5, 0.1), 69.3e6, 0.36), {"L": "E12", "C": "E24"}
    calls = {
        "values": lambda: jf.design(BAND_PASS, x0, values=series, tolerances=0.02),
        "yield": lambda: jf.maximize_yield(BAND_PASS, x0, tolerances=0.05),
        "tolerances": lambda: jf.assign_tolerances(BAND_PASS, x0, choices=[0.01, 0.02, 0.05]),
    }
    result, seconds = once(calls[job])
    return [f"{result.cost if job == 'tolerances' else result.value:.6g}", duration(seconds)]


def band_pass() -> None:
    """Three jobs on a band-pass of ten parts."""
    jobs = {
        "values": "E12 inductors and E24 capacitors of 2 %: the worst violation",
        "yield": "The best yield at 5 %",
        "tolerances": "Tolerances from 1, 2 and 5 %: their cost",
    }
    table(
        ["Job", "Result", "First call"],
        ([label, *in_fresh_process(_band_pass, job)] for job, label in jobs.items()),
    )


def design() -> None:
    """A million builds of the low-pass beside NumPy, and four large designs."""
    header = ["Frequencies in the pass band", "First call", "Second", "NumPy", "Times as fast"]
    table([*header, "Peak memory"], (in_fresh_process(_yield, count) for count in (1001, 101, 21)))
    jobs = {
        "Seventh-order ladder from E24 parts of 2 %": _ladder,
        "Ladder, 30 parts of 1 %": _long_ladder,
        "FIR filter, 30 taps of 1 %": _filter,
        "Antenna array, 30 currents of 2 %": _array,
    }
    table(
        ["Design", "Status", "Value", "Corners", "Nodes", "First call"],
        ([name, *in_fresh_process(_design, job)] for name, job in jobs.items()),
    )
