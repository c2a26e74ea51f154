"""Threads for calls that may never return.

Python cannot stop a thread, and at exit it waits for those of a ``ThreadPoolExecutor``. These are
daemons, so Ctrl-C or a time limit can leave them behind.
"""

import collections
import operator
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

from jaxflopt._external import host

_GATHERING = 0.002  # seconds, in which the calls of one batch are all submitted

_Task = tuple[Future[Any], Callable[[], Any]]


class Daemons(Executor):
    """A thread lives only while there is work, so they need no shutting down."""

    def __init__(self, count: int) -> None:
        self._idle, self._lock = count, threading.Lock()
        self._waiting = collections.deque[_Task]()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = Future[Any]()
        with self._lock:
            self._waiting.append((future, partial(function, *args, **kwargs)))
            starts, self._idle = self._idle > 0, max(self._idle - 1, 0)
        if starts:
            work = host.with_settings(self._work)
            threading.Thread(target=work, name="jaxflopt", daemon=True).start()
        return future

    def _take(self, most: int) -> list[_Task]:
        """Empty if the thread is to end."""
        tasks: list[_Task] = []
        with self._lock:
            while self._waiting and len(tasks) < most:
                if (task := self._waiting.popleft())[0].set_running_or_notify_cancel():
                    tasks.append(task)
            self._idle += not tasks
        return tasks

    def _work(self) -> None:
        while tasks := self._take(1):
            ((future, call),) = tasks
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)


class Mapped(Daemons):
    """A function like ``map``, as SciPy takes for its workers. It gets the calls in batches."""

    def __init__(self, mapper: Callable[..., Any]) -> None:
        super().__init__(1)
        self._mapper = mapper

    def _work(self) -> None:
        time.sleep(_GATHERING)
        while tasks := self._take(sys.maxsize):
            futures, calls = zip(*tasks, strict=True)
            try:
                results = list(self._mapper(operator.call, calls))
            except BaseException as error:
                for future in futures:
                    future.set_exception(error)
            else:
                for future, result in zip(futures, results, strict=True):
                    future.set_result(result)
