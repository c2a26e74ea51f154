"""``Circuit``."""

import os
import re
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._external.workers import read_timeout
from jaxflopt.spice._bench import Bench
from jaxflopt.spice._deck import Deck
from jaxflopt.spice._probes import Probe
from jaxflopt.spice._queries import Quantity
from jaxflopt.spice._slots import Slot


class Circuit:
    """A netlist, run by ngspice. The file is read once, and is never changed.

    ``circuit[name]`` is a response for a ``Spec``, or an objective, which a JAX function may call
    too. The name is that of a ``.meas`` result, or an expression in ngspice's words, such as
    ``"vdb(out)"``. All responses share one run for each point and condition. A condition is a dict
    of ``.param`` values, with ``"temp"`` for the temperature and ``"lib"`` for the section of the
    ``.lib`` line.

    Args:
        path: Of the netlist, of at most 10 MB. What it includes is sought from its folder.
        workers: As for ``external``. Those of an executor must see the included files.
        timeout: Seconds after which a run is killed, and counts as failed.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        workers: int | Executor = 1,
        timeout: float | None = None,
    ) -> None:
        timeout = read_timeout(timeout)
        self._deck = Deck(Path(path))
        self._bench = Bench(self._deck, workers, timeout)
        self._probes: dict[str, Probe] = {}

    def __repr__(self) -> str:
        return f"Circuit({str(self._deck.netlist.path)!r}), run {self.calls} times"

    @property
    def calls(self) -> int:
        """How often ngspice has been run. It may be set, as to 0."""
        return self._bench.simulate.calls + self._bench.runner.extra_runs

    @calls.setter
    def calls(self, count: int) -> None:
        self._bench.simulate.calls, self._bench.runner.extra_runs = count, 0

    def __getitem__(self, name: str) -> UserFunction:
        quantity = Quantity.of(name)
        self._bench.expressions[quantity.expression] = None
        return self._probes.setdefault(name, Probe(self._bench, quantity))

    def values(self, *names: str) -> dict[str, float]:
        """Of parts, ``.param``s, and parameters such as ``"M1.W"``, in SI units.

        Names ignore case and may be patterns. A key is spelt as it was asked for, or else as in the
        file. With no names, these are all the parts and ``.param``s outside subcircuits.
        """
        slots, found = self._deck.slots, dict[Slot, str]()
        for name in names or ["*"]:
            if isinstance(name, str) and re.search(r"[*?\[]", name) and not slots.named(name):
                found |= {slot: found.get(slot, slot.name) for slot in slots.matching(name)}
            else:
                found[slots.sizable(name)] = name
        return {name: float(slot.value or 0) for slot, name in found.items()}

    def write(self, path: str | os.PathLike[str], x: PyTree) -> None:
        """The netlist with those values, and nothing else changed. ``x`` may be a result."""
        deck = self._deck
        setting, values, _ = deck.setting(getattr(x, "x", x), None)
        if not np.isfinite(values).all():
            raise ValueError(f"the values must be finite, not {x!r:.200}")
        self._check_target(path)
        text = deck.netlist.edited(deck.changes(setting.targets, values))
        Path(path).write_bytes(text.encode(deck.netlist.encoding))

    # For the command line.

    @property
    def _includes_from(self) -> Path | None:
        """The folder, if the netlist includes any file."""
        return self._deck.home if self._deck.includes.files else None

    def _slot_of(self, name: str) -> Slot:
        return self._deck.slots.sizable(name)

    def _check_target(self, path: str | os.PathLike[str]) -> None:
        sources = [own for own in self._deck.includes.paths if own.exists()]
        if os.path.exists(path) and any(own.samefile(path) for own in sources):
            raise ValueError(
                f"{os.fspath(path)} is the netlist or a file that it includes; name another"
            )
