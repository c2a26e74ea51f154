"""Holding Ctrl-C back until a run is at a point where it can be saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def deferred(wanted: bool = True) -> Iterator[Callable[[], None]]:
    """Yields a function that raises ``KeyboardInterrupt`` if Ctrl-C has been pressed.

    Left alone, the interrupt may land in a callback, where JAX turns it into another error or
    drops it. A second Ctrl-C is not held back, and a program's own handler is left in place. It is
    not ``wanted`` around a simulator, which is called from plain Python and may take hours.
    """
    pressed = False

    def note(*_: Any) -> None:
        nonlocal pressed
        check()
        pressed = True

    def check() -> None:
        if pressed:
            raise KeyboardInterrupt

    ours = (
        wanted
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield check
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    check()
