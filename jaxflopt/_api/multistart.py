"""Minimax from many starts, and the distinct optima that they reach."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxflopt._core import executor
from jaxflopt._core.types import ArrayModule, Numeric, PyTree, UserFunction
from jaxflopt._problem.inputs import is_traced, read_start, read_table
from jaxflopt._runs.archive import Path
from jaxflopt._runs.batch import Batch, join, simulated_lanes, solve_lanes
from jaxflopt._runs.checkpoint import transformed_error
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.linear_starts import as_first_sampled
from jaxflopt._runs.saved_batch import SavedBatch
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Solution, format_tree

_SAME_POINT = 1e-3  # relative to each variable's size
_SAME_VALUE = 1e-6
_SHOWN = 10


class Optimum(NamedTuple):
    """A local optimum that a multi-start found."""

    x: PyTree
    value: float
    count: int  # type: ignore[assignment]  # of the starts that reached it
    starts: np.ndarray  # their places, the lowest value first


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultistartResult:
    """The result of ``multistart``, and a pytree.

    Attributes:
        best: The solution with the lowest feasible value, or else with the least violation.
        solutions: All the solutions, as one batch in the order of the starts.
    """

    best: Solution
    solutions: Solution
    _sizes: Array  # of the variables over the starts, flat

    @functools.cached_property
    def optima(self) -> list[Optimum]:
        """The distinct points at which starts converged, the lowest first.

        Two are the same if no variable differs by more than 1e-3 of its size. If the optimum is not
        unique, its many points are listed apart.
        """
        solutions = jax.tree.map(np.asarray, self.solutions)
        places = np.flatnonzero(solutions.success)
        places = places[np.argsort(solutions.value[places], kind="stable")]
        points = _flat(solutions.x, np)[places]
        return [
            Optimum(
                x=_lane(solutions.x, places[group[0]]),
                value=float(solutions.value[places[group[0]]]),
                count=len(group),
                starts=places[group],
            )
            for group in _groups(points, np.asarray(self._sizes))
        ]

    def __repr__(self) -> str:
        success = self.solutions.success
        if is_traced(success) or np.ndim(success) != 1:
            return f"MultistartResult(best={self.best})"
        optima = self.optima
        lines = [
            f"{int(np.sum(success))} of {len(success)} starts converged, "
            f"at {len(optima)} distinct {'point' if len(optima) == 1 else 'points'}.",
            *optima_table(optima),
        ]
        return "\n".join([*lines, "", "The best of them:", repr(self.best)])


def optima_table(optima: list[Optimum]) -> list[str]:
    return [
        *([f"{'value':>16} {'starts':>7}  x"] if optima else []),
        *(f"{o.value:16.9g} {o.count:7}  {format_tree(o.x)}" for o in optima[:_SHOWN]),
        *([f"and {len(optima) - _SHOWN} more"] if len(optima) > _SHOWN else []),
    ]


def multistart(
    errors: UserFunction,
    starts: PyTree,
    args: PyTree = (),
    *,
    absolute: bool = False,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    progress: bool = False,
    checkpoint: Path | None = None,
    jit: bool | None = None,
) -> MultistartResult:
    """``minimax`` from each of ``starts``, a pytree like ``x0`` with a leading axis.

    A few starts are solved in turn. Many are compiled, and use every core or device that JAX
    has. After ``jax.distributed.initialize``, call it with the same arguments on every host; each
    gets the whole result. The other arguments are ``minimax``'s, for one start.
    ``sample_starts`` makes starts.

    >>> result = multistart(lambda x: [(x**2 - 1) ** 2 + x / 4, x - 2], [-2.0, -0.5, 2.0])
    >>> [(round(optimum.value, 4), optimum.count) for optimum in result.optima]
    [(-0.2538, 2), (0.246, 1)]
    """
    starts = as_first_sampled(checkpoint, read_starts(starts), bounds)
    call = read_call(
        "minimax",
        errors,
        _lane(starts, 0),
        args,
        absolute=absolute,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        method=method,
        tol=tol,
        max_evals=max_evals,
        progress=progress,
        jit=jit,
    )
    setup = Setup.of(call, session_for(checkpoint), starts)
    if is_traced(starts) or setup.is_transformed:
        if checkpoint is not None:
            raise transformed_error("checkpoint")
        solutions = simulated_lanes(call, setup, starts) if setup.session else None
        with executor.compiled():
            return summarise(solutions or setup.run(solve_lanes, starts), starts)
    if progress or checkpoint is not None:
        saved = SavedBatch(call, setup, starts, checkpoint)
        return summarise(saved.finish(), saved.batch.starts)
    batch = Batch(setup, starts, call.jit)
    return summarise(join(list(batch.chunks())), batch.starts)


def read_starts(starts: PyTree) -> PyTree:
    starts = read_start(read_table(starts), "starts")
    shapes = [leaf.shape for leaf in jax.tree.leaves(starts)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"every array in starts must have the same leading axis, but their shapes are {shapes}"
        )
    return starts


def summarise(solutions: Solution, starts: PyTree, sizes: Numeric = None) -> MultistartResult:
    """Pick the best. A converged solution wins a tie with one that is lower only by rounding. The
    ``sizes`` of the variables are by default their mean over the starts."""
    numpy: ArrayModule = jnp if is_traced(solutions) else np
    value, violation = solutions.value, solutions.violation
    if numpy is jnp:
        value, violation = jax.lax.stop_gradient((value, violation))
    finite = numpy.isfinite(value) & numpy.isfinite(violation)
    feasible = finite & solutions._feasible
    handicap = numpy.where(solutions.success, 0, _SAME_VALUE * numpy.abs(value))
    rank = numpy.where(numpy.any(feasible), value + handicap, violation)
    eligible = numpy.where(numpy.any(feasible), feasible, finite)
    best = _lane(solutions, numpy.argmin(numpy.where(eligible, rank, np.inf)))
    if sizes is None:
        sizes = numpy.abs(_flat(starts, numpy))
        sizes = numpy.mean(numpy.where(numpy.isfinite(sizes), sizes, 0), axis=0)
    return jax.device_put(MultistartResult(best, solutions, sizes))


def _lane(tree: PyTree, place: Numeric) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[place], tree)


def _flat(tree: PyTree, numpy: ArrayModule) -> Numeric:
    leaves = jax.tree.leaves(tree)
    return numpy.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def _groups(points: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Each point not yet taken, in order, takes those near it.

    They are sought only in a window of one sorted variable, which keeps the time near linear when
    most points are distinct.
    """
    if not len(points):
        return []
    axis = np.argmax(np.std(points, axis=0) / np.where(sizes > 0, sizes, 1))
    order = np.argsort(points[:, axis])
    keys, taken, groups = points[order, axis], np.zeros(len(points), bool), []
    for first, point in enumerate(points):
        if taken[first]:
            continue
        reach = _SAME_POINT * np.maximum(np.abs(point), 0.1 * np.where(sizes > 0, sizes, 1))
        low = np.searchsorted(keys, point[axis] - reach[axis])
        window = order[low : np.searchsorted(keys, point[axis] + reach[axis], side="right")]
        window = window[~taken[window]]
        group = np.sort(window[np.all(np.abs(points[window] - point) <= reach, axis=1)])
        taken[group] = True
        groups.append(group)
    return groups
