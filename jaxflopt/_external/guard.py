"""What goes with a call to wherever it is made: the failures to catch, and its time limit."""

import copy
import dataclasses
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

from jaxflopt._external.managed import Managed
from jaxflopt._external.threads import Daemons

# A call that has passed its time limit is taken to have hung for good once it has run on for so
# many limits more, or so many seconds if that is longer. Waiting for ever would defeat the limit.
_HUNG_LIMITS, _HUNG_SECONDS = 10, 5.0


@dataclasses.dataclass(frozen=True)
class Failed:
    """In place of a result."""

    cause: str
    is_timeout: bool = False


class TimedOut(Exception):
    """A simulator that keeps to a time limit by itself raises this, among its failures."""


class Overdue:
    """The calls that have passed their time limit. Python cannot stop them, so each keeps its
    worker until it ends."""

    def __init__(self) -> None:
        self._calls: list[tuple[futures.Future[Any], float]] = []  # with when each has hung
        self._lock = threading.Lock()

    def add(self, call: futures.Future[Any], timeout: float) -> None:
        with self._lock:
            self._calls.append(
                (call, time.monotonic() + max(_HUNG_LIMITS * timeout, _HUNG_SECONDS))
            )

    def wait_for_one(self) -> None:
        """Each new call takes the place of one overdue call, if there is any."""
        with self._lock:
            if not self._calls:
                return
            call, deadline = self._calls.pop(0)
        futures.wait([call], min(max(deadline - time.monotonic(), 0), threading.TIMEOUT_MAX))


@dataclasses.dataclass(frozen=True)
class Guarded:
    """Failures are told from other errors where the call is made, so an error of the pool is never
    taken for one. The time is kept there too, so waiting for a worker does not count."""

    function: Callable[..., Any]
    failures: tuple[type[BaseException], ...]
    timeout: float | None
    overdue: Overdue | None  # if the workers are our own threads

    def __call__(self, args: Any, kwargs: Any) -> Any:
        if self.timeout is None:
            return self._outcome(args, kwargs)
        if self.overdue:
            self.overdue.wait_for_one()
        call = Daemons(1).submit(self._outcome, args, kwargs)
        if futures.wait([call], min(self.timeout, threading.TIMEOUT_MAX)).done:
            return call.result()
        if self.overdue:
            self.overdue.add(call, self.timeout)
        return Failed(f"gave no result within {self.timeout:g} s.", is_timeout=True)

    def _outcome(self, args: Any, kwargs: Any) -> Any:
        """A copy, since the simulator may fill the same array at its next call."""
        try:
            result = self.function(*args, **kwargs)
        except self.failures as error:
            is_ours = isinstance(self.function, Managed)  # whose exception the user does not know
            verb = "failed" if is_ours else f"raised {type(error).__name__}"
            return Failed(f"{verb}: {error}", isinstance(error, TimedOut))
        try:
            return copy.deepcopy(result)
        except TypeError:  # it is no numbers, which the ledger will say
            return result
