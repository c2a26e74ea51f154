"""A status that reads as its name, and works as the integer array that it is."""

from typing import Any

import jax
import numpy as np

from jaxflopt._core.types import Leaf, Numeric, PyTree
from jaxflopt._problem.status import Status

_NAMES = np.array([status.name for status in Status])


class NamedStatus(np.ndarray):
    """``Status`` codes. What is computed from them is a plain array again."""

    @classmethod
    def of(cls, leaf: Leaf) -> Numeric:
        """Anything else that a pytree can hold, such as a tracer, stays as it is."""
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        if not is_array or isinstance(leaf, jax.core.Tracer) or leaf.dtype.kind != "i":
            return leaf
        if not getattr(leaf, "is_fully_addressable", True):  # part of it is on another host
            return leaf
        return np.asarray(leaf).view(cls)

    @staticmethod
    def plain(status: Numeric) -> Numeric:
        return np.asarray(status) if isinstance(status, NamedStatus) else status

    @property
    def name(self) -> Numeric:
        """Such as ``"CONVERGED"``; for a batch, an array of those."""
        names = _NAMES[np.asarray(self)]
        return names if self.ndim else str(names)

    def _has_names(self) -> bool:
        codes = np.asarray(self)
        return codes.dtype.kind == "i" and bool(np.all((codes >= 0) & (codes < len(_NAMES))))

    def __repr__(self) -> str:
        return str(self.name if self._has_names() else np.asarray(self))

    __str__ = __repr__

    def __format__(self, spec: str) -> str:
        """A format for numbers, such as ``d``, still gets the number."""
        numeric = spec[-1:].isalpha() and spec[-1] != "s"
        return format(np.asarray(self) if numeric else str(self), spec)

    def __hash__(self) -> int:  # type: ignore[override]
        """So that ``Status(status)`` finds it."""
        return hash(self.item()) if self.size == 1 else hash(np.asarray(self))

    def __getitem__(self, index: Numeric) -> Numeric:
        return self.of(np.asarray(self)[index])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: PyTree, **keywords: Any) -> Any:
        keywords.pop("out", None)  # as for a JAX array, += makes a new one
        return getattr(ufunc, method)(*map(self.plain, inputs), **keywords)

    def __getattr__(self, name: str) -> Any:
        """What only a JAX array has, such as ``at`` and ``block_until_ready``."""
        if name not in ("at", "block_until_ready", "devices", "sharding", "copy_to_host_async"):
            raise AttributeError(f"a status has no attribute {name!r}")
        return getattr(jax.device_put(np.asarray(self)), name)
