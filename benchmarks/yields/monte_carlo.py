"""ngspice's own Monte Carlo on a sized netlist. None of the draws is ours."""

import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxflopt.spice._reading.files import Files
from jaxflopt.spice._reading.netlist import Netlist
from jaxflopt.spice._reading.startup import Startup
from jaxflopt.spice._running.cut import Cutter

BUILDS = 2000
_AT_ONCE = 100  # builds in one process


def builds(
    path: Path, names: list[str], condition: dict[str, Any], count: int = BUILDS
) -> dict[str, np.ndarray]:
    """Those results of each. NaN where ngspice gives none."""
    with tempfile.TemporaryDirectory() as folder:
        if (startup := path.parent / ".spiceinit").exists():
            shutil.copy(startup, folder)
        text = _deck(path, names, condition)

        def run(seed: int) -> list[str]:
            (deck := Path(folder) / f"{seed}.cir").write_text(text.replace("SEED", str(seed + 1)))
            done = subprocess.run(["ngspice", "-b", deck.name], cwd=folder, capture_output=True)
            return re.findall(r"^build (.*)", done.stdout.decode(errors="replace"), re.M)

        with ThreadPoolExecutor(2) as pool:
            lines = [line for own in pool.map(run, range(count // _AT_ONCE)) for line in own]
    rows = np.array([[float(own or "nan") for own in line.split(",")] for line in lines])
    if len(np.unique(rows, axis=0)) < 0.99 * count or len(rows) != count:  # a few agree by chance
        raise RuntimeError(f"ngspice has not drawn {count} different builds of {path}")
    return dict(zip(names, rows.T, strict=True))


def _deck(path: Path, names: list[str], condition: dict[str, Any]) -> str:
    """A foundry's library is cut down, with its draws left in, or this would take a day."""
    netlist = Netlist(path, path.read_bytes(), Files(Startup.of(path.parent.resolve())))
    variant = netlist.variant((("", condition["lib"]),) if "lib" in condition else ())
    lines = [
        text for _, text in Cutter(variant, str).lines({}, "") if text not in (".control", ".endc")
    ]
    lines += [f".param vdd={condition['vdd']}"] if "vdd" in condition else []
    lines += [f".temp {condition.get('temp', 27)}"]
    commands = [
        card.text for card in variant.circuit.commands if card.word not in ("quit", "print")
    ]
    # Each result is put in a variable as soon as it is there, since an analysis starts a new plot.
    kept = [
        own
        for command in commands
        for own in [
            command,
            *(f"set {n} = $&{n}" for n in names if re.match(rf"(let|meas \w+) {n} ", command)),
        ]
    ]
    shown = ",".join(f"{{${name}}}" for name in names)
    loop = [
        f"repeat {_AT_ONCE}",
        "mc_source",
        *kept,
        f'echo "build {shown}"',
        "destroy all",
        "remcirc",
        "end",
    ]
    return "\n".join(["*", *lines, ".control", "setseed SEED", *loop, "quit", ".endc", ".end", ""])
