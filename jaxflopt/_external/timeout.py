"""A limit on the time of one call."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

from jaxflopt._external import host


class TimedOut(Exception):
    """Apart from ``TimeoutError``, which the simulator may raise for reasons of its own."""


class Limited:
    """It keeps the time where the call is made, so that waiting for a worker does not count.

    Python cannot stop a thread. So the call has one of its own, which is left behind when the time
    is up, and does not keep the process alive.
    """

    def __init__(self, function: Callable[..., Any], seconds: float) -> None:
        self.function, self.seconds = function, seconds

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outcome = futures.Future[Any]()

        def call() -> None:
            try:
                outcome.set_result(self.function(*args, **kwargs))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=host.with_settings(call), name="jaxflopt", daemon=True).start()
        if not futures.wait([outcome], min(self.seconds, threading.TIMEOUT_MAX)).done:
            raise TimedOut(f"no result after {self.seconds:g} s")
        return outcome.result()
