"""Saving a file so that a failure leaves the earlier one as it was."""

import contextlib
import errno
import os
import secrets
import shutil


def check_can_replace(path: str | os.PathLike[str]) -> None:
    """Raises the ``OSError`` that ``replace`` would, as far as that can be known beforehand. It
    tries the folder, since permissions do not show that a disk is read-only."""
    target = os.path.realpath(path)
    try:
        with contextlib.suppress(FileNotFoundError):
            os.stat(target)  # which refuses a name that is too long
            if not os.access(target, os.W_OK):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            if not os.path.isfile(target):
                return
        with open(partial := _beside(target), "xb"):
            pass
        os.remove(partial)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _beside(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.partial")


def replace(path: str | os.PathLike[str], data: bytes) -> None:
    """What is no plain file, such as a pipe, is simply written to."""
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        with open(path, "wb") as file:
            file.write(data)
        return
    partial = _beside(target)
    try:
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)
