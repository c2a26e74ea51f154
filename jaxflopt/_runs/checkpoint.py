"""A checkpoint: its header, its refusals, trees of arrays in it, and when it is saved.

``docs/how-it-works/checkpoints.md`` gives the format. ``records`` holds the user's part of it.
"""

import hashlib
import os
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.executor import is_key
from jaxflopt._core.types import Leaf, PyTree
from jaxflopt._external.session import Session
from jaxflopt._methods.common import Algorithm
from jaxflopt._runs import archive, journal
from jaxflopt._runs.archive import Arrays, Path
from jaxflopt._runs.fingerprint import Fingerprint, difference
from jaxflopt._runs.journal import Journal

VERSION = 2

_FORMAT = "jaxflopt checkpoint"
_INTERVAL = 1.0  # seconds between saves, at least
_MOST_SHARE = 0.05  # of the time, spent on saving
_NO_BUDGET = -1


class Identity(NamedTuple):
    """What a file must match. Only the budget may change from one run to the next."""

    kind: str  # "solve", "multi-start" or "design"
    problem: Fingerprint
    max_evals: int | None


class Saved(NamedTuple):
    """A file that has been found to belong to the problem."""

    path: Path
    version: int
    max_evals: int | None
    arrays: Arrays
    is_outdated: bool = False  # whether its state rests on calls that timed out, and may not now

    def has(self, prefix: str) -> bool:
        return any(name.startswith(prefix) for name in self.arrays)

    def entry(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise self.refusal(f"its state does not fit this method (it has no {name})")
        return self.arrays[name]

    def tree(self, prefix: str, template: PyTree, lanes: tuple[int, ...] = ()) -> PyTree:
        """What ``entries`` wrote for a tree like ``template``, with ``lanes`` as leading axes."""

        def restore(place: Any, like: Leaf) -> Leaf:
            name = prefix + _name(place)
            array, stored = self.entry(name), _storable(like)
            if (array.shape, array.dtype) != (lanes + stored.shape, stored.dtype):
                raise self.refusal(f"its state does not fit this problem (see {name})")
            if is_key(like):
                return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
            return array.astype(like.dtype, copy=False)

        return jax.tree.map_with_path(restore, template)

    def refusal(self, cause: str) -> ValueError:
        return archive.refusal(self.path, cause)


def entries(prefix: str, tree: PyTree) -> Arrays:
    """Each leaf under its path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + _name(place): _storable(leaf) for place, leaf in leaves}


def layout(algorithm: Algorithm, state: PyTree) -> str:
    """An identifier that differs for any two methods that could misread each other's state."""
    fields = [(name, a.shape, a.dtype.str) for name, a in entries("", state).items()]
    digest = hashlib.sha256(repr((algorithm.stages, fields)).encode()).hexdigest()
    owner = next(kind for kind in type(algorithm).__mro__ if "revision" in vars(kind))
    return f"{owner.__name__} {algorithm.revision} {digest[:16]}"


def save(path: Path, identity: Identity, contents: dict[str, Any]) -> None:
    header = {
        "format": _FORMAT,
        "version": VERSION,
        "kind": identity.kind,
        "max_evals": identity.max_evals or _NO_BUDGET,
    }
    problem = {f"problem/{name}": array for name, array in identity.problem.items()}
    archive.write(path, header | problem | contents)


def saver(
    path: Path, identity: Identity, session: Session | None, contents: Callable[[], dict[str, Any]]
) -> Callable[[], None]:
    """For a run's own file, beside which any calls of a simulator are kept as they end."""
    if session is None:
        return lambda: save(path, identity, contents())
    appended = Journal(path, session.ledger)

    def with_calls() -> None:
        found = contents()
        appended.save(lambda calls: save(path, identity, found | calls))

    return with_calls


def load(path: Path, identity: Identity, session: Session | None = None) -> Saved:
    """Read a file, and refuse it unless it is whole and belongs to this problem. Any calls of a
    simulator that it holds go into the ``session``'s ledger."""
    arrays = archive.read(path, "format")

    def header(name: str, kind: str) -> Any:
        if name not in arrays or arrays[name].shape or arrays[name].dtype.kind != kind:
            raise archive.refusal(path, f"it is damaged (it has no {name})")
        return arrays[name].item()

    if str(arrays.get("format")) != _FORMAT:
        raise archive.refusal(path, "it is not a jaxflopt checkpoint")
    if (version := header("version", "i")) > VERSION:
        raise ValueError(
            f"cannot go on from {os.fspath(path)}: it has the newer format version {version}, and "
            f"this jaxflopt reads version {VERSION}. Upgrade jaxflopt, or name another file."
        )
    if (kind := header("kind", "U")) != identity.kind:
        cause = f"a {kind}, not a {identity.kind}"
        raise archive.refusal(path, f"it belongs to another problem: {cause}")
    problem = {n.removeprefix("problem/"): a for n, a in arrays.items() if n.startswith("problem/")}
    stored = journal.read(path, arrays) if session else None
    is_outdated = bool(session and stored and session.ledger.gives_more_time(stored))
    if difference_found := difference(problem, identity.problem, with_values=not is_outdated):
        raise archive.refusal(path, f"it belongs to another problem: {difference_found}")
    budget = header("max_evals", "i")
    if session and stored:
        session.ledger.restore(stored)
    return Saved(path, version, None if budget == _NO_BUDGET else budget, arrays, is_outdated)


class Autosave:
    """Saves when a save is due. One that fails costs a warning, and never the work in memory."""

    def __init__(self, save: Callable[[], None]) -> None:
        self._save, self._due, self.is_current = save, time.monotonic() + _INTERVAL, True

    def now(self) -> None:
        began = time.monotonic()
        try:
            self._save()
        except OSError as error:
            was_current, self.is_current = self.is_current, False
            if was_current:
                warnings.warn(
                    f"{error}. The run is unharmed, but the file still holds an earlier point.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        else:
            self.is_current = True
        ended = time.monotonic()
        self._due = ended + max(_INTERVAL, (ended - began) / _MOST_SHARE)

    def if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.now()


def saved_note(path: Path | None, autosave: Autosave | None) -> str:
    """For the note on an interrupt."""
    return f" Saved to {path}." if autosave and autosave.is_current else ""


def transformed_error(name: str) -> TypeError:
    return TypeError(
        f"{name} cannot be used under jit, grad or vmap, since it works from Python between "
        "compiled stages. Finish the run first; its solution is then a warm start for a solve "
        "that can be transformed."
    )


def _name(place: Any) -> str:
    return jax.tree_util.keystr(place).removeprefix(".")


def _storable(leaf: Leaf) -> np.ndarray:
    """An Optax state may hold random keys and bfloat16, which an .npz cannot."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype == jnp.bfloat16 else array
