"""A file of named arrays: an .npz with no pickle, which is replaced whole or not at all."""

import contextlib
import glob
import os
import secrets
import zipfile
from typing import Any

import numpy as np

Path = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]

_TOKEN_BYTES = 8


def write(path: Path, arrays: dict[str, Any]) -> None:
    """Whenever the process dies, and whoever else writes, ``path`` is some writer's whole file."""
    target = os.path.realpath(path)
    partial = f"{target}.{secrets.token_hex(_TOKEN_BYTES)}.partial"
    try:
        with open(partial, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _publish(partial, target)
    except OSError as error:
        message = f"cannot write the checkpoint {os.fspath(path)}: {error.strerror or error}"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)
    _clear_partials(target)
    with contextlib.suppress(OSError):  # not every system can sync a directory
        directory = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _publish(partial: str, target: str) -> None:
    try:
        os.replace(partial, target)
    except FileNotFoundError:
        # Another writer has just published, and cleared ours. That is as if it had come second.
        if not os.path.exists(target):
            raise


def _clear_partials(target: str) -> None:
    """What killed writers left. Version 1's had no token."""
    pattern = f"{glob.escape(target)}.{'[0-9a-f]' * 2 * _TOKEN_BYTES}.partial"
    for path in [*glob.glob(pattern), f"{target}.partial"]:
        with contextlib.suppress(OSError):
            os.remove(path)


def read(path: Path, marker: str) -> Arrays:
    """All the arrays, or none if the archive has no ``marker`` and so is something else."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if broken := archive.testzip():
                    raise ValueError(f"{broken} fails its checksum")
                if f"{marker}.npy" not in archive.namelist():
                    return {}
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return {name: np.asarray(array) for name, array in arrays.items()}
        except Exception as error:  # zipfile and NumPy raise all sorts on bad bytes
            raise refusal(path, f"it is damaged, or not a checkpoint ({error})") from None


def refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"cannot go on from {os.fspath(path)}: {cause}. The file is untouched; "
        "to start afresh, delete it or name another."
    )


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
    if not os.path.basename(path) or os.path.isdir(path):
        raise ValueError(f"checkpoint must name a file, not the directory {os.fspath(path)!r}")
