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
moves that change none. Every change to it has low rank, and nothing calls LAPACK.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxflopt._core.arrays import integer, pick, put
from jaxflopt._core.control import Field, either, for_loop, switch, when, while_loop
from jaxflopt._core.executor import xp

_Row = tuple[Array, Array]  # a normal and its offset

_FREE = -1
_PREFERENCE = 1e6  # puts first the rows that were active last time, which mostly are again


class Rows(NamedTuple):
    """One group of linear inequalities. An offset of -inf switches its row off."""

    offsets: Array
    normals: Array  # as columns, since loops along the rows vectorise well
    tolerance: Array  # a violation this small is rounding
    favoured: Array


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
    tolerance: Array
    priority: Array
    lengths: Array
    cost: Array  # the linear part of the objective
    curved: np.ndarray  # 1 for z, 0 for t and v


class _Pivoting(NamedTuple):
    u: Array
    frame: Array
    slots: Array  # the row active in each slot, or _FREE
    multipliers: Array  # by slot
    active: Array  # the normal in each slot, or 0
    offsets: Array  # and its offset
    inactive: Array  # by row: whether it is outside the active set
    entering: Array  # the violated row on its way in, or _FREE when there is none
    pending: Array  # the multiplier that it has gathered
    pivots: Field


def bound_rows(room: Array, factor: Array, favoured: Array | None = None) -> Rows:
    """The bounds on a step ``factor @ z``, from ``Problem.room``."""
    normals = xp.concatenate([-factor, factor])[: len(room)].T
    favoured = xp.zeros(len(room), bool) if favoured is None else favoured
    return Rows(-room, normals, xp.zeros_like(room), favoured)


def solve(errors: Rows, constraints: Rows, bounds: Rows, penalty: Array) -> Answer:
    """Solve the programme above. Only ``errors`` may not be empty."""
    size = len(errors.normals)
    programme = _assemble(errors, constraints, bounds, penalty)
    state = _start(programme, errors, penalty)
    if len(programme.offsets) > 2:  # else the start is the answer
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
    last = sum(sizes)

    def write(slot: Array, by_row: Array) -> Array:
        row, multiplier = pick(rows, slot), pick(multipliers, slot)
        return put(by_row, xp.where(row == _FREE, last, row), xp.maximum(multiplier, 0))

    by_row = for_loop(len(rows), write, xp.zeros(last + 1, multipliers.dtype))
    of_errors, of_constraints, of_bounds, _ = xp.split(by_row, np.cumsum(sizes))
    return of_errors, of_constraints, of_bounds


def _assemble(errors: Rows, constraints: Rows, bounds: Rows, penalty: Array) -> _Programme:
    size, dtype = len(errors.normals), errors.normals.dtype
    zero = xp.zeros(1, dtype)
    floor = Rows(zero, xp.zeros((size, 1), dtype), zero, xp.zeros(1, bool))  # v >= 0
    groups = (errors, constraints, bounds, floor)
    rows = Rows(*(xp.concatenate(parts, axis=-1) for parts in zip(*groups, strict=True)))
    by_t_and_v = np.array([[-1, 0], [0, -1], [0, 0], [0, -1]], dtype)
    by_t_and_v = np.repeat(by_t_and_v, [len(group.offsets) for group in groups], axis=0)
    lengths = xp.sqrt(np.ones(size, dtype) @ rows.normals**2)
    return _Programme(
        offsets=rows.offsets,
        normals=xp.concatenate([rows.normals, by_t_and_v.T]),
        tolerance=rows.tolerance,
        priority=xp.where(rows.favoured, _PREFERENCE, 1).astype(dtype)
        / (lengths + xp.finfo(dtype).tiny ** 0.5),
        lengths=lengths,
        cost=xp.concatenate([xp.zeros(size, dtype), xp.ones(1, dtype), penalty[None]]),
        curved=np.array([1] * size + [0, 0], dtype),
    )


def _start(programme: _Programme, errors: Rows, penalty: Array) -> _Pivoting:
    """The minimum with two active rows: the worst error, which fixes t, and v >= 0."""
    worst = integer(xp.argmax(errors.offsets))
    normal = pick(errors.normals, worst, 1)
    size, dtype = len(normal), normal.dtype
    t_axis = np.eye(size + 2, dtype=dtype)[size]
    frame = np.diag(2 * programme.curved - 1) + xp.outer(xp.pad(normal, (0, 2)), t_axis)
    maximum = pick(errors.offsets, worst) - normal @ normal
    slots = np.array([_FREE] * (size + 1) + [len(programme.offsets) - 1], np.int32)
    return _Pivoting(
        u=xp.pad(-normal, (0, 2)) + maximum * t_axis,
        frame=frame,
        slots=xp.where(t_axis > 0, worst, slots),
        multipliers=programme.cost,
        active=-np.diag(1 - programme.curved) + xp.outer(t_axis, xp.pad(normal, (0, 2))),
        offsets=pick(errors.offsets, worst) * t_axis,
        inactive=put(xp.arange(len(programme.offsets)) != slots[-1], worst, False),
        entering=integer(_FREE),
        pending=xp.zeros_like(penalty),
        pivots=integer(0),
    )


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
    z = state.u * programme.curved
    terms = xp.sqrt(z @ z) * programme.lengths + xp.abs(programme.offsets)
    # A generous bound on the rounding of a sum of such terms: less could make the pivots cycle.
    rounding = 16 * xp.finfo(z.dtype).eps * terms
    excess = programme.offsets + state.u @ programme.normals - programme.tolerance - rounding
    score = xp.where((excess > 0) & state.inactive, excess * programme.priority, 0)
    row = integer(xp.argmax(score))
    violated = pick(score, row) > 0
    return state._replace(
        entering=xp.where(violated, row, _FREE), pending=xp.zeros_like(state.pending)
    )


