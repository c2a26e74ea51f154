"""The simulator that ``external`` is given: it runs one netlist, and answers queries of it."""

import dataclasses
import functools
import hashlib
import re
import threading
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxflopt._external.managed import Fidelity, Managed, Source, Varying, Verdict, Waveform
from jaxflopt.spice import _ngspice
from jaxflopt.spice._ngspice import RunFailed
from jaxflopt.spice._reading.files import Files, check_unchanged
from jaxflopt.spice._reading.netlist import Netlist, Variant
from jaxflopt.spice._reading.startup import Startup
from jaxflopt.spice._results import waveforms
from jaxflopt.spice._results.output import Output, Rejected
from jaxflopt.spice._results.queries import Query
from jaxflopt.spice._running import deck, former_identity, saving, sweeps
from jaxflopt.spice._running.deck import Deck
from jaxflopt.spice._running.draws import Draws
from jaxflopt.spice._running.settings import Setting
from jaxflopt.spice._running.varying import VaryingNetlist

_ROOM = 27.0  # °C, at which ngspice simulates unless it is told otherwise
_KEPT = 16  # outputs of runs made outside a solve, which has a ledger of its own
_READING = 900.0  # seconds that are added to the time limit of a run with a whole library
# Between two runs of one circuit, relative to the size of a result. They nearly always agree in
# every digit; a tenth of ngspice's own tolerance allows for another order of rounding.
_AGREEMENT = 1e-4
_FALLEN_BACK = (
    "{path} gives other results when its library is cut down to what it uses, so it is run with "
    "the whole library, which is slower."
)


@dataclasses.dataclass(frozen=True)
class Order:
    """All of a call but its numbers. It is no pytree, so it passes through JAX whole."""

    setting: Setting
    fidelity: Fidelity
    queries: tuple[Query, ...] = ()
    # Parts that get a factor, and draws. Their numbers follow those of the setting.
    scaled: tuple[str, ...] = ()
    drawn: tuple[str, ...] = ()

    @property
    def expressions(self) -> list[str]:
        return list(dict.fromkeys(e for query in self.queries for e in query.formula.expressions))

    def answer(self, output: Output) -> np.ndarray:
        found = np.concatenate([query.answer(output) for query in self.queries])
        if output.has_aborted and np.isnan(found).all():
            raise RunFailed(output.errors)
        return found


