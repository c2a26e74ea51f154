"""The tables of the section ``yields``."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import jaxflopt as jf
from benchmarks.jobs.foundry import saved
from benchmarks.timing import duration, table
from benchmarks.yields import monte_carlo
from jaxflopt._cli import sizing_file

_HERE = Path(__file__).parent
_SIZED = {
    "foundry-amplifier": "The foundry's amplifier to 3 sigma",
    "least-power": "The same for least power, under five conditions",
    "three-stage": "Three stages with 86 draws, from ranges alone",
}
_STARTS, _SEEDS = 3, 100
_MANY = 20_000  # builds, which measure a yield near one half to 0.7 points
_SPREAD = 0.4  # of the logarithm of each part, for the starts after the first


def yields() -> None:
    """Sizing netlists to three sigma, and the best yield among standard values."""
    rows = []
    for name, title in _SIZED.items():
        with tempfile.TemporaryDirectory() as temporary:
            folder = _copied(Path(temporary))
            results, waits = zip(
                *(_sized(folder, name, seed) for seed in range(_STARTS)), strict=True
            )
            first, runs = results[0], [own["num_evals"] for own in results]
            sigma = min(spec["sigma"] or np.inf for spec in first["specs"])
            theirs = _by_ngspice(folder, name)
        met = sum(own["met"] for own in results)
        others = ", ".join(map(str, runs[1:]))
        rows.append([title, runs[0], duration(waits[0]), others, met, f"{sigma:.2f}", *theirs])
    head = ["Job", "Runs", "Wait", "Runs from other starts", "Met", "Least sigmas"]
    table(
        [*head, "By ngspice's mean and deviation", f"Its builds of {monte_carlo.BUILDS} that fail"],
        rows,
    )
    table(
        ["Seed", "Runs", "Wait", "Values", f"Yield in {_MANY} builds"], map(_phono, range(_STARTS))
    )


def rare() -> None:
    """Yields against closed forms, over a hundred seeds. Each response is a black box."""
    rows = []
    for name, (function, upper, truth) in _CLOSED_FORMS.items():
        simulate = jf.external(lambda x, draws, function=function: function(draws["u"]))
        spec, ratios, covered = jf.Spec(simulate, upper=upper), [], 0
        for seed in range(_SEEDS):
            result = jf.estimate_yield(spec, 0.0, draws={"u": 30}, seed=seed)
            ratios.append((1 - result.value) / truth)
            covered += result.interval[0] <= 1 - truth <= result.interval[1]
        close = sum(1 / 1.5 <= own <= 1.5 for own in ratios)
        rows.append([name, f"{truth:.2g}", round(simulate.calls / _SEEDS), close, covered])
    table(
        ["Response of 30 draws", "Failures", "Mean runs", "Within 1.5 times", "In the interval"],
        rows,
    )


_FAR = float(stats.norm.isf(1e-6))
_CLOSED_FORMS: dict[str, tuple[Any, float, float]] = {
    "Their sum": (lambda u: u.sum() / 30**0.5, 1.0, stats.norm.sf(1)),
    "Their sum, far out": (lambda u: u.sum() / 30**0.5, _FAR, 1e-6),
    "A power of it": (lambda u: np.exp(0.3 * u.sum() / 30**0.5), float(np.exp(0.3 * _FAR)), 1e-6),
    "The magnitude of a difference": (
        lambda u: abs(u[0] - u[1]) / 2**0.5,
        stats.norm.isf(5e-7),
        1e-6,
    ),
    "Three of them squared": (lambda u: u[:3] @ u[:3], stats.chi2(3).isf(1e-6), 1e-6),
}


def _copied(folder: Path) -> Path:
    for path in [
        *_HERE.glob("*.cir"),
        *_HERE.glob("*.toml"),
        _HERE.parent / "unsized/netlists/transistors.inc",
    ]:
        shutil.copy(path, folder)
    saved("foundry-amplifier.cir", folder, "tt_mm")
    return folder


def _sized(folder: Path, name: str, seed: int) -> tuple[dict[str, Any], float]:
    """By one command, in a fresh process. A job that explores needs only a seed to start anew."""
    command = [sys.executable, "-m", "jaxflopt", "solve", f"{name}.toml", "--seed", str(seed)]
    if seed and "explore" not in (folder / f"{name}.toml").read_text():
        circuit, names = sizing_file.read(str(folder / f"{name}.toml"), None, None)
        factors = np.exp(np.random.default_rng(seed).uniform(-_SPREAD, _SPREAD, len(names["x0"])))
        circuit.write(
            folder / "start.cir",
            dict(zip(names["x0"], factors * [*names["x0"].values()], strict=True)),
        )
        command.insert(5, "start.cir")
    began = time.perf_counter()
    done = subprocess.run(
        [*command, "--json", "--write", f"sized-{seed}.cir"], cwd=folder, capture_output=True
    )
    return json.loads(done.stdout), time.perf_counter() - began


def _by_ngspice(folder: Path, name: str) -> tuple[str, int]:
    """The least distance of a mean from a limit, and the failures under the worst condition."""
    specs = sizing_file.read(str(folder / f"{name}.toml"), None, None).names["specs"]
    conditions = tomllib.loads((folder / f"{name}.toml").read_text()).get("conditions", {"": {}})
    distances, failures = [], []
    for condition in conditions.values():
        found = monte_carlo.builds(folder / "sized-0.cir", [own.name for own in specs], condition)
        passes = np.ones(monte_carlo.BUILDS, bool)
        for spec in specs:
            values = found[spec.name]
            margins = [
                side * (own - values)
                for side, own in ((1, spec.upper), (-1, spec.lower))
                if own is not None
            ]
            distances += [np.nanmean(own) / np.nanstd(own) for own in margins]
            passes &= np.min(margins, axis=0) >= 0
        failures.append(int(np.sum(~passes)))
    return f"{min(distances):.2f}", max(failures)


def _phono(seed: int) -> list[Any]:
    """The yield is then that of the written netlist, with its parts drawn by ngspice."""
    circuit, names = sizing_file.read(str(_HERE / "phono.toml"), None, None)
    specs, x0, began = names.pop("specs"), names.pop("x0"), time.perf_counter()
    result = jf.maximize_yield(specs, x0, seed=seed, **names)
    wait, values = time.perf_counter() - began, {part: float(own) for part, own in result.x.items()}
    lines = (_HERE / "phono.cir").read_text().splitlines()
    for part, value in values.items():
        drawn = f"{{unif({value},{names['tolerances'][part]})}}"
        lines = [
            " ".join([*own.split()[:3], drawn]) if own.startswith(f"{part} ") else own
            for own in lines
        ]
    commands = ["ac dec 20 20 20k", "let low = vecmin(vdb(out))", "let high = vecmax(vdb(out))"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "drawn.cir").write_text(
            "\n".join([*lines[:-2], ".control", *commands, ".endc", ""])
        )
        found = monte_carlo.builds(path, ["low", "high"], {}, _MANY)
    share = np.mean((found["low"] >= specs[0].lower) & (found["high"] <= specs[0].upper))
    shown = ", ".join(f"{values[part]:.3g}" for part in x0)
    return [seed, circuit.calls, duration(wait), shown, f"{100 * share:.1f} %"]
