"""ngspice as a process, which is never left running."""

import atexit
import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from jaxflopt._external.guard import TimedOut

Result = TypeVar("Result")

_GRACE = 2.0  # seconds, for a run that has been killed to clear its folder
_MISSING = (
    "ngspice is not on the PATH. Install it with 'apt install ngspice', 'brew install ngspice' or "
    "'conda install -c conda-forge ngspice', or from ngspice.sourceforge.io"
)


# If Python dies, as by SIGKILL or SIGHUP, the pipe to this shell closes. It then does what Python
# would have done. Its arguments never become part of a command's text.
_WATCHING = 'read group; read nothing; kill -s KILL -- "-${group:-x}"; rm -rf -- "$1"'


class RunFailed(Exception):
    """At this point there is no result."""


class RunTimedOut(RunFailed, TimedOut):
    """It may yet have a result, with more time."""


class _Run:
    def __init__(self, owner: object) -> None:
        self.owner, self.is_stopped, self.has_ended = owner, False, threading.Event()
        self.process: subprocess.Popen[bytes] | None = None
        self.lock = threading.Lock()

    def kill(self) -> None:
        """With whatever its ``shell`` commands have started."""
        with self.lock, contextlib.suppress(ProcessLookupError, PermissionError):
            if self.process and hasattr(os, "killpg"):
                os.killpg(self.process.pid, signal.SIGKILL)
            elif self.process:
                self.process.kill()


_runs: set[_Run] = set()


@atexit.register
def stop(owner: object = None) -> None:
    """The runs of that ``owner``, or all."""
    chosen = [run for run in _runs.copy() if owner is None or run.owner is owner]
    for run in chosen:
        run.is_stopped = True
        run.kill()
    for run in chosen:
        run.has_ended.wait(_GRACE)


def simulate(
    owner: object,
    files: dict[str, Path | str],
    deck: str,
    home: Path,
    timeout: float | None,
    read: Callable[[Path], Result],
) -> Result:
    """``read`` gets the scratch folder, in which are also the files ``out`` and ``err``. Code
    models look for their data in the netlist's ``home``."""
    program = _program(os.environ.get("PATH"))
    environment = {"NGSPICE_INPUT_DIR": str(home), **os.environ, "NGSPICE_MEAS_PRECISION": "15"}
    environment.pop("SPICE_USERINIT_DIR", None)  # whose .spiceinit is among the files
    with (
        _registered(owner) as run,
        tempfile.TemporaryDirectory(prefix="jaxflopt-") as name,
        _watched(name) as watch,
    ):
        _fill(folder := Path(name), files)
        with open(folder / "out", "wb") as out, open(folder / "err", "wb") as err:
            try:
                with run.lock:
                    _check(run)
                    # In a session of its own, since at Ctrl-C it would go on with half a result.
                    run.process = subprocess.Popen(
                        [program, "-b", deck],
                        stdin=subprocess.DEVNULL,
                        stdout=out,
                        stderr=err,
                        cwd=folder,
                        env=environment,
                        start_new_session=True,
                    )
                watch(run.process.pid)
                is_late = _wait(run, timeout)
            finally:
                run.kill()
                if run.process:
                    run.process.wait()
        _check(run)
        if is_late:
            raise RunTimedOut(f"no result within {timeout:g} s")
        try:
            return read(folder)
        except RunFailed as error:
            if (code := run.process.returncode) >= 0:
                raise
            raise RunFailed(f"it crashed: {signal.strsignal(-code)}. {error}".strip()) from None


def version() -> str:
    """As in "ngspice 39"."""
    try:
        command = [_program(os.environ.get("PATH")), "--version"]
        run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return "ngspice"
    number = re.search(r"ngspice-(\S+)", run.stdout.decode(errors="replace"))
    return f"ngspice {number[1]}" if number else "ngspice"


@contextlib.contextmanager
def _watched(folder: str) -> Iterator[Callable[[int], object]]:
    """Yields a function that takes the process to be watched. A handler of signals would not do:
    only the main thread can set one, and none sees SIGKILL."""
    if not os.path.exists("/bin/sh"):
        yield lambda _: None
        return
    quiet, path = subprocess.DEVNULL, {"PATH": os.defpath}
    command = ["/bin/sh", "-c", _WATCHING, "watching", folder]
    with subprocess.Popen(
        command,
        0,
        stdin=subprocess.PIPE,
        stdout=quiet,
        stderr=quiet,
        env=path,
        start_new_session=True,
    ) as shell:
        try:
            yield lambda process: shell.stdin and shell.stdin.write(b"%d\n" % process)
        finally:
            shell.kill()


@functools.lru_cache(1)
def _program(path: str | None) -> str:
    """On Windows the plain name is that of a program with a window."""
    if not (found := shutil.which("ngspice_con", path=path) or shutil.which("ngspice", path=path)):
        raise FileNotFoundError(_MISSING)
    return os.path.abspath(found)


def _wait(run: _Run, timeout: float | None) -> bool:
    """Whether the time ran out. A wait with a limit would poll, and so be late."""
    assert run.process
    if timeout is None:
        run.process.wait()
        return False
    began = time.monotonic()
    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), run.kill)
    timer.daemon = True
    timer.start()
    try:
        return run.process.wait() != 0 and time.monotonic() - began >= timeout
    finally:
        timer.cancel()


@contextlib.contextmanager
def _registered(owner: object) -> Iterator[_Run]:
    _runs.add(run := _Run(owner))
    try:
        yield run
    finally:
        _runs.discard(run)
        run.has_ended.set()


def _check(run: _Run) -> None:
    if run.is_stopped:
        raise RuntimeError("the run of ngspice was stopped")


def _fill(folder: Path, files: dict[str, Path | str]) -> None:
    for name, source in files.items():
        if isinstance(source, str):
            (folder / name).write_bytes(source.encode(errors="replace"))
            continue
        try:
            (folder / name).symlink_to(source)
        except OSError:  # Windows lets few users make links
            shutil.copyfile(source, folder / name)
