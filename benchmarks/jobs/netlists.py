"""The netlists that come with the package, and what their runs cost."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxflopt as jf
from benchmarks.jobs import op_amp
from benchmarks.timing import duration, once, table

_EXAMPLES = Path(jf.spice.__file__).parent / "examples"
_ASKED = {"op-amp": "gain", "active-filter": "vdb(out)[0]", "snubber": "vecmax(v(sw))"}
_NO_CACHE = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
_RUNS = 60


def _run_times(name: str) -> tuple[float, float]:
    """The medians of plain ngspice on the file, and of a ``Circuit``, taken in turn."""
    circuit, path = jf.spice.Circuit(_EXAMPLES / f"{name}.cir"), _EXAMPLES / f"{name}.cir"
    (part, value), *_ = circuit.values("C*").items()
    times = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, ".spiceinit").write_text("set num_threads=1\n")
        for k in range(_RUNS):
            began = time.perf_counter()
            subprocess.run(["ngspice", "-b", "-r", "raw", path], cwd=folder, capture_output=True)
            middle = time.perf_counter()
            circuit[_ASKED[name]]({part: value * (1 + k / 1e3)})
            times.append((middle - began, time.perf_counter() - middle))
    return tuple(np.median(times, axis=0))


def netlists() -> None:
    """``jaxflopt solve`` on each example; and the op-amp as measurements of a Python simulator."""
    rows = []
    for name in _ASKED:
        command = [sys.executable, "-m", "jaxflopt", "solve", f"{name}.toml", "--json"]
        run, wait = once(
            lambda own=command: subprocess.run(
                own, cwd=_EXAMPLES, env=_NO_CACHE, capture_output=True
            )
        )
        found = json.loads(run.stdout)
        value = f"{found['objective'] or found['value']:.5g}"
        rows.append(
            [
                name,
                found["status"],
                value,
                found["num_evals"],
                *map(duration, (wait, *_run_times(name))),
            ]
        )
    table(
        ["Netlist", "Status", "Value", "Runs", "Whole wait", "Plain ngspice", "One of our runs"],
        rows,
    )
    result = op_amp.stated()
    slope = op_amp.stated(75.5).value - op_amp.stated(74.5).value
    print(
        f"The op-amp as measurements: {result.value:.5g} in {result.num_evals} runs. The price of "
        f"its gain is {result.specs[0].price:.4g}, and by designing again {slope:.4g}.\n"
    )
