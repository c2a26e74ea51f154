"""What a solve returns."""

import collections
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import Leaf, Numeric, PyTree
from jaxflopt._methods.common import UNUSED
from jaxflopt._problem.messages import Cause, Given
from jaxflopt._problem.names import element_names
from jaxflopt._problem.status import Reason
from jaxflopt._solve.named_status import NamedStatus

_SCALARS = 4  # in a row of the history, before the two points


class Cycle(NamedTuple):
    """One row of a ``History``. The points are flat, in the order of ``x0``'s leaves."""

    p: Numeric
    evaluations: Numeric
    kept: Numeric
    objective: Numeric
    minimiser: Numeric
    estimate: Numeric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class History:
    """A row for each cycle. Index it for a row, or name a field of ``Cycle`` for a column.

    Under ``jit``, and in a batch, the columns have a fixed length and end in NaN.
    """

    _table: Array

    def _columns(self) -> Cycle:
        table: PyTree = self._table
        if table.ndim == 2 and not isinstance(table, jax.core.Tracer):
            table = np.asarray(table)
            table = table[table[:, 1] != UNUSED]
        else:
            table = (jnp if isinstance(table, Array) else np).where(
                table[..., 1:2] == UNUSED, np.nan, table
            )
        middle = (table.shape[-1] + _SCALARS) // 2
        scalars = (table[..., column] for column in range(_SCALARS))
        return Cycle._make([*scalars, table[..., _SCALARS:middle], table[..., middle:]])

    def __getattr__(self, name: str) -> Any:
        if name not in Cycle._fields:
            raise AttributeError(f"History has no column {name!r}; it has {Cycle._fields}")
        return getattr(self._columns(), name)

    def __len__(self) -> int:
        return len(self._columns().p)

    def __getitem__(self, index: int) -> Cycle:
        return Cycle._make(column[index] for column in self._columns())

    def __iter__(self) -> Iterator[Cycle]:
        return map(Cycle._make, zip(*self._columns(), strict=True))

    def __repr__(self) -> str:
        if np.ndim(self._table) != 2 or isinstance(self._table, jax.core.Tracer):
            return f"History(of shape {np.shape(self._table)[:-1]})"
        lines = [f"{'cycle':>5} {'p':>10} {'evaluations':>12} {'kept':>7} {'objective':>16}"]
        lines += [
            f"{k:5} {row.p:10.6g} {row.evaluations:12.0f} {row.kept:7.0f} {row.objective:16.9g}"
            for k, row in enumerate(self, 1)
        ]
        return "\n".join(lines)


