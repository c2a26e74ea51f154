"""The simulator that ``external`` is given. It is pickled for an executor."""

import dataclasses
import hashlib
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxflopt._external.workers import Managed
from jaxflopt.spice import _ngspice
from jaxflopt.spice._deck import Deck, Setting
from jaxflopt.spice._ngspice import RunFailed
from jaxflopt.spice._output import Output
from jaxflopt.spice._queries import Query

_KEPT = 16  # outputs of runs made outside a solve, which has a ledger of its own


@dataclasses.dataclass(frozen=True)
class Order:
    """All of a call but its numbers. It is no pytree, so it passes through JAX whole."""

    setting: Setting
    queries: tuple[Query, ...]


class Runner(Managed):
    __name__ = "ngspice"

    def __init__(self, deck: Deck, timeout: float | None) -> None:
        self.deck, self._timeout = deck, timeout
        self.extra_runs = 0  # less the calls that have needed none
        self._kept: dict[tuple[Setting, bytes], Output] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.deck, self._timeout)

    def __call__(self, parts: np.ndarray, others: np.ndarray, order: Order) -> np.ndarray:
        values = np.append(parts, others).astype(float)
        expressions = list(dict.fromkeys(query.quantity.expression for query in order.queries))
        if output := self._recalled(order.setting, values, expressions):
            self._count(-1)
        else:
            output = self._run(order.setting, values, expressions, False)
        return np.concatenate([query.answer(output, self.deck.dot_meas) for query in order.queries])

    def explore(
        self, setting: Setting, values: np.ndarray, needed: Sequence[str], more: Sequence[str]
    ) -> Output:
        """A run in this process, which also lists what there is. The ``more`` may be asked next."""
        if output := self._recalled(setting, values, needed):
            return output
        self._count(1)
        output = self._run(setting, values, list(dict.fromkeys([*needed, *more])), True)
        with self._lock:
            self._kept = dict([*self._kept.items(), ((setting, values.tobytes()), output)][-_KEPT:])
        return output

    def explored(self, expression: str) -> Output | None:
        """The last run that had it."""
        return next(
            (own for own in reversed(self._kept.values()) if expression in own.vectors), None
        )

    def _recalled(
        self, setting: Setting, values: np.ndarray, needed: Sequence[str]
    ) -> Output | None:
        self.deck.includes.check_unchanged()
        output = self._kept.get((setting, values.tobytes()))
        return output if output and output.vectors.keys() >= set(needed) else None

    def _count(self, runs: int) -> None:
        with self._lock:
            self.extra_runs += runs

    def _run(
        self, setting: Setting, values: np.ndarray, expressions: list[str], lists_vectors: bool
    ) -> Output:
        if not np.isfinite(values).all():
            raise RunFailed("a value is not finite")
        deck, read = self.deck, partial(Output.read, expressions)
        files = deck.files(setting, values.tolist(), expressions, lists_vectors)
        return _ngspice.simulate(self, files, deck.name, deck.home, self._timeout, read)

    def stop(self) -> None:
        _ngspice.stop(self)

    def output_names(self, *args: Any) -> list[str]:
        return [repr(query.quantity.name) for query in args[-1].queries for _ in range(query.size)]

    def identity(self, *args: Any) -> str:
        """The points of a sweep are left out, which another machine may round otherwise."""
        self.deck.includes.check_unchanged()
        order = args[-1]
        asked = [(own.quantity.expression, own.plot, own.size) for own in order.queries]
        return hashlib.sha256(repr((self.deck.digest, order.setting, asked)).encode()).hexdigest()
