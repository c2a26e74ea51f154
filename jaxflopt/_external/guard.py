"""What goes with a call to wherever it is made."""

import copy
import dataclasses
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

from jaxflopt._external.threads import Daemons


@dataclasses.dataclass(frozen=True)
class Failed:
    """In place of a result."""

    cause: str


@dataclasses.dataclass(frozen=True)
class Guarded:
    """Failures are told from other errors where the call is made, so an error of the pool is never
    taken for one. The time is kept there too, so waiting for a worker does not count."""

    function: Callable[..., Any]
    failures: tuple[type[BaseException], ...]
    timeout: float | None

    def __call__(self, args: Any, kwargs: Any) -> Any:
        if self.timeout is None:
            return self._outcome(args, kwargs)
        call = Daemons(1).submit(self._outcome, args, kwargs)
        if futures.wait([call], min(self.timeout, threading.TIMEOUT_MAX)).done:
            return call.result()
        return Failed(f"gave no result within {self.timeout:g} s.")

    def _outcome(self, args: Any, kwargs: Any) -> Any:
        """A copy, since the simulator may fill the same array at its next call."""
        try:
            result = self.function(*args, **kwargs)
        except self.failures as error:
            return Failed(f"raised {type(error).__name__}: {error}")
        try:
            return copy.deepcopy(result)
        except TypeError:  # it is no numbers, which the ledger will say
            return result
