"""Every result that the simulators have given in one run, so that none is asked for twice."""

import itertools
import textwrap
import threading
from collections.abc import Callable, Iterable
from concurrent import futures
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._external.guard import Failed
from jaxflopt._external.managed import Managed
from jaxflopt._external.signature import Flat, Signature, read_jacobian, read_result
from jaxflopt._problem.names import element_names

_NOT_FOUND = " That happens if a measurement does not find what it looks for within the sweep."
_LONGEST_QUOTE, _MOST_NAMED = 500, 5  # characters of an error, and outputs, in a message
_POLL = 0.1  # seconds, since on some systems Ctrl-C does not end a wait


class Key(NamedTuple):
    """A call. Signatures are numbered as a run meets them, which is the same in every process."""

    signature: int
    is_jacobian: bool
    inputs: bytes


class Stored(NamedTuple):
    """A ledger as a checkpoint holds it. An empty result is a call that failed."""

    outputs: list[str]  # by signature; see ``Flat.as_text``
    results: dict[Key, np.ndarray]
    timed_out: dict[Key, float]  # with the limit that each ran into
    identities: tuple[str, ...] = ()


def rounded(inputs: np.ndarray) -> np.ndarray:
    """Two programs may round the inputs for one point differently. This drops their last bits."""
    return ((inputs + 0.0).view(np.int64) + 2**9) >> 10


class Halted(BaseException):
    """Another lane has failed, or been interrupted."""


class ShapeChanged(ValueError):
    pass