class Runner(Managed):
    __name__ = "ngspice"

    def __init__(self, netlist: Netlist, timeout: float | None) -> None:
        self.netlist, self.timeout = netlist, timeout
        self.extra_runs = 0  # less the calls that have needed none
        self.needs_whole = False  # whether cutting the library down has been seen to go wrong
        self._is_verified = False  # whether a run has been compared with one of the whole library
        self._may_be_rejected = False  # whether the whole library has rejected some values too
        self._decks: dict[Variant, Deck] = {}
        self._kept: dict[tuple[Setting, Fidelity, bytes], Output] = {}
        self._lock, self._writing = threading.Lock(), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker reads the included files itself, once."""
        own = self.netlist
        return _rebuilt, (own.path.absolute(), own.main.data, own.files.startup, self.timeout)

    def __call__(self, parts: np.ndarray, others: np.ndarray, order: Order) -> np.ndarray:
        values = np.append(parts, others).astype(float)
        if output := self._recalled(order, values, order.expressions):
            self._count(-1)
        return order.answer(output or self._run(order, values, order.expressions))

    def survey(
        self, order: Order, values: np.ndarray, needed: Sequence[str], more: Sequence[str]
    ) -> Output:
        """A run in this process, which also lists what there is. The ``more`` may be asked next."""
        if output := self._recalled(order, values, needed):
            return output
        self._count(1)
        output = self._run(order, values, list(dict.fromkeys([*needed, *more])), True)
        with self._lock:
            key = order.setting, order.fidelity, values.tobytes()
            self._kept = dict([*self._kept.items(), (key, output)][-_KEPT:])
        return output

    def surveyed(self, needed: Sequence[str], fidelity: Fidelity) -> Output | None:
        """The last survey that had those."""
        outputs = [output for key, output in self._kept.items() if key[1] == fidelity]
        return next((own for own in reversed(outputs) if own.vectors.keys() >= set(needed)), None)

    def _recalled(self, order: Order, values: np.ndarray, needed: Sequence[str]) -> Output | None:
        self.netlist.files.check_unchanged()
        output = self._kept.get((order.setting, order.fidelity, values.tobytes()))
        return output if output and output.vectors.keys() >= set(needed) else None

    def _count(self, runs: int) -> None:
        with self._lock:
            self.extra_runs += runs

    def _deck(self, setting: Setting) -> Deck:
        variant = self.netlist.variant(setting.sections)
        if variant.digest != setting.digest:
            raise ValueError(
                f"a worker sees other files than those that {self.netlist.path} includes"
            )
        with self._writing:
            return self._decks.get(variant) or self._decks.setdefault(variant, Deck(variant))

    def _is_cut(self, order: Order) -> bool:
        is_whole = order.fidelity.is_whole or self.needs_whole
        return not is_whole and self._deck(order.setting).can_be_cut

    def is_unverified(self, order: Order) -> bool:
        """Whether its library is cut down, and has never been compared with the whole."""
        return not self._is_verified and self._is_cut(order)

    def _run(
        self, order: Order, values: np.ndarray, expressions: list[str], lists_vectors: bool = False
    ) -> Output:
        """If ngspice rejects a deck that was cut down, the fault may be ours."""
        if not np.isfinite(values).all():
            raise RunFailed("a value is not finite")
        run = functools.partial(self._simulate, order, values.tolist(), expressions, lists_vectors)
        try:
            return run(is_whole=not self._is_cut(order))
        except Rejected:
            if self._may_be_rejected or not self._is_cut(order):
                raise
        self._count(1)
        self._may_be_rejected = True
        output = run(is_whole=True)
        self._fall_back()
        return output

    def _simulate(
        self,
        order: Order,
        numbers: list[float],
        expressions: list[str],
        lists_vectors: bool,
        is_whole: bool,
    ) -> Output:
        setting, level = order.setting, order.fidelity.level
        variant, own = self.netlist.variant(setting.sections), self._deck(setting)
        named = [name for name in expressions if name.endswith((".param", ".value"))]
        parts = {name: slot for name in named if (slot := variant.slots.named(name))}
        with self._writing:
            count = len(setting.parts) + len(setting.keys)
            numbers, rest = numbers[:count], iter(numbers[count:])
            varied = ({name: next(rest) for name in names} for names in (order.scaled, order.drawn))
            edits = own.edits(list(setting.values(variant, numbers)), *varied)
            contents = own.contents(
                edits,
                setting.temperature(numbers),
                expressions,
                parts,
                level,
                is_whole,
                lists_vectors,
            )
        reading = _READING * (is_whole and own.can_be_cut)
        limit = self.timeout and self.timeout * sweeps.FINER**level + reading
        read, home = functools.partial(Output.read, contents.asked), self.netlist.files.startup.home
        return _ngspice.simulate(self, contents.files, deck.NAME, home, limit, read)

    def _fall_back(self) -> None:
        with self._lock:
            self.needs_whole, self._is_verified, self._kept = True, True, {}

    # As a managed simulator.

    def stop(self) -> None:
        _ngspice.stop(self)

    def output_names(self, *args: Any) -> list[str]:
        queries = args[-1].queries
        return [repr(query.formula.quantity.name) for query in queries for _ in range(query.size)]

    def part_names(self, *args: Any) -> list[str]:
        return [self.netlist.nominal.slots.sizable(name).name for name in args[-1].setting.parts]

    def identity(self, *args: Any, stored: Collection[str] = ()) -> str:
        """The points of a sweep are left out, which another machine may round otherwise."""
        netlist, order = self.netlist, args[-1]
        netlist.files.check_unchanged()
        check_unchanged(netlist.path, netlist.main.digest)
        asked = [(own.formula.quantity.expression, own.plot, own.size) for own in order.queries]
        facts = tuple(order.setting), tuple(order.fidelity), asked, *order.scaled, *order.drawn
        own = hashlib.sha256(repr(facts).encode()).hexdigest()
        if stored and own not in stored and not (order.scaled or order.drawn):
            former = former_identity.of(netlist, order.setting, asked)
            return former if former in stored else own
        return own

    def varying(self, *args: Any) -> Varying:
        setting = args[-1].setting
        return VaryingNetlist(self.netlist.variant(setting.sections), self.draws(setting), setting)

    def draws(self, setting: Setting) -> Draws:
        return self._deck(setting).draws

    def is_swept(self, *args: Any) -> bool:
        return any(query.is_swept for query in args[-1].queries)

    def remarks(self, *args: Any) -> list[str]:
        return [_FALLEN_BACK.format(path=self.netlist.path.name)] * self.needs_whole

    def source(self) -> Source:
        own = self.netlist
        includes = dict.fromkeys(path.name for path in own.paths if path != own.path)
        title = own.main.title.lstrip("* ")
        return Source(own.path.name, title, tuple(includes), _ngspice.version())

    def usual_value(self, key: str) -> float | str | None:
        variant = self.netlist.nominal
        if key.lower() == "lib":
            return " ".join(dict.fromkeys(own.section for own in variant.circuit.choices)) or None
        if key.lower() == "temp":
            sets_its_own = any(re.search(r"\btemp\b", card.line) for card in variant.circuit.cards)
            return None if sets_its_own or "temp" in self.netlist.files.startup.text else _ROOM
        return next((slot.value for slot in variant.set_by(key.lower())[-1:]), None)

    def waveforms(self, *args: Any) -> list[Waveform]:
        parts, others, order = args
        declared = self.netlist.variant(order.setting.sections).declared
        needed = waveforms.candidates(order.queries, declared)
        try:
            output = self.survey(order, np.append(parts, others).astype(float), needed, [])
        except RunFailed:
            return []
        return waveforms.behind(order.queries, declared, output, self.netlist.path.name)

    def verify(self, *args: Any, result: np.ndarray, always: bool) -> Verdict:
        """Runs the files that would be written for those parts, with nothing cut out of them."""
        parts, others, order = args
        was_cut = self._is_cut(order) or (self.needs_whole and not order.fidelity.is_whole)
        if not (always or self.is_unverified(order)):
            return Verdict.SAME
        named = dict(zip(order.setting.parts, np.asarray(parts, float).tolist(), strict=True))
        netlist = self.netlist.with_contents(saving.contents([self.netlist], named))
        digest = netlist.variant(order.setting.sections).digest
        setting = order.setting._replace(parts=(), digest=digest)
        whole = order.fidelity._replace(is_whole=True)
        plain = dataclasses.replace(order, setting=setting, fidelity=whole)
        self._is_verified = True
        if self._gives(result, Runner(netlist, self.timeout), plain, np.asarray(others, float)):
            return Verdict.SAME
        if not self.needs_whole and not self._gives(result, self, order, np.append(parts, others)):
            return Verdict.RANDOM
        if not was_cut:
            return Verdict.DIFFERENT
        self._fall_back()
        return Verdict.NEEDS_WHOLE

    def _gives(
        self, result: np.ndarray, runner: "Runner", order: Order, values: np.ndarray
    ) -> bool:
        self._count(1)
        try:
            found = order.answer(runner._run(order, values.astype(float), order.expressions))
        except RunFailed:
            found = np.full(len(result), np.nan)
        ends = np.cumsum([query.size for query in order.queries])[:-1]
        for ours, theirs in zip(np.split(result, ends), np.split(found, ends), strict=True):
            size = np.max(np.abs(ours[np.isfinite(ours)]), initial=0)
            if not np.allclose(ours, theirs, 0, _AGREEMENT * size, equal_nan=True):
                return False
        return True


def _rebuilt(path: Path, data: bytes, startup: Startup, timeout: float | None) -> Runner:
    """A worker that outlives a job may have read files that have since been edited."""
    try:
        (runner := _kept_by_worker(path, data, startup, timeout)).netlist.files.check_unchanged()
    except ValueError:
        _kept_by_worker.cache_clear()
        return _kept_by_worker(path, data, startup, timeout)
    return runner


@functools.lru_cache(8)
def _kept_by_worker(path: Path, data: bytes, startup: Startup, timeout: float | None) -> Runner:
    return Runner(Netlist(path, data, Files(startup)), timeout)
