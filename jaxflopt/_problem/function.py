"""A user's function, traced once into a pure function of one flat vector."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core import control, executor
from jaxflopt._core.arrays import LIBRARY_SIZE
from jaxflopt._core.types import Jaxpr, Numeric, PyTree
from jaxflopt._problem.chosen_rows import at_rows
from jaxflopt._problem.inputs import is_traced
from jaxflopt._problem.jaxprs import equations, widest, widest_from
from jaxflopt._problem.lower_bound import lower_bound

_MOST_CHUNKS = 64  # of the points, so that a half-empty last one wastes little
# Forward passes that take as long as a reverse one, where several are stacked at each point: XLA
# then repeats the way back for each variable. Measured on ladders of 10 and 30 parts.
_STACKED_REVERSE = 16
_JACOBIAN_BATCH_ELEMENTS = 2**25  # of one intermediate array, over the passes made together


class Modes(NamedTuple):
    """How a function may be differentiated."""

    forward: bool
    reverse: bool
    batched: bool  # several passes at once, which an outside simulator may not allow


_ALL_MODES = Modes(forward=True, reverse=True, batched=True)
# By jaxpr, so that what has been compiled for a restriction is found again.
_restrictions: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()

Source = Callable[[Array, list[Array], list[Array]], Array]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["constants", "args", "points"],
    meta_fields=["jaxpr", "modes", "source", "runs_source", "sites"],
)
@dataclasses.dataclass(frozen=True)
class Function:
    """The leaves are all that the function depends on besides x, so derivatives can reach them.

    A sampled function has ``points``; its jaxpr then gives the errors at one of them.
    """

    jaxpr: Jaxpr
    modes: Modes
    constants: list[Array]  # what the function closes over
    args: list[Array]
    points: list[Array]
    source: Source | None = None  # the Python function, if it has to be called again
    runs_source: bool = False  # in place of the jaxpr; otherwise only for a debugger to see
    sites: tuple[Any, ...] = ()  # its calls of simulators; see ``_external``

    @classmethod
    def trace(cls, source: Source, x: Array, args: list[Array], points: list[Array]) -> "Function":
        """Trace ``source(x, args, point)``, which must return one flat array."""
        point = [jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype) for leaf in points]
        debugging = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        try:
            with jax.disable_jit(False):
                closed = jax.make_jaxpr(source)(x, args, point)
        except jax.errors.JAXTypeError as error:
            if not debugging or isinstance(error, jax.errors.TracerArrayConversionError):
                raise
            return cls._untraced(source, x, args, points)
        # A NumPy array is copied, since the user may write to it.
        constants: Numeric = [c if isinstance(c, Array) else np.array(c) for c in closed.consts]
        traced = cls(
            closed.jaxpr, _ALL_MODES, constants, args, points, source if debugging else None
        )
        with jax.disable_jit(False), executor.compiled():
            if traced._has_closed_rule(x):
                traced = dataclasses.replace(traced, source=source, runs_source=True)
            return dataclasses.replace(traced, modes=traced._find_modes(x))

    @classmethod
    def _untraced(
        cls, source: Source, x: Array, args: list[PyTree], points: list[PyTree]
    ) -> "Function":
        """Under ``jax.disable_jit`` a function may branch on its values, as at a breakpoint."""
        output = source(*jax.tree.map(jnp.asarray, (x, args, [leaf[0] for leaf in points])))
        stand_in = jax.make_jaxpr(lambda x: jnp.zeros(output.shape, output.dtype) * x[0])(x)
        modes = Modes(forward=False, reverse=True, batched=False)
        return cls(stand_in.jaxpr, modes, [], args, points, source, runs_source=True)

    @property
    def size_per_point(self) -> int:
        return self.jaxpr.outvars[0].aval.size

    @property
    def num_points(self) -> int:
        return len(self.points[0]) if self.points else 1

    @property
    def size(self) -> int:
        return self.size_per_point * self.num_points

    @property
    def group_size(self) -> int:
        """The errors that can only be had together: those of one point."""
        return self.size_per_point if self.points else 1

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.jaxpr.outvars[0].aval.dtype, jnp.complexfloating)

    @property
    def work(self) -> int:
        """The elements in the largest array that depends on x, as a guide to the cost of a pass."""
        return widest_from(self.jaxpr, self.jaxpr.invars[0]) * self.num_points

    def at(self, x: Array, point: list[Array]) -> Array:
        if self.sites:
            x = self.sites[0].announce(x)
        if self.source and self.runs_source:
            return self.source(x, [jnp.asarray(arg) for arg in self.args], point)
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, x, *self.args, *point)[0]

    def __call__(self, x: Array) -> Array:
        self._show(x)
        return self._over_points(lambda point: self.at(x, point)).ravel()

    def lower_bounds(self, x: Array) -> Array:
        """For any variables shaped like ``x``; -inf where none is known."""

        def at(point: list[Array]) -> Array:
            return lower_bound(self.jaxpr, self.constants, x, *self.args, *point)

        return self._over_points(at).ravel()

    def _show(self, x: PyTree) -> None:
        """Under ``jax.disable_jit``, run the user's code on plain arrays, for print and pdb."""
        if self.source is None or self.runs_source:
            return
        x = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
        if x is None or is_traced(self):
            return
        for point in zip(*self.points, strict=True) if self.points else [()]:
            self.source(*jax.tree.map(jnp.asarray, (x, self.args, list(point))))

    def passes(self, size: int) -> int:
        """The derivative passes in one Jacobian with ``size`` columns."""
        rows = self.size_per_point * (2 if self.is_complex else 1)
        return size if self._goes_forward(size, rows) else rows

    def linearise(self, x: Array) -> tuple[Array, Array]:
        """The values and the Jacobian."""
        self._show(x)
        values, jacobian = self._over_points(lambda point: self.linearise_at(x, point))
        return values.ravel(), jacobian.reshape(self.size, len(x))

    def linearise_at(self, x: Array, point: list[Array]) -> tuple[Array, Array]:
        size = self.size_per_point
        rows = size * (2 if self.is_complex else 1)
        if self.points and rows > 1 and not self.sites:
            rows *= _STACKED_REVERSE
        if self._goes_forward(len(x), rows):
            values, push = jax.linearize(lambda x: self.at(x, point), x)
            seeds = control.varying(jnp.eye(len(x), dtype=x.dtype))

            def columns(_: Array) -> Array:
                return self._over_passes(push, seeds).T

            blank = control.varying(jnp.zeros((size, len(x)), values.dtype))
            if self.sites or not self.modes.batched:
                return values, columns(blank)
            # XLA would work out the values again for each column, but cannot from within a branch.
            # So here is one that is always taken, unless x[0] is NaN.
            return values, jax.lax.cond(x[0] == x[0], columns, lambda blank: blank, blank)
        values, pull = jax.vjp(lambda x: self.at(x, point), x)
        seeds = control.varying(jnp.eye(size, dtype=values.dtype))
        jacobian = self._over_passes(lambda seed: pull(seed)[0], seeds)
        if self.is_complex:
            jacobian = jacobian + 1j * self._over_passes(lambda seed: pull(-1j * seed)[0], seeds)
        return values, jacobian

    def only_at(self, x: Array, wanted: Array) -> Callable[[Array], Array]:
        """The linear model at ``x`` of a sampled function, which evaluates only the ``wanted``
        points, a chunk at a time. The errors at the others are 0."""
        self._show(x)
        count, dtype = len(wanted), self.jaxpr.outvars[0].aval.dtype
        chunk = -(-count // _MOST_CHUNKS)
        (order,) = jnp.nonzero(wanted, size=chunk * -(-count // chunk), fill_value=count)

        def fill(index: Array, model: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen = jax.lax.dynamic_slice_in_dim(order, index * chunk, chunk)
            points = [leaf.at[chosen].get(mode="clip") for leaf in self.points]
            parts = dataclasses.replace(self, points=points)._over_points(
                functools.partial(self.linearise_at, x)
            )
            return jax.tree.map(lambda a, part: a.at[chosen].set(part, mode="drop"), model, parts)

        shape = (count, self.size_per_point)
        blank = (jnp.zeros(shape, dtype), jnp.zeros((*shape, len(x)), dtype))
        values, jacobian = control.for_loop(-(-jnp.sum(wanted) // chunk), fill, blank)
        return lambda near: (values + jacobian @ (near - x)).ravel()

    def restricted(self, chosen: Array) -> "Function":
        """Just the ``chosen`` errors, or those at the chosen points of a sampled function."""
        data = [*self.constants, *self.args, *self.points]
        traces = _restrictions.setdefault(self.jaxpr, {})
        key = (len(chosen), *map(np.shape, self.points))
        if key not in traces:
            traces[key] = self._trace_restricted(data, len(chosen))
        args, points = (data, [chosen]) if self.points else ([*data, chosen], [])
        return Function(traces[key].jaxpr, self.modes, traces[key].consts, args, points)

    def _trace_restricted(self, data: list[Array], count: int) -> Jaxpr:
        jaxpr, held, tables = self.jaxpr, len(self.constants), len(data) - len(self.points)

        def restricted(x: Array, data: list[Array], chosen: Array) -> Array:
            if not self.points:
                return at_rows(jaxpr, [*data[:held], x, *data[held:]], chosen)
            point = [table[chosen] for table in data[tables:]]
            return jax.core.eval_jaxpr(jaxpr, data[:held], x, *data[held:tables], *point)[0]

        kinds = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        x = kinds.pop(held)
        for place, table in enumerate(self.points, tables):
            kinds[place] = kinds[place].update(shape=table.shape)
        chosen = jax.ShapeDtypeStruct(() if self.points else (count,), jnp.int32)
        with executor.compiled():
            return jax.make_jaxpr(restricted)(x, kinds, chosen)

    def _goes_forward(self, columns: int, rows: int) -> bool:
        return self.modes.forward and (columns <= rows or not self.modes.reverse)

    def _over_points(self, function: Callable[[list[Array]], Any]) -> PyTree:
        if not self.points:
            return function([])
        if self.modes.batched:
            return jax.vmap(function)(self.points)
        return jax.lax.map(function, self.points)

    def _over_passes(self, function: Callable[[Array], Array], seeds: Array) -> Array:
        width = widest(self.jaxpr)
        # Batching would turn a small matrix-vector product into a call to a library.
        multiplies = any(eqn.primitive.name == "dot_general" for eqn in equations(self.jaxpr))
        if not self.modes.batched or (multiplies and not self.points and width < LIBRARY_SIZE):
            return jax.lax.map(function, seeds)
        together = max(1, _JACOBIAN_BATCH_ELEMENTS // self.work)
        if together >= len(seeds):
            return jax.vmap(function)(seeds)
        return jax.lax.map(function, seeds, batch_size=together)

    def _has_closed_rule(self, x: Array) -> bool:
        """Whether a derivative rule closes over an argument. It then works only within the trace
        that made it, so each derivative must call the user's code again."""

        def pullback(function: Function, x: Array) -> PyTree:
            values, pull = jax.vjp(function, x)
            return pull(values)

        def pushforward(function: Function, x: Array) -> PyTree:
            return jax.jvp(function, (x,), (x,))

        if not any("custom_" in equation.primitive.name for equation in equations(self.jaxpr)):
            return False
        for derivative in (pullback, pushforward):
            try:
                return is_traced(jax.make_jaxpr(derivative)(self, x).consts)
            except jax.errors.UnexpectedTracerError:
                return True
            except (TypeError, ValueError, NotImplementedError):
                continue
        return False

    def _find_modes(self, x: Array) -> Modes:
        names = {equation.primitive.name for equation in equations(self.jaxpr)}
        has_rule = any("custom_vjp" in name or "hi_primitive" in name for name in names)
        calls_out = any("callback" in name or "ffi" in name for name in names)
        if not (has_rule or calls_out or names & {"while", "custom_jvp_call"}):
            return _ALL_MODES

        def at(x: Array) -> Array:
            return self.at(x, [leaf[0] for leaf in self.points])

        def forward(x: Array) -> PyTree:
            return jax.jvp(at, (x,), (x,))

        def reverse(x: Array) -> PyTree:
            values, pull = jax.vjp(at, x)
            return pull(values)

        can_reverse = traces(reverse, x)
        if not can_reverse:
            jax.eval_shape(forward, x)  # with no mode left, JAX's own error says why
        derivative = reverse if can_reverse else forward
        return Modes(
            forward=not can_reverse or (not has_rule and traces(forward, x)),
            reverse=can_reverse,
            batched=not calls_out and traces(jax.vmap(derivative), x[None]),
        )


def traces(function: Callable[..., Any], *args: PyTree) -> bool:
    """Whether JAX has the rules that ``function`` needs."""
    try:
        jax.eval_shape(function, *args)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
