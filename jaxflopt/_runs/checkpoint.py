"""The checkpoint file: a versioned .npz with no pickle, replaced atomically."""

import contextlib
import os
import time
import zipfile
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._runs.fingerprint import Fingerprint, difference

Path = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]

VERSION = 1

_FORMAT = "jaxflopt checkpoint"
_INTERVAL = 1.0  # seconds between saves, at least
_MOST_SHARE = 0.05  # of the time, spent on saving
_NO_BUDGET = -1


class Identity(NamedTuple):
    """What a file must match. Only the budget may change from one run to the next."""

    kind: str  # "solve" or "multi-start"
    problem: Fingerprint
    max_evals: int | None


class Saved(NamedTuple):
    """A file that has been found to belong to the problem."""

    path: Path
    state: Arrays
    max_evals: int | None

    def restore(self, template: Any, batched: bool = False) -> Any:
        """The state as a tree like ``template``; if ``batched``, with one more leading axis."""
        leaves = jax.tree.leaves_with_path(template)
        names = [_name(place) for place, _ in leaves]
        if odd := set(names) ^ set(self.state):
            raise _refusal(self.path, f"its state does not fit this method (see {min(odd)})")
        restored: list[Any] = []
        for name, (_, like) in zip(names, leaves, strict=True):
            array, stored = self.state[name], jax.eval_shape(_storable, like)
            if (array.shape[batched:], array.dtype) != (stored.shape, stored.dtype):
                raise _refusal(self.path, f"its state does not fit this problem (see {name})")
            if _is_key(like):
                impl = jax.random.key_impl(like)
                restored.append(jax.random.wrap_key_data(jnp.asarray(array), impl=impl))
            else:
                restored.append(array.astype(like.dtype, copy=False))
        return jax.tree.unflatten(jax.tree.structure(template), restored)


def save(path: Path, identity: Identity, state: Any) -> None:
    """Whenever the process dies, ``path`` is either the old file or the new one."""
    arrays: dict[str, Any] = {
        "format": _FORMAT,
        "version": VERSION,
        "kind": identity.kind,
        "max_evals": identity.max_evals or _NO_BUDGET,
        **{f"problem/{name}": array for name, array in identity.problem.items()},
    }
    for place, leaf in jax.tree.leaves_with_path(state):
        arrays[f"state/{_name(place)}"] = _storable(leaf)
    target = os.path.realpath(path)
    partial = f"{target}.partial"  # one name, so that the next save clears what a kill left
    try:
        with open(partial, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        message = f"cannot write the checkpoint {os.fspath(path)}: {error.strerror}"
        raise type(error)(message) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)
    with contextlib.suppress(OSError):  # not every system can sync a directory
        directory = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def load(path: Path, identity: Identity) -> Saved:
    """Read a file, and refuse it unless it is whole and belongs to this problem."""
    with open(path, "rb") as file:
        try:
            arrays = _read(file)
        except Exception as error:  # zipfile and NumPy raise all sorts on bad bytes
            raise _refusal(path, f"it is damaged, or not a checkpoint ({error})") from None

    def entry(name: str, kind: str) -> Any:
        if name not in arrays or arrays[name].shape or arrays[name].dtype.kind != kind:
            raise _refusal(path, f"it is damaged (it has no {name})")
        return arrays[name].item()

    if str(arrays.get("format")) != _FORMAT:
        raise _refusal(path, "it is not a jaxflopt checkpoint")
    if (version := entry("version", "i")) > VERSION:
        raise ValueError(
            f"cannot go on from {os.fspath(path)}: it has the newer format version {version}, and "
            f"this jaxflopt reads version {VERSION}. Upgrade jaxflopt, or name another file."
        )
    if (kind := entry("kind", "U")) != identity.kind:
        raise _refusal(path, f"it belongs to another problem: a {kind}, not a {identity.kind}")
    if cause := difference(_under("problem/", arrays), identity.problem):
        raise _refusal(path, f"it belongs to another problem: {cause}")
    budget = entry("max_evals", "i")
    return Saved(path, _under("state/", arrays), None if budget == _NO_BUDGET else budget)


class Autosave:
    """Saves at once, so that a bad path fails before any work, and then when a save is due."""

    def __init__(self, save: Callable[[], None]) -> None:
        self.save = save
        self.now()

    def now(self) -> None:
        began = time.monotonic()
        self.save()
        ended = time.monotonic()
        self.due = ended + max(_INTERVAL, (ended - began) / _MOST_SHARE)

    def if_due(self) -> None:
        if time.monotonic() >= self.due:
            self.now()


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
    if not os.path.basename(path) or os.path.isdir(path):
        raise ValueError(f"checkpoint must name a file, not the directory {os.fspath(path)!r}")


def transformed_error(name: str) -> TypeError:
    return TypeError(
        f"{name} cannot be used under jit, grad or vmap, since it works from Python between "
        "compiled stages. Finish the run first; its solution is then a warm start for a solve "
        "that can be transformed."
    )


def _read(file: BinaryIO) -> Arrays:
    """All the arrays, or none if the file is an archive of something else."""
    with zipfile.ZipFile(file) as archive:
        if broken := archive.testzip():
            raise ValueError(f"{broken} fails its checksum")
        if "format.npy" not in archive.namelist():
            return {}
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        return {name: np.asarray(array) for name, array in arrays.items()}


def _refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"cannot go on from {os.fspath(path)}: {cause}. The file is untouched; "
        "to start afresh, delete it or name another."
    )


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _name(place: Any) -> str:
    return jax.tree_util.keystr(place).removeprefix(".")


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(leaf: Any) -> Any:
    """An Optax state may hold random keys and bfloat16, which an .npz cannot."""
    if _is_key(leaf):
        return jax.random.key_data(leaf)
    return leaf.astype(np.float32) if leaf.dtype == jnp.bfloat16 else leaf
