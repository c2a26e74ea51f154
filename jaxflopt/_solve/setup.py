"""A call whose functions have been traced, with the programs that are compiled for them."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core import executor
from jaxflopt._core.types import Leaf, Numeric, PyTree, TreeDef, UserFunction
from jaxflopt._external import host
from jaxflopt._external.ledger import ShapeChanged
from jaxflopt._external.session import Session
from jaxflopt._problem.inputs import is_traced
from jaxflopt._problem.problem import Problem
from jaxflopt._simulated.policy import Policy
from jaxflopt._solve import builds, cache, kernel, tracing
from jaxflopt._solve.builds import Options
from jaxflopt._solve.call import Call, Inputs
from jaxflopt._solve.tracing import Constants, Traced


@dataclasses.dataclass
class Work:
    """What has been done for one trace."""

    programs: dict[Any, Any] = dataclasses.field(default_factory=dict)
    usages: dict[Any, builds.Usage] = dataclasses.field(default_factory=dict)


class _Kept(NamedTuple):
    traced: Traced
    work: Work
    constants: Constants | None  # once they have changed, programs take them as inputs
    form: Any = None  # of the trace, taken before anything that it refers to could change
    is_simulated: bool = False


class Setup(NamedTuple):
    traced: Traced
    inputs: Inputs
    work: Work
    session: Session | None = None  # if the functions call simulators
    policy: Policy = Policy.MODELS_FIRST  # for those

    @classmethod
    def of(cls, call: Call, session: Session | None = None, starts: PyTree = None) -> "Setup":
        """Trace the user's functions, unless they are as they were when last traced.

        A trace that calls simulators serves a later solve only if that brings no ``session``, with
        calls of its own, and once the shapes of their results are seen to be the same.
        """
        inputs, entry = call.inputs, cache.entry(call.task)
        structure: TreeDef
        leaves, structure = jax.tree.flatten(inputs.x0)
        varying = tracing.varying_axes(inputs) if _is_sharded() else frozenset()
        types = tuple(map(_type, leaves + inputs.arrays))
        key = (call.solver, call.absolute, structure, types, varying, _settings())
        if (kept := entry.items.get(key)) is not None and kept.is_simulated:
            again = cls(kept.traced, inputs, kept.work, Session())
            if session is None and starts is None and again._has_same_shapes():
                return again
            kept = None
        if kept is None:
            session = session or Session()
            kept = session.traces.get((entry, key)) or _traced(call, entry, key, session, starts)
        if kept.constants is not None:
            inputs = inputs._replace(constants=kept.constants)
        return cls(kept.traced, inputs, kept.work, session if kept.is_simulated else None)

    def _has_same_shapes(self) -> bool:
        """By the calls at the start, which the solve would make first anyway."""
        if self.is_transformed:
            return False
        assert self.session is not None
        problem, x0 = self.flatten()
        program = partial(
            self.run_part, Problem.values, problem, np.clip(x0, problem.lower, problem.upper)
        )
        try:
            self.session.run(self.traced.sites, program)
        except ShapeChanged:
            return False
        return True

    @property
    def is_transformed(self) -> bool:
        """Whether this is under ``jit``, or under ``grad`` or ``vmap`` through any input."""
        return is_traced(self.inputs) or host.is_staging()

    def known(self) -> "Setup | None":
        """With the plain values that its inputs have, under ``grad`` too. Under ``jit``, ``vmap``
        and ``shard_map`` they have none."""
        if host.is_staging():
            return None
        if not is_traced(self.inputs):
            return self
        structure: TreeDef
        leaves, structure = jax.tree.flatten(self.inputs)
        values = [a.to_concrete_value() if isinstance(a, jax.core.Tracer) else a for a in leaves]
        if any(value is None for value in values):
            return None
        return self._replace(inputs=structure.unflatten(values))

    def stepped(self) -> contextlib.AbstractContextManager[None]:
        return executor.stepped(self.run_part)

    def flatten(self) -> tuple[Problem, Array]:
        """The flat problem and its start, for use outside a program."""
        with self.stepped():
            return self.traced.flatten(self.inputs)

    def run(self, function: Callable[..., Any], *args: PyTree, quick: bool = False) -> Any:
        """``function(traced, inputs, *args)``, compiled; if ``quick``, with less optimisation."""
        return self._with_whole(function, lambda program: program(self.inputs, *args), quick)

    def values(self, function: Callable[..., Any], *args: PyTree) -> Any:
        """As ``run``, for a function that takes no derivatives. Any calls of a simulator go into
        the ledger, and not into the solve's count."""
        if self.session is None:
            return self.run(function, *args)
        program = partial(self.run, function, *args)
        return Session(self.session.ledger).run(self.traced.sites, program)

    def compile(
        self, function: Callable[..., Any], *args: PyTree, quick: bool = False
    ) -> Callable[..., Any]:
        """The executable for that, which no later setting of JAX, in any thread, can change."""
        return self._with_whole(
            function, lambda program: program.lower(self.inputs, *args).compile(), quick
        )

    def run_part(self, function: Callable[..., Any], *args: PyTree) -> Any:
        """For a stepped solve. As a single kernel a part compiles in about half the time."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with executor.compiled():
                return function(*jax.tree.map(jnp.asarray, args))
        # JAX gets only the leaves, since its own caches would keep the structure for ever.
        structure: TreeDef
        leaves, structure = jax.tree.flatten(args)
        finds_nans = jax.config.jax_debug_nans  # type: ignore[attr-defined]

        def part(traced: Traced, *leaves: Leaf) -> Numeric:
            whole = partial(function, *structure.unflatten(leaves))
            return kernel.fused(whole) if traced.single_kernel and not finds_nans else whole()

        key = (function, structure, finds_nans)
        return self._with_program(key, part, lambda program: program(*leaves), self._part_options)

    def _part_options(self) -> Options:
        """A simulator must get the same inputs as those in a checkpoint, to the last bit."""
        return {} if self.traced.sites else builds.options_for_parts(self.flatten()[0])

    def _with_whole(self, function: UserFunction, use: Callable[[Any], Any], quick: bool) -> Any:
        options = builds.quick_options if quick else dict
        return self._with_program((function, quick), function, use, options)

    def _with_program(
        self,
        key: Any,
        function: UserFunction,
        use: Callable[[Any], Any],
        options: Callable[[], Options],
    ) -> Any:
        """The compiler's ``options`` are asked for only if the program is new."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with jax.disable_jit(False):
                return self._with_program(key, function, use, options)
        programs = self.work.programs
        if (program := programs.get(key)) is None:
            program = programs[key] = _program(function, self.traced, options())
        try:
            return use(program)
        except jax.errors.JaxRuntimeError:
            if not self.traced.single_kernel:
                raise
        # The request for a single kernel is the one thing that XLA need not honour.
        programs[key] = _program(function, self.traced._replace(single_kernel=False), options())
        return use(programs[key])