class Outcome(NamedTuple):
    """What the message and the choice among starts need."""

    reason: Numeric  # 6 bits
    feasible: Numeric  # 1
    given: Numeric  # 2
    variable: Numeric  # the other 22: the one that has grown most, if that matters

    def packed(self) -> Numeric:
        return ((self.variable % 2**22 * 4 + self.given) * 2 + self.feasible) * 64 + self.reason

    @classmethod
    def unpacked(cls, code: Numeric) -> "Outcome":
        return cls(code % 64, code // 64 % 2 == 1, code // 128 % 4, code // 512)


@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve, and a pytree.

    Attributes:
        x: Shaped like ``x0``. After a failure it is the best point seen.
        value: The objective at ``x``; for ``minimax``, the maximum over all errors.
        errors: The errors at ``x``, with their signs.
        multipliers: Each error's weight in the optimum. They are >= 0 and sum to 1.
        ineq_multipliers: The fall of ``value`` for each unit added to ``ineq``, or None.
        eq_multipliers: The same for ``eq``.
        bound_multipliers: The rise of ``value`` for each unit added to the bound that holds a
            variable: positive at a lower bound and negative at an upper one. Shaped like ``x``.
        violation: The worst violation of a constraint, in its own units.
        optimality: The fall that the best short move still predicts, relative to the value. After
            a failure, it and the multipliers are those of the last iterate.
        status: A ``Status`` code, as an integer array. Outside a transformation it also has a
            ``name``, and prints as that.
        success: Whether the status is ``CONVERGED``.
        num_evals: Evaluations. A value with its gradient is one; a Jacobian is one for each pass.
            With a simulator, its calls.
        history: A row for each cycle.
        accuracy: With a simulator, how far above the optimum its noise allows a successful
            ``value`` to be. Otherwise None.
    """

    x: PyTree
    value: Array
    errors: PyTree
    multipliers: PyTree
    ineq_multipliers: PyTree
    eq_multipliers: PyTree
    bound_multipliers: PyTree
    violation: Array
    optimality: Array
    status: Array
    success: Array
    num_evals: Array
    history: History
    _outcome: Array  # an ``Outcome``, packed, since each leaf costs time
    _memory: Array | None  # for a warm start
    accuracy: Array | None = None

    @property
    def _ending(self) -> "Outcome":
        outcome = self._outcome
        return Outcome.unpacked(
            outcome if isinstance(outcome, jax.core.Tracer) else np.asarray(outcome)
        )

    @property
    def _feasible(self) -> Numeric:
        return self._ending.feasible

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a line for each outcome."""
        if isinstance(self._outcome, jax.core.Tracer):
            raise TypeError("message is not available under jit or vmap; use status there")
        texts = collections.Counter[str]()
        for cause, count in self._causes():
            texts[cause.message] += count
        if not np.ndim(self._outcome):
            return f"{next(iter(texts))} {vars(self).get('_more', '')}".strip()
        return "\n".join(f"{count} of {texts.total()}: {text}" for text, count in texts.items())

    def _saying(self, more: str) -> "Solution":
        """With ``more`` in its message. Text is no leaf, so a copy made by JAX lacks it."""
        vars(self).update(_more=more)
        return self

    @property
    def _cause(self) -> Cause:
        """Of a single solution."""
        return next(self._causes())[0]

    def _causes(self) -> Iterator[tuple[Cause, int]]:
        """Each that occurs in a batch, and how often."""
        lanes = np.ndim(self._outcome)
        one = jax.tree.map(lambda leaf: np.broadcast_to(0, np.shape(leaf)[lanes:]), self.x)
        names = element_names("x", one, sum(leaf.size for leaf in jax.tree.leaves(one)))
        for code, count in zip(*np.unique(self._outcome, return_counts=True), strict=True):
            reason, _, given, variable = Outcome.unpacked(int(code))
            signed, bounded = Given.SIGNED in Given(given), Given.BOUNDS in Given(given)
            yield Cause(Reason(reason), names[variable], signed, bounded), count

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | np.generic | Array) or any(
            isinstance(leaf, jax.core.Tracer) for leaf in (self.status, self.value)
        ):
            return f"Solution(x={self.x}, value={self.value}, status={self.status})"
        if self.status.ndim:
            return f"A batch of solutions, of shape {self.status.shape}\n{self.message}"
        rows = {
            "status": self.status,
            "value": f"{float(self.value):.10g}",
            "x": format_tree(self.x),
            "evaluations" if self.accuracy is None else "runs": int(self.num_evals),
        }
        if self.violation:
            rows["violation"] = f"{float(self.violation):.2g}, of the worst constraint"
        if self.accuracy is not None and self.success:
            rows["accuracy"] = (
                f"{float(self.accuracy):.1g} in the value, as the simulator's noise allows"
            )
        return "\n".join([self.message, *(f"{name:12} {text}" for name, text in rows.items())])


_FIELDS = tuple(field.name for field in dataclasses.fields(Solution))
_KEYS = tuple(map(jax.tree_util.GetAttrKey, _FIELDS))
_leaves = operator.itemgetter(*_FIELDS)


def _unflatten(_: None, leaves: Leaf) -> Solution:
    """Without ``__init__``, which for a frozen class is a good part of a small solve's time."""
    solution = object.__new__(Solution)
    vars(solution).update(zip(_FIELDS, leaves, strict=True))
    return solution


# The leaf stays a plain array, and gets its name when it is read.
Solution.status = property(  # type: ignore[assignment, misc]
    lambda solution: NamedStatus.of(vars(solution)["status"]),
    lambda solution, status: vars(solution).update(status=NamedStatus.plain(status)),
)
jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda solution: (tuple(zip(_KEYS, _leaves(vars(solution)), strict=True)), None),
    _unflatten,
    lambda solution: (_leaves(vars(solution)), None),
)


def format_tree(tree: PyTree, digits: int = 8) -> str:
    """A pytree of arrays on one line, with long arrays shortened."""

    class Text(str):
        def __repr__(self) -> str:
            return str(self)

    def text(leaf: Leaf) -> Text:
        formatter: Any = {"all": lambda number: f"{number:.{digits}g}"}
        lines = np.array2string(
            np.asarray(leaf), 10**6, formatter=formatter, threshold=24 if digits <= 8 else 1000
        )
        return Text(" ".join(lines.split()))

    return repr(jax.tree.map(text, tree))
