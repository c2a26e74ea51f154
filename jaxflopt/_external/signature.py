"""A simulator's arguments and results, as flat real vectors."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import ArrayModule, DType, Leaf, Numeric, PyTree, TreeDef
from jaxflopt._external.workers import Simulator

_ARRAYS = (np.ndarray, np.generic, jax.Array)


class Flat(NamedTuple):
    """The layout of some arrays in one real vector. Imaginary parts follow their real parts."""

    structure: TreeDef
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[str, ...]  # as NumPy names them: "f", "c", "i" or "b"

    @classmethod
    def of(cls, tree: PyTree) -> "Flat":
        leaves, structure = jax.tree.flatten(tree)
        kinds: list[str] = [np.dtype(getattr(leaf, "dtype", type(leaf))).kind for leaf in leaves]
        kinds = [{"u": "i", "V": "f"}.get(kind, kind) for kind in kinds]
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves), tuple(kinds))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(s) * (1 + (k == "c")) for s, k in zip(*self[1:], strict=True)]

    def parts(self, tree: PyTree, numpy: ArrayModule, dtype: DType) -> list[PyTree]:
        """A vector for each leaf."""
        leaves = [numpy.ravel(numpy.asarray(leaf)) for leaf in jax.tree.leaves(tree)]
        return [
            (numpy.concatenate([leaf.real, leaf.imag]) if kind == "c" else leaf).astype(dtype)
            for leaf, kind in zip(leaves, self.kinds, strict=True)
        ]

    def vector(self, tree: PyTree) -> np.ndarray:
        return np.concatenate([np.zeros(0), *self.parts(tree, np, float)])

    def tree(self, vector: Numeric) -> PyTree:
        leaves, end = [], 0
        for shape, kind, size in zip(self.shapes, self.kinds, self.sizes, strict=True):
            start, end = end, end + size
            part = vector[start:end]
            if kind == "c":
                part = part[: size // 2] + 1j * part[size // 2 :]
            elif kind != "f":
                part = part.astype(int if kind == "i" else bool)
            leaves.append(part.reshape(shape))
        return self.structure.unflatten(leaves)

    def __str__(self) -> str:
        class Text(str):
            __repr__ = str.__str__

        names = {"c": "complex"}
        pairs = zip(self.shapes, self.kinds, strict=True)
        return repr(
            self.structure.unflatten(Text(f"{names.get(k, 'real')}{[*s]}") for s, k in pairs)
        )

    def as_text(self) -> str:
        """For a checkpoint. It is empty if the results hold a class of the user's own."""

        def encoded(node: PyTree) -> Any:
            if isinstance(node, np.ndarray):
                return [node.dtype.kind, node.shape]
            if type(node) is dict:
                return ["dict", [[key, encoded(item)] for key, item in node.items()]]
            if type(node) in (list, tuple, type(None)):
                return [type(node).__name__, [encoded(item) for item in node or ()]]
            raise TypeError

        try:
            return json.dumps(encoded(self.tree(np.zeros(sum(self.sizes)))))
        except TypeError:
            return ""

    @classmethod
    def from_text(cls, text: str) -> "Flat":
        def decoded(kind: str, parts: Any) -> Any:
            if kind in ("f", "c"):
                return np.zeros(parts, complex if kind == "c" else float)
            if kind == "dict":
                return {key: decoded(*item) for key, item in parts}
            items = [decoded(*item) for item in parts]
            return {"list": items, "tuple": tuple(items), "NoneType": None}[kind]

        return cls.of(decoded(*json.loads(text)))


class _Static:
    """An argument that is no number. One that cannot be hashed is known by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


jax.tree_util.register_static(_Static)


@dataclasses.dataclass(frozen=True)
class Signature:
    """One way of calling a simulator: all but the numbers, which are its *inputs*."""

    simulator: Simulator
    inputs: Flat

    @classmethod
    def of(cls, simulator: Simulator, args: PyTree, kwargs: Any) -> tuple["Signature", Any]:
        """The signature of a call, and the tree whose leaves are its numbers."""
        tree = jax.tree.map(lambda a: a if _is_number(a) else _Static(a), (args, kwargs))
        return cls(simulator, Flat.of(tree)), tree

    def arguments(self, inputs: np.ndarray) -> tuple[Any, Any]:
        """``(args, kwargs)``, in arrays of their own. Those with no axis are plain scalars."""
        return jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else np.array(leaf)[()],
            self.inputs.tree(inputs),
            is_leaf=lambda node: isinstance(node, _Static),
        )

    @property
    def first_size(self) -> int:
        """How many inputs the first argument has."""
        (args, _) = self.inputs.tree(np.zeros(sum(self.inputs.sizes)))
        return sum(Flat.of(args[:1]).sizes)


def _is_number(leaf: Leaf) -> bool:
    """A Python integer is more likely a count or an index, and stays as it is."""
    if isinstance(leaf, _ARRAYS):
        return getattr(leaf.dtype, "kind", "O") in "biufcV"
    return isinstance(leaf, float | complex)


def read_result(name: str, result: Any) -> PyTree:
    """What a simulator returned, as a pytree of floating-point arrays."""

    def numbers(node: PyTree) -> np.ndarray | None:
        try:
            array = np.asarray(node)
        except (ValueError, TypeError):
            return None
        if np.ma.isMaskedArray(node) and array.dtype.kind in "iufc":
            return np.where(np.ma.getmaskarray(node), np.nan, array)
        return array + 0.0 if array.dtype.kind in "iufc" else None

    def read(node: PyTree) -> np.ndarray:
        if (array := numbers(node)) is None:
            raise TypeError(
                f"{name} must return numbers, as an array or a pytree of arrays, but it returned "
                f"{node!r:.200}; for a point that has no result, return NaN or see failures="
            )
        return array

    def is_leaf(node: PyTree) -> bool:
        if type(node) is list:  # which may be a table
            return numbers(node) is not None or any(item is None for item in node)
        return node is None and result is None

    return jax.tree.map(read, result, is_leaf=is_leaf)


def read_jacobian(signature: Signature, outputs: Flat, given: Any) -> np.ndarray:
    """As a real matrix. It may be one matrix, or nested as ``jax.jacobian`` would return it."""
    name = f"the jacobian of {signature.simulator.name}"
    (first, *_), _ = signature.inputs.tree(np.zeros(sum(signature.inputs.sizes)))
    heights, widths = [math.prod(shape) for shape in outputs.shapes], Flat.of(first).sizes
    blocks = jax.tree.leaves(read_result(name, given.toarray() if _is_sparse(given) else given))
    rows, columns = sum(heights), sum(widths)
    matrix = None
    if len(blocks) == 1 and blocks[0].size == rows * columns:
        transposed = (
            blocks[0].shape == (columns, rows) != (rows, columns) and min(rows, columns) > 1
        )
        matrix = None if transposed else blocks[0].reshape(rows, columns)
    elif [block.size for block in blocks] == [h * w for h in heights for w in widths]:
        remaining = iter(blocks)
        matrix = np.block([[next(remaining).reshape(h, w) for w in widths] for h in heights])
    if matrix is None:
        raise ValueError(
            f"{name} must have a row for each of its {rows} results and a column for each of the "
            f"{columns} numbers in its first argument, but it is {Flat.of(blocks)}"
        )
    parts = zip(np.split(matrix, np.cumsum(heights)[:-1]), outputs.kinds, strict=True)
    return np.vstack([np.vstack([p.real, p.imag]) if k == "c" else p.real for p, k in parts])


def _is_sparse(matrix: Numeric) -> bool:
    return hasattr(matrix, "toarray")