def _pivot(programme: _Programme, state: _Pivoting) -> _Pivoting:
    """Move until the entering row is met or an active multiplier reaches zero."""
    normal = pick(programme.normals, state.entering, 1)
    offset = pick(programme.offsets, state.entering)
    excess = offset + normal @ state.u
    active = state.slots != _FREE
    coordinates = state.frame @ normal
    free, tied = xp.where(active, 0, coordinates), xp.where(active, coordinates, 0)
    direction = free @ state.frame

    to_meet = xp.where(free @ free > 0, xp.maximum(excess, 0) / (free @ free), xp.inf)
    to_release = xp.where(tied > 0, xp.maximum(state.multipliers, 0) / tied, xp.inf)
    leaving = integer(xp.argmin(to_release))
    length = xp.minimum(to_meet, pick(to_release, leaving))
    stuck = ~xp.isfinite(length)
    length = xp.where(stuck, 0, length)
    state = state._replace(
        u=state.u - length * direction,
        multipliers=state.multipliers - length * tied,
        pending=state.pending + length,
    )

    # The last row that holds t, or v, cannot just leave: the entering row takes its place.
    shares_variable = state.active[:, -2:] @ normal[-2:]
    holds_variable = (pick(shares_variable, leaving) > 0) & (xp.sum(shares_variable) == 1)
    released = (to_meet > length) & ~holds_variable
    exchanges = [
        lambda state: _add(state, (normal, offset), free, tied, direction),
        lambda state: _replace(state, (normal, offset), leaving, coordinates),
        lambda state: _release(state, leaving, programme.curved),
    ]
    state = switch(xp.where(to_meet <= length, 0, xp.where(released, 2, 1)), exchanges, state)
    return state._replace(pivots=xp.where(stuck, _most_pivots(programme), state.pivots + 1))


def _vacate(state: _Pivoting, slot: Array) -> _Pivoting:
    return state._replace(
        slots=put(state.slots, slot, _FREE),
        multipliers=put(state.multipliers, slot, 0),
        active=put(state.active, slot, xp.zeros_like(state.u)),
        offsets=put(state.offsets, slot, 0),
        inactive=put(state.inactive, pick(state.slots, slot), True),
    )


def _occupy(state: _Pivoting, slot: Array, frame: Array, row: Array, entering: _Row) -> _Pivoting:
    return state._replace(
        frame=put(frame, slot, row),
        slots=put(state.slots, slot, state.entering),
        multipliers=put(state.multipliers, slot, state.pending),
        active=put(state.active, slot, entering[0]),
        offsets=put(state.offsets, slot, entering[1]),
        inactive=put(state.inactive, state.entering, False),
        entering=integer(_FREE),
    )


def _add(state: _Pivoting, entering: _Row, free: Array, tied: Array, direction: Array) -> _Pivoting:
    """Reflect the free rows so that one alone sees the entering row, and give it that slot."""
    slot = integer(xp.argmax(xp.abs(free)))
    length = xp.copysign(xp.sqrt(free @ free), pick(free, slot))
    mirror = (direction + length * pick(state.frame, slot)) / (length * (length + pick(free, slot)))
    row = direction / (free @ free)
    return _occupy(
        state, slot, state.frame - xp.outer(free, mirror) - xp.outer(tied, row), row, entering
    )


def _replace(state: _Pivoting, entering: _Row, slot: Array, coordinates: Array) -> _Pivoting:
    """Exchange the row in ``slot`` for the entering one, as the simplex method does."""
    row = pick(state.frame, slot) / pick(coordinates, slot)
    return _occupy(
        _vacate(state, slot), slot, state.frame - xp.outer(coordinates, row), row, entering
    )


def _release(state: _Pivoting, slot: Array, curved: np.ndarray) -> _Pivoting:
    """Free ``slot``: its row joins the orthonormal basis, and the active rows lose their part."""
    row = pick(state.frame, slot)
    row = row / xp.sqrt(row @ (row * curved))
    overlap = xp.where(state.slots != _FREE, state.frame @ (row * curved), 0)
    frame = put(state.frame - xp.outer(overlap, row), slot, row)
    return _vacate(state, slot)._replace(frame=frame)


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
