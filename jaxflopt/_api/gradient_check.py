"""Checking a function's derivatives against central differences."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._api.tables import table
from jaxflopt._core.types import PyTree
from jaxflopt._problem.inputs import check_number
from jaxflopt._problem.names import element_names
from jaxflopt._solve.call import Inputs, read_call
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.tracing import Traced

_RATIO = 7.3  # from one step to the next; not round, so that roundings do not repeat
_STEP_FROM_ZERO = 1e-24  # below any unit in use
_LONGEST = 0.1  # relative step
_PATIENCE = 3  # longer steps that bring no gain
_SHOWN = 30


class Row(NamedTuple):
    """The error whose derivative by one variable agrees least."""

    variable: str
    error: str
    analytic: PyTree
    numerical: PyTree
    percent: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GradientCheck:
    """The result of ``check_gradients``. It prints as a table, and is true if ``ok``.

    Attributes:
        ok: Whether every derivative passed.
        rows: For each variable, the derivative that agrees least.
        analytic: The Jacobian by JAX, with a row for each error and a column for each variable.
        numerical: The same by differences.
        percent: Their difference, as a percentage of the numerical value and its uncertainty.
    """

    ok: bool
    rows: list[Row]
    analytic: np.ndarray
    numerical: np.ndarray
    percent: np.ndarray
    _limit: float

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        worst = np.argsort([-row.percent for row in self.rows], kind="stable")[:_SHOWN]
        lines = [
            (*row[:4], round(row.percent, 2), "ok" if row.percent <= self._limit else "WRONG")
            for row in (self.rows[place] for place in sorted(worst))
        ]
        text = [table(("variable", "worst error", "analytic", "numerical", "% off", ""), lines)]
        if len(self.rows) > _SHOWN:
            text.append(f"These are the worst {_SHOWN} of {len(self.rows)} variables.")
        wrong = int(np.sum(self.percent > self._limit))
        if self.ok:
            text.append(f"All derivatives agree with the differences to {self._limit:g} %.")
        else:
            text.append(
                f"{wrong} of {self.percent.size} derivatives are off by more than "
                f"{self._limit:g} %, or not finite."
            )
        return "\n".join(text)


def check_gradients(
    errors: Callable[..., Any], x: PyTree, args: PyTree = (), *, tol: float = 0.1
) -> GradientCheck:
    """Compare the derivatives of ``errors(x, *args)`` with central differences.

    This is the report's check, for hand-written ``custom_vjp`` and ``custom_jvp`` rules. In place
    of one fixed step it tries a ladder of them, so that it needs no knowledge of units, at a cost
    of some 10 to 60 evaluations for each variable.

    Args:
        errors: As for ``minimax``; it may be complex, or return one number.
        x: The point, as for ``x0``.
        args: Further arguments for ``errors``.
        tol: The relative difference above which a derivative is wrong.

    >>> check_gradients(lambda x: [x[0] * x[1], x[0] ** 3], [0.0, 2.0]).ok
    True
    """
    check_number("tol", tol, lambda tol: tol > 0, "positive")
    setup = Setup.of(read_call("minimax", errors, x, args, absolute=True))
    if setup.is_transformed:
        raise TypeError("check_gradients cannot be used under jit, grad or vmap")
    (problem, flat), layout = setup.flatten(), setup.traced.layout
    point, function = np.asarray(flat), problem.errors
    if not np.isfinite(point).all():
        raise ValueError("x must be finite")

    def evaluate(x: np.ndarray) -> np.ndarray:
        values = np.asarray(setup.run(_evaluate, x))
        return values.astype(np.result_type(values, np.float64))

    analytic, values = np.asarray(setup.run(_jacobian, point)), evaluate(point)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(np.abs(analytic), posinf=0) @ np.abs(point)
        base = _Base(evaluate, point, values, problem.eps * (np.abs(values) + terms), problem.eps)
        columns = [
            _differences(base, place, slopes != 0) for place, slopes in enumerate(analytic.T)
        ]
        numerical, error_bound = (np.stack(parts, axis=1) for parts in zip(*columns, strict=True))
        # Rounding inside the function can hide a derivative that is tiny beside the others.
        error_bound += problem.eps ** (2 / 3) * terms[:, None] / np.maximum(np.abs(point), 1)
        gap = np.abs(analytic - numerical)
        percent = np.where(gap == 0, 0, 100 * gap / (np.abs(numerical) + 2 * error_bound / tol))
    percent = np.where(np.isnan(percent), np.inf, percent)

    names = element_names("e", layout.errors, function.size)
    rows = [
        Row(variable, names[i], analytic[i, j].item(), numerical[i, j].item(), percent[i, j].item())
        for j, variable in enumerate(element_names("x", layout.x, len(point)))
        for i in [np.argmax(percent[:, j])]
    ]
    ok = bool(np.all(percent <= 100 * tol))
    return GradientCheck(ok, rows, analytic, numerical, percent, 100 * tol)


def _evaluate(traced: Traced, inputs: Inputs, x: jax.Array) -> jax.Array:
    return traced.flatten(inputs)[0].errors(x)


def _jacobian(traced: Traced, inputs: Inputs, x: jax.Array) -> jax.Array:
    return traced.flatten(inputs)[0].errors.linearise(x)[1]


class _Base(NamedTuple):
    """The function at the point of the check."""

    evaluate: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray
    values: np.ndarray
    rounding: np.ndarray
    eps: float

    def slopes(self, place: int, step: float) -> np.ndarray:
        moved = self.x.copy()
        moved[place] += step
        return (self.evaluate(moved) - self.values) / float(moved[place] - self.x[place])


def _differences(base: _Base, place: int, claimed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives by one variable, and their uncertainties.

    Steps grow from the shortest. Once an error has moved clear of its rounding it keeps its most
    certain estimate, until longer steps have stopped helping.
    """
    size, count, accuracy = abs(float(base.x[place])), len(base.values), base.eps ** (1 / 3)
    step = max(accuracy**2 * size, _STEP_FROM_ZERO * (size < _STEP_FROM_ZERO))
    best, error_bound = np.full_like(base.values, np.nan), np.full(count, np.inf)
    moved, idle, previous = np.zeros(count, bool), np.zeros(count, int), best
    while step <= _LONGEST * max(size, 1):
        unsettled = ~moved | ((idle < _PATIENCE) & ~(error_bound <= accuracy * np.abs(best)))
        if 0 < _LONGEST * size < step and moved.any():
            unsettled &= moved | claimed  # a small unit: do not cross zero without cause
        if not unsettled.any():
            break
        ahead, behind = base.slopes(place, step), base.slopes(place, -step)
        # At the edge of the function's domain, one side must do.
        ahead = np.where(np.isfinite(ahead), ahead, behind)
        behind = np.where(np.isfinite(behind), behind, ahead)
        slope = (ahead + behind) / 2
        uncertainty = np.abs(slope - previous) + np.abs(ahead - behind) + base.rounding / step
        usable = unsettled & np.isfinite(uncertainty)
        better = usable & (~moved | (uncertainty < error_bound / 2))
        best, error_bound = (
            np.where(better, slope, best),
            np.where(better, uncertainty, error_bound),
        )
        idle = np.where(better, 0, idle + 1)
        change = step * np.maximum(np.abs(ahead), np.abs(behind))
        moved |= usable & (accuracy * change > base.rounding)
        previous, step = slope, step * _RATIO
    return best, error_bound