def _traced(call: Call, entry: cache.Entry, key: Any, session: Session, starts: PyTree) -> _Kept:
    with entry.tracing(call.task):
        kept = _reusing(entry.stale.get(key), tracing.trace(call, key[-2], session, starts))
    if kept.traced.sites:
        kept = session.traces[entry, key] = kept._replace(is_simulated=True)
    is_own = kept.is_simulated and (
        call.task.version or session.wrappers or tracing.is_staged(call)
    )
    if not (is_own or is_traced(kept.constants) or jax.config.jax_disable_jit):  # type: ignore[attr-defined]
        entry.items[key] = kept
    return kept


def _program(function: Callable[..., Any], traced: Traced, options: Options) -> Any:
    def solve(*args: PyTree) -> PyTree:
        with executor.compiled(traced.varying):
            return function(traced, *args)

    return jax.jit(solve, compiler_options=options or None)


def _type(leaf: Leaf) -> Any:
    """Quicker to hash than a JAX type, and the same for a tracer as for its value."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype, False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _settings() -> tuple[Any, ...]:
    """Those that decide what a trace of the user's function is, or whether it fails."""
    config: Any = jax.config
    return (
        config.jax_enable_x64,
        config.jax_disable_jit,
        config.jax_default_matmul_precision,
        config.jax_numpy_rank_promotion,
        config.jax_numpy_dtype_promotion,
    )


def _reusing(earlier: _Kept | None, traced: Traced) -> _Kept:
    """Often only the data in an object have changed, or nothing that the functions use."""
    constants = traced.constants
    if is_traced(constants):
        functions = [f and dataclasses.replace(f, constants=[]) for f in traced.functions]
        return _Kept(traced._replace(functions=tuple(functions)), Work(), constants)
    form = None if traced.sites else traced.form()
    if earlier is None or earlier.form != form:
        return _Kept(traced, Work(), None, form)
    pairs = zip(*map(jax.tree.leaves, (earlier.traced.constants, constants)), strict=True)
    if earlier.constants is None and all(_are_equal(*pair) for pair in pairs):
        return earlier
    return earlier._replace(constants=constants)


def _are_equal(one: PyTree, other: PyTree) -> bool:
    return one is other or (not executor.is_key(one) and np.array_equal(one, other, equal_nan=True))
