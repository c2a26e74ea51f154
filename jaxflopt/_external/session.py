"""The calls of one solve or design: making them, counting them, and keeping to a budget."""

import contextlib
import contextvars
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core import executor
from jaxflopt._external.call_site import CallSite
from jaxflopt._external.ledger import Key, Ledger, rounded
from jaxflopt._external.managed import Fidelity
from jaxflopt._external.playback import Playback
from jaxflopt._external.signature import Flat, Signature
from jaxflopt._external.steps import Steps

Request = tuple[Signature, np.ndarray, bool]  # the inputs, and whether for the user's Jacobian


class Tracing(NamedTuple):
    """A solve that is tracing the user's function. See ``shapes.py``."""

    session: "Session"
    outputs: Callable[..., Flat]  # gives the shapes of a simulator's results


while_tracing = contextvars.ContextVar[Tracing | None]("while_tracing", default=None)


class Spent(Exception):
    """The calls that are needed next would exceed the budget."""


class Session:
    """The oracle that runs the simulators. Several sessions may share a ledger, as the starts of a
    multi-start do. Each knows only the calls that it has asked for, so its course never depends on
    how far the others have come."""

    is_simulating = True

    def __init__(self, ledger: Ledger | None = None, shares_workers: bool = False) -> None:
        """If it ``shares_workers`` with other solves, those keep them busy."""
        self.ledger, self.shares_workers = ledger or Ledger(), shares_workers
        self.fidelity: Fidelity | None = None  # of the design that is being traced, if any
        self.steps: Steps | None = None  # of differences, which the solves of one design share
        self.traces: dict[Any, Any] = {}  # of the functions that call simulators
        self.wrappers: dict[Any, Any] = {}  # of the functions that could not be traced
        self._own: dict[Key, None] = {}  # its calls, in the order in which it asked for them
        self._inherited: dict[Key, Key] = {}  # calls from a checkpoint, by their rounded inputs
        self._budget, self._is_replaying = math.inf, False
        self._settled: tuple[tuple[Key, ...], Steps | None] = ((), None)
        self._numpy_errors: Any = np.geterr()

    def aside(self) -> "Session":
        """For a few calls that are no part of this one, and have no budget."""
        ledger = self.ledger.blank()
        ledger.results = {key: self.ledger.results[key] for key in self._own}
        return Session(ledger)

    # Counting.

    @property
    def calls(self) -> int:
        """Those that it has needed, whether or not the ledger had them already."""
        return len(self._own)

    @property
    def calls_left(self) -> float:
        return self._budget - self.calls

    @property
    def earlier_calls(self) -> int:
        """Those that were made before the present solve."""
        return len(self._settled[0])

    def settle(self) -> None:
        """What has been done so far is no part of the next solve, as in a design."""
        self._settled = (tuple(self._own), copy.deepcopy(self.steps))

    def restart(self) -> None:
        """Go back to where the present solve began."""
        self._own, self.steps = dict.fromkeys(self._settled[0]), copy.deepcopy(self._settled[1])

    def inherit(self) -> None:
        """Take every call in the ledger as its own, to go on from a checkpoint."""
        keys = [key for key in self.ledger.results if not key.is_jacobian]
        self._own = dict.fromkeys(keys) | self._own
        self._inherited = {_rounded(key): key for key in keys}

    @property
    def has_inherited(self) -> bool:
        return bool(self._inherited)

    # Limits. Within each, a call that would break it raises ``Spent``.

    @contextlib.contextmanager
    def within(self, calls: float) -> Iterator[None]:
        """At most so many, beside the earlier ones."""
        before, self._budget = self._budget, min(self._budget, self.earlier_calls + calls)
        try:
            yield
        finally:
            self._budget = before

    def sparing(self, calls: float) -> contextlib.AbstractContextManager[None]:
        """Keep that much of any budget for later."""
        return self.within(self._budget - self.earlier_calls - calls)

    def sparing_half(self) -> contextlib.AbstractContextManager[None]:
        """Keep half of what is left of any budget for later."""
        return self.sparing(self.calls_left // 2 if self.calls_left < math.inf else 0)

    def without_calls(self) -> contextlib.AbstractContextManager[None]:
        return self.within(self.calls - self.earlier_calls)

    def spend_no_more(self) -> None:
        self._budget = self.calls

    @contextlib.contextmanager
    def replaying(self) -> Iterator[None]:
        """Only calls that the ledger has."""
        self._is_replaying = True
        try:
            yield
        finally:
            self._is_replaying = False

    # Results.

    def lookup(self, signature: Signature, inputs: np.ndarray) -> np.ndarray | None:
        key = self._key(signature, inputs)
        return self._result(signature, key) if key in self._own else None

    def made(self, first: int) -> Iterator[tuple[Signature, np.ndarray, np.ndarray]]:
        """The calls from that one on, with their inputs and outputs."""
        signatures = list(self.ledger.signatures)
        for key in list(self._own)[first:] if first < self.calls else ():
            if key.signature < len(signatures):  # or it is inherited, and not of this problem
                signature = signatures[key.signature]
                yield signature, np.frombuffer(key.inputs), self._result(signature, key)

    def results(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """Those that the ledger lacks are simulated side by side."""
        keys = [self._key(*request) for request in requests]
        new = {key: None for key in keys if not key.is_jacobian and key not in self._own}
        is_unknown = self._is_replaying and any(key not in self.ledger.results for key in keys)
        if is_unknown or (new and len(new) > self.calls_left):
            raise Spent
        with self._as_caller():
            self.ledger.simulate(keys)
        self._own |= new
        return [self._result(request[0], key) for request, key in zip(requests, keys, strict=True)]

    def simulate(self, calls: Sequence[tuple[Signature, np.ndarray]]) -> None:
        self.results([(signature, inputs, False) for signature, inputs in calls])

    def learn(self, signature: Signature, inputs: np.ndarray) -> None:
        """Make the first call of a simulator, which shows the shapes of its results."""
        with self._as_caller():
            self.ledger.learn(signature, inputs)
        self._own[self.ledger.key(signature, inputs)] = None

    def first_failure(self) -> str:
        """A sentence on the first call that lacks a result, if there is one."""
        return next(filter(None, map(self.ledger.failure, self._own)), "")

    def _key(self, signature: Signature, inputs: np.ndarray, is_jacobian: bool = False) -> Key:
        """Another version or machine may have rounded the inputs of an inherited call otherwise."""
        key = self.ledger.key(signature, inputs, is_jacobian)
        if self._inherited and key not in self._own:
            return self._inherited.get(_rounded(key), key)
        return key

    def _result(self, signature: Signature, key: Key) -> np.ndarray:
        if len(result := self.ledger.results[key]):
            return result
        size = sum(self.ledger.outputs[signature].sizes)
        return np.full(size * signature.first_size if key.is_jacobian else size, np.nan)

    @contextlib.contextmanager
    def _as_caller(self) -> Iterator[None]:
        """A simulator finds NumPy and JAX as the user left them, and may run a solve itself."""
        token = while_tracing.set(None)
        try:
            with executor.outside(), np.errstate(**self._numpy_errors):
                yield
        finally:
            while_tracing.reset(token)

    # Running compiled code.

    def run(self, sites: Sequence[CallSite], program: Callable[[], Any]) -> Any:
        return self.serve(sites, [program])[0].output

    def serve(
        self,
        sites: Sequence[CallSite],
        programs: Sequence[Callable[[], Any]],
        simulate: bool = True,
    ) -> list[Playback]:
        """Run programs that take no derivatives, and simulate what they all lack together."""
        self.adopt(sites)
        playbacks = [Playback(self.lookup).run(sites, program) for program in programs]
        while simulate and (
            missing := [request for playback in playbacks for request in playback.missing]
        ):
            self.results(missing)
            pairs = zip(playbacks, programs, strict=True)
            playbacks = [
                Playback(self.lookup).run(sites, p) if playback.missing else playback
                for playback, p in pairs
            ]
        return playbacks

    def adopt(self, sites: Sequence[CallSite]) -> None:
        for site in sites:
            self.ledger.outputs.setdefault(site.signature, site.outputs)
            self.ledger.key(site.signature, np.zeros(0))


def _rounded(key: Key) -> Key:
    return key._replace(inputs=rounded(np.frombuffer(key.inputs)).tobytes())