class Ledger:
    """The lanes of a multi-start share one, from several threads."""

    def __init__(self, recall: Callable[[], Stored | None] = lambda: None) -> None:
        self.signatures: dict[Signature, int] = {}
        self.outputs: dict[Signature, Flat] = {}
        self.results: dict[Key, np.ndarray] = {}
        self.on_result: Callable[[Key, np.ndarray], None] | None = None
        self.on_change: Callable[[], None] = lambda: None
        self.halted = False
        self._recall: Callable[[], Stored | None] | None = recall
        self._stored_outputs: list[str] = []
        self._stored_identities: tuple[str, ...] = ()
        self._timed_out: dict[Key, float] = {}
        self._errors: dict[Key, str] = {}  # of the calls that failed
        self._under_way: dict[Key, futures.Future[Any]] = {}
        self._lock = threading.RLock()

    def blank(self) -> "Ledger":
        """For another run of the same trace."""
        ledger = Ledger()
        ledger.signatures, ledger.outputs = dict(self.signatures), dict(self.outputs)
        return ledger

    def key(self, signature: Signature, inputs: np.ndarray, is_jacobian: bool = False) -> Key:
        number = self.signatures.setdefault(signature, len(self.signatures))
        return Key(number, is_jacobian, (np.asarray(inputs, float) + 0.0).tobytes())  # -0 is 0

    def stored(self) -> Stored:
        outputs = [self.outputs.get(signature) for signature in self.signatures]
        with self._lock:
            texts = [flat.as_text() if flat else "" for flat in outputs]
            return Stored(texts, dict(self.results), dict(self._timed_out))

    def identities(self) -> list[str]:
        """Of those ways of calling a simulator that have one."""
        stored = self._stored_identities
        return [
            function.identity(*own.arguments(np.zeros(sum(own.inputs.sizes)))[0], stored=stored)
            for own in self.signatures
            for function in [cast(object, own.simulator.fn)]
            if isinstance(function, Managed)
        ]

    def restore(self, stored: Stored) -> None:
        self._stored_outputs, self._stored_identities = stored.outputs, stored.identities
        new = stored.timed_out.keys() - self.results.keys()
        self._timed_out |= {key: stored.timed_out[key] for key in new}
        self.results = stored.results | self.results
        self._forget_timeouts()

    def gives_more_time(self, stored: Stored) -> bool:
        """To any call that had timed out."""
        return bool(self._with_more_time(stored.timed_out))

    def _with_more_time(self, timed_out: dict[Key, float]) -> list[Key]:
        limits = dict(enumerate(own.simulator.time_limit for own in self.signatures))
        return [key for key, limit in timed_out.items() if limits.get(key.signature, 0) > limit]

    def _forget_timeouts(self) -> None:
        for key in self._with_more_time(self._timed_out):
            del self._timed_out[key], self.results[key]

    def learn(self, signature: Signature, inputs: np.ndarray) -> None:
        """Find the shapes of a simulator's results, unless it fails at these inputs."""
        if self._recall and (stored := self._recall()):
            self.restore(stored)
        self._recall, key = None, self.key(signature, inputs)
        self._forget_timeouts()
        if len(self.results.get(key, ())):
            if text := self._stored_outputs[key.signature]:
                self.outputs[signature] = Flat.from_text(text)
                return
            del self.results[key]
        self.simulate([key])
        if signature not in self.outputs and isinstance(fn := signature.simulator.fn, Managed):
            names = fn.output_names(*signature.arguments(inputs)[0])
            self.outputs[signature] = Flat.of(np.zeros(len(names)))

    def failure(self, key: Key) -> str:
        """What a call lacks, as a sentence; empty if nothing."""
        signature, result = list(self.signatures)[key.signature], self.results[key]
        name = signature.simulator.name
        if key in self._errors:
            return f"{name} {textwrap.shorten(self._errors[key], _LONGEST_QUOTE)}"
        if not len(result):
            return f"{name} gave no result."
        flags = self.outputs[signature].tree(result)
        flags = np.concatenate([~np.isfinite(leaf).ravel() for leaf in jax.tree.leaves(flags)])
        if isinstance(fn := signature.simulator.fn, Managed):
            names = fn.output_names(*signature.arguments(np.frombuffer(key.inputs))[0])
        else:
            names = element_names("result", self.outputs[signature].tree(result), len(flags))
        lacking = list(dict.fromkeys(itertools.compress(names, flags)))
        listed = ", ".join(lacking[:_MOST_NAMED]) + " and more" * (len(lacking) > _MOST_NAMED)
        cause = _NOT_FOUND if isinstance(fn, Managed) else ""
        return f"{name} gave NaN or Inf for {listed}.{cause}" if lacking else ""

    def simulate(self, keys: Iterable[Key]) -> None:
        """Make the calls that have not been made, side by side where their workers allow."""
        signatures = list(self.signatures)
        waiting: dict[futures.Future[Any], Key] = {}
        try:
            for key in dict.fromkeys(keys):
                if self.halted:
                    raise Halted
                self._begin(signatures[key.signature], key, waiting)
            while waiting:
                futures.wait(waiting, _POLL, futures.FIRST_COMPLETED)
                if self.halted:
                    raise Halted
                # A wait never returns those that an executor cancels as it shuts down.
                for future in [future for future in waiting if future.done()]:
                    key = waiting.pop(future)
                    self._enter(signatures[key.signature], key, partial(_outcome, future))
        except BaseException as error:
            self._abandon(waiting, wait=isinstance(error, Exception))
            raise

    def _begin(self, signature: Signature, key: Key, waiting: dict[Any, Key]) -> None:
        simulator = signature.simulator
        function: Any = simulator.jacobian if key.is_jacobian else simulator.fn
        with self._lock:
            if key in self.results:
                return
            call = (function, *signature.arguments(np.frombuffer(key.inputs)))
            if not simulator.is_parallel:
                return self._enter(signature, key, lambda: simulator.call(*call))
            if key not in self._under_way:
                self._under_way[key] = simulator.submit(*call)
            waiting[self._under_way[key]] = key

    def _enter(self, signature: Signature, key: Key, outcome: Callable[[], Any]) -> None:
        with self._lock:
            if key in self.results:
                return
            self._under_way.pop(key, None)
            if isinstance(result := outcome(), Failed):
                flat, self._errors[key] = np.zeros(0), result.cause
                if result.is_timeout:
                    self._timed_out[key] = signature.simulator.time_limit
            else:
                flat = self._read(signature, key, result)
            self.results[key] = flat
        if self.on_result and key not in self._timed_out:  # a journal could not hold its limit
            self.on_result(key, flat)
        self.on_change()

    def _read(self, signature: Signature, key: Key, result: Any) -> np.ndarray:
        if key.is_jacobian:
            return read_jacobian(signature, self.outputs[signature], result).ravel()
        simulator = signature.simulator
        result = read_result(simulator.name, result)
        if _is_no_result(
            result, self.outputs.get(signature)
        ):  # which need not have the usual shape
            return np.zeros(0)
        found = Flat.of(result)
        known = simulator.outputs[signature.inputs] = self.outputs.setdefault(signature, found)
        widened = all(new in ("f", old) for new, old in zip(found.kinds, known.kinds, strict=False))
        if found[:2] != known[:2] or not widened:
            raise ShapeChanged(
                f"the result of {simulator.name} changed its shape, from {known} to {found}, at "
                f"{signature.arguments(np.frombuffer(key.inputs))[0]!r:.200}; it must have the "
                "same shape and type at every point"
            )
        return known.vector(result)

    def _abandon(self, waiting: dict[futures.Future[Any], Key], wait: bool) -> None:
        """Calls that have begun are worth their results, unless the user will not wait."""
        signatures = list(self.signatures)
        running = [future for future in waiting if not future.cancel()]
        for function in [signatures[waiting[future].signature].simulator.fn for future in running]:
            if isinstance(function, Managed) and not wait:
                function.stop()
        while wait and not all(future.done() for future in running):
            futures.wait(running, _POLL)
        for future in [future for future in running if future.done()]:
            key = waiting[future]
            try:
                self._enter(signatures[key.signature], key, future.result)
            except Exception:  # only the first error is reported
                continue
        with self._lock:
            for key in waiting.values():
                self._under_way.pop(key, None)


def _outcome(future: futures.Future[Any]) -> Any:
    if future.cancelled():
        raise RuntimeError("the executor given as workers cancelled a call; was it shut down?")
    return future.result()


def _is_no_result(result: PyTree, known: Flat | None) -> bool:
    """A bare NaN; or any one number that is not finite, in place of several."""
    if not (isinstance(result, np.ndarray | np.generic) and result.size == 1):
        return False
    if known is not None and Flat.of(result)[:2] != known[:2]:
        return not np.isfinite(result).all()
    return result.ndim == 0 and bool(np.isnan(result))
