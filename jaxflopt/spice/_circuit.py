"""``Circuit``."""

import os
import re
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import cast

import numpy as np

from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._external.workers import read_timeout, read_workers
from jaxflopt._problem.by_name import nearest
from jaxflopt.spice import _names
from jaxflopt.spice._bench import Bench
from jaxflopt.spice._probes import Probe
from jaxflopt.spice._reading.files import Files
from jaxflopt.spice._reading.netlist import LARGEST, Netlist
from jaxflopt.spice._reading.resolved import Origin
from jaxflopt.spice._reading.slots import Slot
from jaxflopt.spice._reading.source import read_file
from jaxflopt.spice._reading.startup import Startup
from jaxflopt.spice._results.quantities import Quantity
from jaxflopt.spice._running import saving
from jaxflopt.spice._running.settings import inputs_of, read_parts

FileName = str | os.PathLike[str]


class Circuit:
    """A netlist, or several benches that share parts, run by ngspice. No file is ever changed.

    ``circuit[name]`` is a response for a ``Spec``, or an objective, which a JAX function may call
    too. The name is that of a ``.meas`` result, an expression in ngspice's words such as
    ``"vdb(out)"``, or a sum of those and of parts. If several benches give it, say which, as in
    ``"step: v(out)"`` for step.cir. All responses of a bench share one run for each point and
    condition. A condition is a dict of ``.param`` values, with ``"temp"`` for the temperature and
    ``"lib"`` for the section of the ``.lib`` line.

    Args:
        path: Of the netlist, of at most 10 MB; or a list of such paths. The files that it includes
            are found as they would be if ngspice were started in its folder.
        workers: As for ``external``. Those of an executor must see the included files.
        timeout: Seconds after which a run is killed, and counts as failed.
    """

    def __init__(
        self,
        path: FileName | Sequence[FileName],
        *,
        workers: int | Executor = 1,
        timeout: float | None = None,
    ) -> None:
        timeout, workers = read_timeout(timeout), read_workers(workers)
        is_one = isinstance(path, str | os.PathLike)
        paths = [Path(own) for own in cast(Sequence[FileName], [path] if is_one else path)]
        if not paths:
            raise ValueError("the list of netlists is empty")
        folders: dict[Path, Files] = {}
        self._benches = []
        for name, own in _named(paths).items():
            data, home = read_file(own, LARGEST), own.parent.resolve()
            files = folders[home] = folders.get(home) or Files(Startup.of(home))
            self._benches.append(Bench(name, Netlist(own, data, files), workers, timeout))
        self._netlists = [bench.netlist for bench in self._benches]
        self._probes: dict[str, Probe] = {}
        _names.every_bench.update(self._benches)

    def __repr__(self) -> str:
        paths = [str(netlist.path) for netlist in self._netlists]
        return f"Circuit({paths if paths[1:] else paths[0]!r}), run {self.calls} times"

    @property
    def calls(self) -> int:
        """How often ngspice has been run. It may be set, as to 0."""
        return sum(bench.simulate.calls + bench.runner.extra_runs for bench in self._benches)

    @calls.setter
    def calls(self, count: int) -> None:
        for place, bench in enumerate(self._benches):
            bench.simulate.calls, bench.runner.extra_runs = count * (place == 0), 0

    @property
    def draws(self) -> tuple[str, ...]:
        """The names of the netlist's own random draws, from ``agauss`` and its kin.

        There is one for each instance, such as ``"X3.vth0"``. Those that a library has switched off
        are left out. The responses bring them along, so a call needs no ``draws`` for them.
        """
        return tuple(dict.fromkeys(name for own in self._benches for name in own.draws.in_use()))

    def __getitem__(self, name: str) -> UserFunction:
        if not isinstance(name, str):
            raise TypeError(f'a circuit is indexed by a name, such as "v(out)", not by {name!r}')
        if name not in self._probes:
            prefix, colon, rest = name.partition(":")
            chosen = self._benches_named(prefix) if colon else []
            if not chosen and rest.startswith(" "):
                raise self._no_bench(prefix)
            quantity = Quantity.of(name, rest if chosen else name)
            self._probes[name] = Probe(self._benches, chosen or self._benches, quantity)
        return self._probes[name]

    def values(self, *names: str) -> dict[str, float]:
        """Of parts, ``.param``s, and parameters such as ``"M1.W"``, in SI units.

        Names ignore case and may be patterns. A key is spelt as it was asked for, or else as in the
        file. With no names, these are all the parts and ``.param``s outside subcircuits. A pattern
        reaches into included files if it matches nothing in the netlist, or there are several.
        """
        found: dict[str, tuple[str, Slot]] = {}
        for name in names or ["*"]:
            if not isinstance(name, str):
                raise TypeError(f"the name of a part must be a string, not {name!r}")
            if re.search(r"[*?\[]", name) and not self._has(name):
                for slot in self._matching(name):
                    found.setdefault(slot.name.lower(), (slot.name, slot))
            else:
                slot = self._slot_of(name)
                found[slot.name.lower()] = name, slot
        return {name: float(slot.value or 0) for name, slot in found.values()}

    def write(self, path: FileName, x: PyTree) -> None:
        """The netlist with those values, and nothing else changed. ``x`` may be a result.

        With several benches, or a part in an included file, ``path`` is a folder. It gets each file
        that holds a part, to be copied over the user's own.
        """
        self._save(path, x)

    def _save(self, path: FileName, x: PyTree) -> list[Path]:
        parts = read_parts(getattr(x, "x", x))
        _names.check(self._benches, _names.neighbours(self._benches), parts, {})
        for netlist in self._netlists:
            inputs_of(netlist, parts, {})  # which refuses a part that is set twice
        if not np.isfinite([*parts.values()]).all():
            raise ValueError(f"the values must be finite, not {x!r:.200}")
        return saving.save(self._netlists, {n: float(v) for n, v in parts.items()}, Path(path))

    def _has(self, name: str) -> bool:
        return any(netlist.nominal.slots.named(name) for netlist in self._netlists)

    def _slot_of(self, name: str) -> Slot:
        for slots in (netlist.nominal.slots for netlist in self._netlists):
            if slots.named(name):
                return slots.sizable(name)
        raise _names.unknown(self._benches, name)

    def _matching(self, pattern: str) -> list[Slot]:
        """Benches share their parts through included files, so there those count as their own."""
        every = [netlist.nominal.slots for netlist in self._netlists]
        for origin in list(Origin)[len(every) > 1 :]:
            if found := [slot for slots in every for slot in slots.matching(pattern, origin)]:
                return found
        paths = " or ".join(str(netlist.path) for netlist in self._netlists)
        raise ValueError(f"nothing in {paths} matches {pattern!r}; {every[0].hint(pattern)}")

    def _benches_named(self, name: str) -> list[Bench]:
        name = name.strip().lower()
        return [b for b in self._benches if name in (b.name.lower(), b.netlist.path.name.lower())]

    def _no_bench(self, name: str) -> ValueError:
        known = [bench.name for bench in self._benches]
        return ValueError(f"there is no bench {name.strip()!r}; {nearest(name, known)}")

    # For the command line.

    @property
    def _includes_from(self) -> Path | None:
        """The folder of the first netlist, if that includes any file."""
        circuit = self._netlists[0].nominal.circuit
        includes = any(card.source is not circuit.main for card in circuit.cards)
        return circuit.files.startup.home if includes else None

    def _expressions(self, key: str) -> list[str]:
        """The devices that it names, if the values of them all are expressions."""
        every = [netlist.nominal.slots for netlist in self._netlists]
        named = [own for slots in every for own in slots.devices(key)]
        return [own.name for own in named] * all(own.value is None for own in named)

    def _check_is_no_source(self, path: FileName) -> None:
        saving.check_is_no_source(self._netlists, Path(path))

    def _targets(self, path: FileName, x: PyTree) -> list[Path]:
        """The files that ``write`` would save."""
        changed = list(saving.contents(self._netlists, x))
        return list(saving.targets(self._netlists, changed, Path(path)).values())


def _named(paths: list[Path]) -> dict[str, Path]:
    """A bench goes by the stem of its file; or if two have one stem, by more of its path."""
    base = os.path.commonpath([own.absolute().parent for own in paths])
    within = [own.absolute().relative_to(base) for own in paths]
    for names in (
        [own.stem for own in paths],
        [own.with_suffix("").as_posix() for own in within],
        [own.as_posix() for own in within],
    ):
        if len({name.lower() for name in names}) == len(paths):
            return dict(zip(names, paths, strict=True))
    raise ValueError(f"the list of netlists has one twice: {', '.join(map(str, paths))}")
