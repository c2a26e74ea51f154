"""One solve's dealings with its simulators: running compiled code until it lacks nothing, and
counting the calls."""

import contextlib
import contextvars
import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxflopt._core import executor
from jaxflopt._core.types import PyTree
from jaxflopt._external import host
from jaxflopt._external.call_site import Answer, CallSite, sites_in
from jaxflopt._external.ledger import Key, Ledger
from jaxflopt._external.playback import Playback, StandIn
from jaxflopt._external.signature import Flat, Signature
from jaxflopt._external.steps import Steps
from jaxflopt._external.threads import Daemons

Output = TypeVar("Output")
Request = tuple[Signature, np.ndarray, bool]  # the inputs, and whether for the user's Jacobian

tracing = contextvars.ContextVar["Session | None"]("tracing", default=None)


class Spent(Exception):
    """The calls that are needed next would exceed the budget."""


class _UnknownResult(BaseException):
    """Ends a trace that has come to a simulator whose results have no known shape yet."""


class Session:
    def __init__(self, ledger: Ledger | None = None, shares_workers: bool = False) -> None:
        """If it ``shares_workers`` with other solves, those keep them busy."""
        self.ledger, self.shares_workers = ledger or Ledger(), shares_workers
        self.may_model = True  # or its solves take differences from the start
        self.prefers_differences = False  # so that models are only for where those fail
        self.stands_in = False  # whether the examples are only stand-ins, as under ``jit``
        self.replaying = False  # from the ledger alone
        self.steps: Steps | None = None  # which the solves of one design share
        self.kept: dict[Any, Any] = {}  # traces
        self.wrappers: dict[Any, Any] = {}  # of the functions that could not be traced
        self._seen: dict[Key, None] = {}  # in the order in which they were asked for
        self._answer: Answer | None = None
        self._noted: list[tuple[Signature, np.ndarray]] | None = None
        self._budget = math.inf
        self._settled: tuple[tuple[Key, ...], Steps | None] = ((), None)
        self._captured: list[tuple[Signature, np.ndarray]] | None = None
        self._numpy_errors: Any = np.geterr()

    @property
    def calls(self) -> int:
        """Those that this solve has needed, whether or not the ledger had them already."""
        return len(self._seen)

    @property
    def calls_left(self) -> float:
        return self._budget - self.calls

    @property
    def earlier_calls(self) -> int:
        return len(self._settled[0])

    def settle(self) -> None:
        """What has been done so far is no part of the next solve, as in a design."""
        self._settled = (tuple(self._seen), copy.deepcopy(self.steps))

    def restart(self) -> None:
        self._seen, self.steps = dict.fromkeys(self._settled[0]), copy.deepcopy(self._settled[1])

    @contextlib.contextmanager
    def within(self, calls: float) -> Iterator[None]:
        """A budget for those that are not settled."""
        before, self._budget = self._budget, min(self._budget, self.earlier_calls + calls)
        try:
            yield
        finally:
            self._budget = before

    @contextlib.contextmanager
    def sparing(self, calls: float) -> Iterator[None]:
        """Keep that much of any budget for later."""
        with self.within(self._budget - self.earlier_calls - calls):
            yield

    def inherit(self, count: int) -> None:
        """Take the first of the ledger's results as this solve's own."""
        self._seen |= {
            key: None for key in list(self.ledger.results)[:count] if not key.is_jacobian
        }

    @property
    def is_simulating(self) -> bool:
        """Or something else answers."""
        return self._answer is None

    def lookup(self, signature: Signature, inputs: np.ndarray) -> np.ndarray | None:
        key = self.ledger.key(signature, inputs)
        return self._result(signature, key) if key in self._seen else None

    def made(self, first: int) -> Iterator[tuple[Signature, np.ndarray, np.ndarray]]:
        """The calls from that one on, with their inputs and outputs."""
        signatures = list(self.ledger.signatures)
        for key in list(self._seen)[first:] if first < self.calls else ():
            if key.signature < len(signatures):  # or it is inherited, and not of this problem
                signature = signatures[key.signature]
                yield signature, np.frombuffer(key.inputs), self._result(signature, key)

    @contextlib.contextmanager
    def answered_by(
        self, answer: Answer, noting: bool = False
    ) -> Iterator[list[tuple[Signature, np.ndarray]]]:
        """Within it, ``serve`` simulates nothing. It gives a list, for ``noting`` the calls."""
        before, noted = (self._answer, self._noted), list[tuple[Signature, np.ndarray]]()
        self._answer, self._noted = answer, noted if noting else self._noted
        try:
            yield noted
        finally:
            self._answer, self._noted = before

    def results(self, requests: Sequence[Request]) -> list[np.ndarray]:
        keys = [self.ledger.key(*request) for request in requests]
        new = {key: None for key in keys if not key.is_jacobian and key not in self._seen}
        unknown = self.replaying and any(key not in self.ledger.results for key in keys)
        if unknown or (new and self.calls + len(new) > self._budget):
            raise Spent
        with self._as_caller():
            self.ledger.simulate(keys)
        self._seen |= new
        return [self._result(request[0], key) for request, key in zip(requests, keys, strict=True)]

    def first_failure(self) -> str:
        """A sentence on the first call that lacks a result, if there is one."""
        return next(filter(None, map(self.ledger.failure, self._seen)), "")

    def _result(self, signature: Signature, key: Key) -> np.ndarray:
        if len(result := self.ledger.results[key]):
            return result
        size = sum(self.ledger.outputs[signature].sizes)
        return np.full(size * signature.first_size if key.is_jacobian else size, np.nan)

    @contextlib.contextmanager
    def _as_caller(self) -> Iterator[None]:
        """A simulator finds NumPy and JAX as the user left them, and may run a solve itself."""
        token = tracing.set(None)
        try:
            with executor.outside(), np.errstate(**self._numpy_errors):
                yield
        finally:
            tracing.reset(token)

    def serve(
        self,
        sites: Sequence[CallSite],
        programs: Sequence[Callable[[], Any]],
        simulate: bool = True,
    ) -> list[Playback]:
        """Run programs that take no derivatives, and simulate what they all lack together."""
        self.adopt(sites)
        if self._answer:
            return [StandIn(self._answer, self._noted).run(sites, program) for program in programs]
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

    def traced(
        self,
        trace: Callable[[], Output],
        function: Callable[..., Any],
        examples: Callable[[], Iterable[Any]],
    ) -> Output:
        """``trace()``, which traces ``function``. The shapes of a simulator's results are learnt
        from the call that the solve would make first anyway: the one for the first of the
        ``examples`` of its arguments, or for the next if the simulator fails there."""
        token, guessed = tracing.set(self), None
        try:
            while True:
                try:
                    return trace()
                except _UnknownResult as unknown:
                    (signature,) = unknown.args
                    if not self._learn(signature, function, examples()):
                        self.ledger.outputs[signature], guessed = Flat.of(0.0), signature
        except Exception as error:
            if guessed is None:
                raise
            message = f"{guessed.simulator.name} has no result at the start, nor near it"
            raise ValueError(f"{message}. {self.first_failure()}".strip()) from error
        finally:
            tracing.reset(token)

    def outputs(self, signature: Signature, inputs: Callable[[], Any]) -> Flat:
        """For a site that is being traced."""
        if (known := self.ledger.outputs.get(signature)) is not None:
            return known
        if (captured := self._captured) is not None:
            keep = lambda inputs: captured.append((signature, np.asarray(inputs)))  # noqa: E731
            jax.debug.callback(keep, host.words(inputs()))
        raise _UnknownResult(signature)

    def _learn(self, signature: Signature, function: Callable[..., Any], examples: Any) -> bool:
        outputs, remembered = self.ledger.outputs, signature.simulator.outputs.get(signature.inputs)
        for args in examples:
            if remembered and self.stands_in:
                break
            found, inputs = self._first_inputs(function, args) or (signature, None)
            if inputs is None and remembered:
                break
            inputs = np.ones(sum(found.inputs.sizes)) if inputs is None else inputs
            with self._as_caller():
                outside_trace(partial(self.ledger.learn, found, inputs))
            self._seen[self.ledger.key(found, inputs)] = None
            if found in outputs:
                remembered = outputs[found]
                break
        if remembered:
            outputs[signature] = remembered
        return bool(remembered)

    def _first_inputs(
        self, function: Callable[..., Any], args: PyTree
    ) -> tuple[Signature, np.ndarray] | None:
        """Run the function as far as the unknown simulator. With ``jit`` off, what has been traced
        up to there is one program."""

        def prefix(*args: PyTree) -> None:
            with contextlib.suppress(_UnknownResult):
                function(*args)

        captured: list[tuple[Signature, np.ndarray]] = []
        self._captured = captured
        try:
            with jax.disable_jit():
                closed = jax.make_jaxpr(prefix)(*args)
        finally:
            self._captured = None
        constants, leaves = jax.tree.map(host.example, (closed.consts, jax.tree.leaves(args)))
        compiled = jax.jit(partial(jax.core.eval_jaxpr, closed.jaxpr))

        def program() -> None:
            captured.clear()
            compiled(constants, *leaves)
            jax.effects_barrier()

        outside_trace(partial(self.serve, sites_in(closed.jaxpr), [program]))
        dtype = jax.dtypes.canonicalize_dtype(float)
        rows = [(signature, host.from_words(words, dtype)) for signature, words in captured]
        return next((row for row in rows if not np.isnan(row[1]).any()), None)


def outside_trace(function: Callable[[], Output]) -> Output:
    """Under ``jit``, only in another thread is an operation carried out."""
    if not host.is_staging():
        return function()
    return Daemons(1).submit(function).result()
