"""The quadratic programme behind every step and every certificate of optimality:

    minimise    |z|^2 / 2 + t + penalty v
    subject to  offset_i + normal_i . z <= t    for the errors,
                offset_i + normal_i . z <= v    for the constraints, with v >= 0,
                offset_i + normal_i . z <= 0    for the bounds.

Since v gives way, it always has a solution. The method is Goldfarb and Idnani's: start at the
minimum for the worst error alone, and bring in one violated row at a time, dropping any whose
multiplier reaches zero on the way. The active rows stay linearly independent, so repeated rows
and dense grids need no special care.

One square matrix, the *frame*, replaces the usual triangular factors. Its row for an active slot
changes that slot's constraint by one and no other; its other rows are an orthonormal basis of the
moves that change none. A pivot changes it by a low rank, and calls no LAPACK.

The rows that were active last time mostly are again. Where LAPACK may be called, they are a warm
start: one QR factorisation gives their frame, and those with negative multipliers are dropped.
In a single kernel, which can call no library, they are only the first to be brought in.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxflopt._core.arrays import (
    integer,
    may_call_libraries,
    pick,
    places_of,
    put,
    quotient,
    scattered,
)
from jaxflopt._core.control import Field, either, when, while_loop
from jaxflopt._core.executor import xp
from jaxflopt._core.types import DType

_FREE = -1
_ROUNDINGS = 16  # a generous bound on those of a row's sum: less could make the pivots cycle
_PREFERENCE = 1e6  # puts first the rows that were active last time


class Rows(NamedTuple):
    """One group of linear inequalities. An offset of -inf switches its row off."""

    offsets: Array
    normals: Array  # as columns, since loops along the rows vectorise well
    tolerance: Array  # a violation this small is rounding
    favoured: Array  # whether it was active last time


class ActiveSet(NamedTuple):
    rows: Array  # the row in each slot, counted through the groups; -1 if none
    multipliers: Array
    responses: Array  # the least change of z that raises the slot's row by 1; or a free move


class Answer(NamedTuple):
    z: Array
    maximum: Array  # t
    violation: Array  # v
    multipliers: tuple[Array, Array, Array]  # for the errors, constraints and bounds
    active: ActiveSet


class _Programme(NamedTuple):
    """All the rows, as offsets + u @ normals <= 0 in u = (z, t, v)."""

    offsets: Array
    normals: Array
    eased: Array  # the offsets, less their tolerance and their rounding
    favoured: Array
    priority: Array
    lengths: Array
    cost: Array  # the linear part of the objective
    curved: np.ndarray  # 1 for z, 0 for t and v
    discount: np.ndarray  # the share of each entry of u that counts, which only for t is below 1


class _Pivoting(NamedTuple):
    u: Array
    frame: Array
    slots: Array  # the row active in each slot, or _FREE
    multipliers: Array  # by slot
    active: Array  # the normal in each slot, or 0
    offsets: Array  # and its offset
    priority: Array  # by row: 0 for those that are active
    entering: Array  # the violated row on its way in, or _FREE when there is none
    pending: Array  # the multiplier that it has gathered
    pivots: Field


def bound_rows(room: Array, factor: Array, favoured: Array | None = None) -> Rows:
    """The bounds on a step ``factor @ z``, from ``Problem.room``."""
    normals = xp.concatenate([-factor, factor])[: len(room)].T
    favoured = xp.zeros(len(room), bool) if favoured is None else favoured
    return Rows(-room, normals, xp.zeros_like(room), favoured)


def solve(
    errors: Rows, constraints: Rows, bounds: Rows, penalty: Array, inexactness: float = 0.0
) -> Answer:
    """Solve the programme above. Only ``errors`` may not be empty.

    If t is below 0, an error may be left above it by the share ``inexactness`` of that fall. The
    answer and its multipliers are then exact for the programme without those errors.
    """
    size = len(errors.normals)
    programme = _assemble(errors, constraints, bounds, penalty, inexactness)
    state = _start(programme, errors)
    if len(programme.offsets) > 2:  # else the start is the answer
        if may_call_libraries(programme.normals):
            state = _warm_start(programme, errors, state)
        state = while_loop(
            lambda state: state.pivots < _most_pivots(programme),
            lambda state: _iterate(programme, state),
            state,
        )
        state = _polish(programme, state)
    sizes = [len(group.offsets) for group in (errors, constraints, bounds)]
    return Answer(
        z=state.u[:size],
        maximum=state.u[size],
        violation=xp.maximum(state.u[size + 1], 0),
        multipliers=by_group(state.slots, state.multipliers, sizes),
        active=ActiveSet(state.slots, state.multipliers, state.frame[:, :size]),
    )


def by_group(rows: Array, multipliers: Array, sizes: Sequence[int]) -> tuple[Array, Array, Array]:
    """Multipliers by slot, as those of the errors, constraints and bounds. Free slots write to the
    last row, v >= 0, which nobody reads."""
    first, second, last = itertools.accumulate(sizes)
    by_row = scattered(xp.maximum(multipliers, 0), xp.where(rows == _FREE, last, rows), last + 1)
    return by_row[:first], by_row[first:second], by_row[second:last]


def _assemble(
    errors: Rows, constraints: Rows, bounds: Rows, penalty: Array, inexactness: float
) -> _Programme:
    size, dtype = len(errors.normals), errors.normals.dtype
    zero = xp.zeros(1, dtype)
    floor = Rows(zero, xp.zeros((size, 1), dtype), zero, xp.zeros(1, bool))  # v >= 0
    groups = (errors, constraints, bounds, floor)
    rows = Rows(*(xp.concatenate(parts, axis=-1) for parts in zip(*groups, strict=True)))
    by_t_and_v = _by_t_and_v(tuple(len(group.offsets) for group in groups), dtype)
    lengths = xp.sqrt(np.ones(size, dtype) @ rows.normals**2)
    limits, normals = xp.finfo(dtype), xp.concatenate([rows.normals, by_t_and_v])
    priority = 1 / (lengths + limits.tiny**0.5)
    if not may_call_libraries(normals):
        priority = xp.where(rows.favoured, _PREFERENCE * priority, priority)
    return _Programme(
        offsets=rows.offsets,
        normals=normals,
        eased=rows.offsets - rows.tolerance - _ROUNDINGS * limits.eps * xp.abs(rows.offsets),
        favoured=rows.favoured,
        priority=priority,
        lengths=lengths,
        cost=xp.concatenate([xp.zeros(size, dtype), xp.ones(1, dtype), penalty[None]]),
        curved=np.array([1] * size + [0, 0], dtype),
        discount=np.array([1] * size + [1 - inexactness, 1], dtype),
    )


@functools.lru_cache(maxsize=64)
def _by_t_and_v(sizes: tuple[int, ...], dtype: DType) -> np.ndarray:
    return np.repeat(np.array([[-1, 0, 0, 0], [0, -1, 0, -1]], dtype), sizes, axis=1)


def _start(programme: _Programme, errors: Rows) -> _Pivoting:
    """The minimum with two active rows: the worst error, which fixes t, and v >= 0."""
    worst, floor = integer(xp.argmax(errors.offsets)), len(programme.offsets) - 1
    offset, curved = pick(errors.offsets, worst), programme.curved
    normal = pick(programme.normals, worst, 1) * curved
    size, dtype = len(errors.normals), normal.dtype
    t_axis = np.eye(1, size + 2, size, dtype)[0]
    return _Pivoting(
        u=(offset - normal @ normal) * t_axis - normal,
        frame=np.diag(2 * curved - 1) + xp.outer(normal, t_axis),
        slots=xp.where(t_axis > 0, worst, np.array([_FREE] * (size + 1) + [floor], np.int32)),
        multipliers=programme.cost,
        active=np.diag(curved - 1) + xp.outer(t_axis, normal),
        offsets=offset * t_axis,
        priority=put(programme.priority * (np.arange(floor + 1) != floor), worst, 0),
        entering=integer(_FREE),
        pending=xp.zeros((), dtype),
        pivots=integer(0),
    )


def _warm_start(programme: _Programme, errors: Rows, cold: _Pivoting) -> _Pivoting:
    """The minimum with the favoured rows active, less those that are no longer independent or would
    pull the wrong way. If none is favoured, the start is the ``cold`` one."""
    size, count = len(errors.normals), len(errors.offsets)
    wanted = programme.favoured & (programme.offsets > -xp.inf)
    heights = xp.where(wanted[:count], errors.offsets, -xp.inf)
    holds_t = integer(xp.argmax(xp.where(xp.any(wanted[:count]), heights, errors.offsets)))
    others = places_of(put(wanted, holds_t, False), size, _FREE)

    def warm(cold: _Pivoting) -> _Pivoting:
        slots = xp.concatenate([others, xp.stack([holds_t, cold.slots[-1]])])
        state, _ = while_loop(
            lambda attempt: ~attempt[1],
            lambda attempt: _factorised(programme, attempt[0]),
            (cold._replace(slots=slots), xp.zeros((), bool)),
        )
        return _dual_feasible(programme, state)

    return when(others[0] != _FREE, warm, cold)


def _factorised(programme: _Programme, state: _Pivoting) -> tuple[_Pivoting, Array]:
    """At u = 0, with the frame of its ``slots``; and whether their rows are independent. If not,
    only the slots are of use: they have lost the rows that depend on those before.

    The last two slots hold t and v. Taking the first from the other errors leaves normals in z
    alone, whose inverse, completed by an orthonormal basis, is R^-1 Q^T.
    """
    slots, size = state.slots, len(state.slots) - 2
    held, dtype = slots != _FREE, state.u.dtype
    active = xp.where(held[:, None], programme.normals[:, slots].T, 0)
    has_t_and_v, holders = -active[:size, size:], active[size:, :size]
    q, r = xp.linalg.qr((active[:size, :size] - has_t_and_v @ holders).T)
    # With less left of a row, the frame would lose over a third of its digits.
    least = xp.finfo(dtype).eps ** (1 / 3) * programme.lengths[slots[:size]]
    sound = held[:size] & (xp.abs(r.diagonal()) > least)
    moves = xp.linalg.solve(xp.where(sound, r, np.eye(size, dtype=dtype)), q.T)
    moves = xp.concatenate([moves, -has_t_and_v.T @ moves])
    levels = moves @ holders.T - np.eye(size + 2, 2, -size, dtype)
    rows, kept = len(programme.offsets), places_of(sound, size, _FREE)
    is_active = scattered(xp.ones(size + 2, bool), xp.where(held, slots, rows - 1), rows)
    state = state._replace(
        u=xp.zeros_like(state.u),
        slots=xp.concatenate([xp.where(kept == _FREE, _FREE, pick(slots, kept)), slots[size:]]),
        frame=xp.concatenate([moves, levels], axis=1),
        multipliers=xp.zeros_like(state.u),
        active=active,
        offsets=xp.where(held, programme.offsets[slots], 0),
        priority=xp.where(is_active, 0, programme.priority),
    )
    return state, xp.all(sound == held[:size])


def _dual_feasible(programme: _Programme, state: _Pivoting) -> _Pivoting:
    """The minimum on the active rows, once those with negative multipliers have left."""

    def drop(state: _Pivoting) -> _Pivoting:
        leaving = integer(xp.argmin(state.multipliers))
        return _polish(programme, _release(programme, state, leaving))

    state = _polish(programme, _snap(state))
    return while_loop(lambda state: xp.min(state.multipliers) < 0, drop, state)


def _most_pivots(programme: _Programme) -> int:
    """A guard against cycling on rounding errors. Setting the count to it ends the loop."""
    return 30 * len(programme.cost) + 50


def _iterate(programme: _Programme, state: _Pivoting) -> _Pivoting:
    state = when(state.entering == _FREE, lambda s: _choose(programme, _snap(s)), state)
    return either(
        state.entering == _FREE,
        lambda state: state._replace(pivots=_most_pivots(programme)),
        lambda state: _pivot(programme, state),
        state,
    )


def _choose(programme: _Programme, state: _Pivoting) -> _Pivoting:
    """Pick the most violated row to enter next."""
    z = state.u[:-2]
    rounding = _ROUNDINGS * xp.finfo(z.dtype).eps * xp.sqrt(z @ z) * programme.lengths
    u = xp.maximum(state.u, state.u * programme.discount)
    score = (programme.eased + u @ programme.normals - rounding) * state.priority
    row = integer(xp.argmax(score))
    entering = xp.where(pick(score, row) > 0, row, _FREE)
    return state._replace(entering=entering, pending=xp.zeros_like(state.pending))


def _pivot(programme: _Programme, state: _Pivoting) -> _Pivoting:
    """Move until the entering row is met or an active multiplier reaches zero."""
    normal = pick(programme.normals, state.entering, 1)
    excess = pick(programme.offsets, state.entering) + normal @ state.u
    coordinates = state.frame @ normal
    free = xp.where(state.slots == _FREE, coordinates, 0)
    tied, direction, square = coordinates - free, free @ state.frame, free @ free

    to_meet = quotient(xp.maximum(excess, 0), square, xp.inf)
    to_release = quotient(xp.maximum(state.multipliers, 0), tied, xp.inf)
    leaving = integer(xp.argmin(to_release))
    length = xp.minimum(to_meet, pick(to_release, leaving))
    moves = length < xp.inf
    length = xp.where(moves, length, 0)
    state = state._replace(
        u=state.u - length * direction,
        multipliers=state.multipliers - length * tied,
        pending=state.pending + length,
        pivots=xp.where(moves, state.pivots + 1, _most_pivots(programme)),
    )

    def make_room(state: _Pivoting) -> _Pivoting:
        # The last row that holds t, or v, cannot just leave: the entering row takes its place.
        shares = state.active[:, -2:] @ normal[-2:]
        is_last = (pick(shares, leaving) > 0) & (xp.sum(shares) == 1)
        return either(
            is_last,
            lambda state: _replace(programme, state, leaving, coordinates),
            lambda state: _release(programme, state, leaving),
            state,
        )

    return either(
        to_meet <= length,
        lambda state: _add(programme, state, free, tied, direction),
        make_room,
        state,
    )


def _occupy(
    programme: _Programme, state: _Pivoting, slot: Array, frame: Array, row: Array
) -> _Pivoting:
    return state._replace(
        frame=put(frame, slot, row),
        slots=put(state.slots, slot, state.entering),
        multipliers=put(state.multipliers, slot, state.pending),
        active=put(state.active, slot, pick(programme.normals, state.entering, 1)),
        offsets=put(state.offsets, slot, pick(programme.offsets, state.entering)),
        priority=put(state.priority, state.entering, 0),
        entering=integer(_FREE),
    )


def _readmitted(programme: _Programme, state: _Pivoting, slot: Array) -> Array:
    """The priorities, once the row in ``slot`` has left."""
    row = pick(state.slots, slot)
    return put(state.priority, row, pick(programme.priority, row))


def _add(
    programme: _Programme, state: _Pivoting, free: Array, tied: Array, direction: Array
) -> _Pivoting:
    """Reflect the free rows so that one alone sees the entering row, and give it that slot."""
    slot, square = integer(xp.argmax(xp.abs(free))), free @ free
    own = pick(free, slot)
    length = xp.copysign(xp.sqrt(square), own)
    mirror = (direction + length * pick(state.frame, slot)) / (length * (length + own))
    row = direction / square
    frame = state.frame - xp.outer(free, mirror) - xp.outer(tied, row)
    return _occupy(programme, state, slot, frame, row)


def _replace(programme: _Programme, state: _Pivoting, slot: Array, coordinates: Array) -> _Pivoting:
    """Exchange the row in ``slot`` for the entering one, as the simplex method does."""
    row = pick(state.frame, slot) / pick(coordinates, slot)
    state = state._replace(priority=_readmitted(programme, state, slot))
    return _occupy(programme, state, slot, state.frame - xp.outer(coordinates, row), row)


def _release(programme: _Programme, state: _Pivoting, slot: Array) -> _Pivoting:
    """Free ``slot``: its row joins the orthonormal basis, and the active rows lose their part."""
    row = pick(state.frame, slot)
    row = row / xp.sqrt(row[:-2] @ row[:-2])
    overlap = xp.where(state.slots != _FREE, state.frame @ (row * programme.curved), 0)
    return state._replace(
        frame=put(state.frame - xp.outer(overlap, row), slot, row),
        slots=put(state.slots, slot, _FREE),
        multipliers=put(state.multipliers, slot, 0),
        active=put(state.active, slot, xp.zeros_like(row)),
        offsets=put(state.offsets, slot, 0),
        priority=_readmitted(programme, state, slot),
    )


def _snap(state: _Pivoting) -> _Pivoting:
    """Put u back on the active rows, from which rounding moves it."""
    return state._replace(u=state.u - (state.offsets + state.active @ state.u) @ state.frame)


def _polish(programme: _Programme, state: _Pivoting) -> _Pivoting:
    """One step of iterative refinement on the stationarity conditions."""
    active = state.slots != _FREE
    pull = state.multipliers @ state.active
    residual = state.frame @ (state.u * programme.curved + programme.cost + pull)
    return state._replace(
        u=state.u - xp.where(active, 0, residual) @ state.frame,
        multipliers=xp.where(active, state.multipliers - residual, 0),
    )
