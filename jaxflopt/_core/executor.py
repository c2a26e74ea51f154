"""The two executors of the solvers' one source.

Compiled, the code is traced by JAX, and ``xp`` is ``jax.numpy``. Stepped, Python runs it, and
``xp`` is NumPy. Each thread and each nested solve has its own choice.
``control`` and ``arrays`` hold the few operations that the two libraries spell differently.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core import lean_numpy, reductions
from jaxflopt._core.types import ArrayModule, Leaf, PyTree

Callee = TypeVar("Callee", bound=Callable[..., Any])
Run = Callable[..., Any]


class _Executor(NamedTuple):
    numpy: ArrayModule
    run: Run | None = None  # when stepped: ``run(function, *args)`` compiles a part, and calls it
    varying: frozenset[Any] = frozenset()  # when compiled: the axes of a ``shard_map`` that matter


class _Current(threading.local):
    executor = _Executor(jnp)
    is_stepped = False


class _Namespace(threading.local):
    """A step looks up some hundreds of names, so each is kept until the executor changes."""

    def __getattr__(self, name: str) -> Any:
        found = vars(self)[name] = getattr(_current.executor.numpy, name)
        return found


_current, _namespace = _Current(), _Namespace()

if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _namespace


def is_stepped() -> bool:
    return _current.is_stepped


def varying_axes() -> frozenset[Any]:
    return _current.executor.varying


@contextlib.contextmanager
def _using(executor: _Executor) -> Iterator[None]:
    known = vars(_namespace)
    earlier, names = _current.executor, known.copy()
    try:
        _current.executor, _current.is_stepped = executor, executor.numpy is lean_numpy
        known.clear()
        yield
    finally:
        _current.executor, _current.is_stepped = earlier, earlier.numpy is lean_numpy
        known.clear()
        known.update(names)


@contextlib.contextmanager
def stepped(run: Run | None = None) -> Iterator[None]:
    """Run on NumPy, which like XLA overflows in silence. ``run`` serves ``always_compiled``."""
    with _using(_Executor(lean_numpy, run)), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def compiled(varying: frozenset[Any] = frozenset()) -> Iterator[None]:
    """Trace for JAX. Stricter rules of promotion are for the user's own code, and not for ours."""
    with (
        _using(_Executor(reductions.numpy, None, varying)),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def outside() -> contextlib.AbstractContextManager[None]:
    """For the user's code, which may start a solve of its own."""
    return _using(_Executor(jnp))


def always_compiled(function: Callee) -> Callee:
    """Marks a part that calls the user's code or needs autodiff. It takes and returns pytrees.

    A stepped solve compiles it on its own, and gets NumPy arrays back.
    """

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        if (run := _current.executor.run) is None:
            return function(*args)
        with outside():
            return jax.tree.map(to_numpy, run(function, *args))

    return cast(Callee, call)


def to_numpy(leaf: Leaf) -> Leaf:
    """Or a scalar, on which arithmetic is far quicker. A random key, which an Optax state may
    hold, stays as it is."""
    return leaf if is_key(leaf) else np.asarray(leaf)[()]


def is_key(leaf: Leaf) -> bool:
    return not isinstance(getattr(leaf, "dtype", np.dtype(int)), np.dtype)
