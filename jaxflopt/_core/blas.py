"""Keeping NumPy's linear algebra to one thread, for work on small matrices.

There its threads gain nothing, and they spin while they wait for each other. If simulators or other
programs hold the cores, a factorisation then takes ten times as long.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock, _limits = threading.Lock(), contextlib.ExitStack()
_users = 0  # the limit is the process's, so the last thread to leave lifts it


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Also a decorator. Call no simulator within it, since one may want every core."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
