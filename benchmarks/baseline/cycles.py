"""The method of Bandler and Chu's FLOPT2 report (1975) in NumPy.

It shares no code with the package, so that it serves as an independent check as well as a yardstick
of speed. Unlike the report's program, it lets a dropped function back in.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.baseline.fletcher import Factors, Minimum, Objective, fletcher

Errors = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps a point to a vector and its Jacobian."""

SomeErrors = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps a point and an array of indices to those errors and their Jacobian."""


@dataclass(frozen=True)
class Settings:
    """The report's inputs. ``order=0`` is no extrapolation, and ``eta=0`` no dropping."""

    p0: float = 4.0
    factor: float = 4.0
    cycles: int = 8
    order: int = 3
    eta: float = 0.0
    estimate: float = 0.0
    eps: float | np.ndarray = 1e-8
    max_iter: int = 1000
    hessian: np.ndarray | None = None


DEFAULTS = Settings()


class Cycle(NamedTuple):
    """One minimisation. ``p`` holds r for the barrier method, and ``kept`` is a count."""

    p: float
    evaluations: int
    kept: int
    objective: float
    minimiser: np.ndarray
    estimate: np.ndarray


class Result(NamedTuple):
    """The last estimate, the true objective there, and the cycles that led to it."""

    x: np.ndarray
    value: float
    cycles: list[Cycle]

    @property
    def evaluations(self) -> int:
        """Evaluations within the cycles; the checks between them come on top."""
        return sum(cycle.evaluations for cycle in self.cycles)


def least_pth(errors: np.ndarray, p: float) -> tuple[float, np.ndarray]:
    """Return the least pth objective U and its derivative with respect to the errors."""
    largest = float(errors.max())
    if largest == 0:
        errors, largest = errors - 1e-10, -1e-10
    q = p if largest > 0 else -p
    ratios = np.maximum(errors / largest, 0)
    powers = ratios ** (q - 1)
    total = float(powers @ ratios)
    norm = total ** (1 / q)
    return largest * norm, powers * (norm / total)


def multipliers(errors: np.ndarray, p: float) -> np.ndarray:
    """Return each error's share of the least pth sum."""
    if errors.max() == 0:
        errors = errors - 1e-10
    value, weights = least_pth(errors, p)
    return weights * errors / value


class _Richardson:
    """The last row of a table that extrapolates minimisers to 1/p = 0."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.row: list[np.ndarray] = []
        self.estimates: list[np.ndarray] = []

    def add(self, minimiser: np.ndarray) -> np.ndarray:
        """Start a new row with a minimiser, and return the new estimate."""
        row = [minimiser]
        for level, above in enumerate(self.row[: self.settings.order], start=1):
            power = self.settings.factor**level
            row.append((power * row[-1] - above) / (power - 1))
        self.row = row
        self.estimates.append(row[-1])
        return row[-1]

    def predict(self) -> np.ndarray:
        """Return the next minimiser that would leave the estimate as it is."""
        entry = self.row[-1]
        for level in range(len(self.row) - 1, 0, -1):
            power = self.settings.factor**level
            entry = ((power - 1) * entry + self.row[level - 1]) / power
        return entry

    def settled(self) -> bool:
        if len(self.estimates) < 3:
            return False
        change = np.abs(self.estimates[-1] - self.estimates[-2])
        return bool((change < 100 * self.settings.eps).all())


def _begin(x0: ArrayLike, settings: Settings) -> tuple[np.ndarray, Factors]:
    x = np.array(x0, float)
    return x, Factors.of(np.eye(x.size) if settings.hessian is None else settings.hessian)


def _descend(objective: Objective, x: np.ndarray, hessian: Factors, settings: Settings) -> Minimum:
    # Overflow at a trial point is only a step too long.
    with np.errstate(all="ignore"):
        return fletcher(objective, x, hessian, settings.estimate, settings.eps, settings.max_iter)


def minimize(objective: Objective, x0: ArrayLike, settings: Settings = DEFAULTS) -> Result:
    """Minimise a smooth function by Fletcher's method alone."""
    x, value, evaluations = _descend(objective, *_begin(x0, settings), settings)
    return Result(x, value, [Cycle(1.0, evaluations, 1, value, x, x)])


def minimax(
    errors: Errors,
    x0: ArrayLike,
    settings: Settings = DEFAULTS,
    *,
    absolute: bool = False,
    some_errors: SomeErrors | None = None,
) -> Result:
    """Minimise the largest error, or the largest modulus, by least pth with extrapolation.

    Dropping saves work only if ``some_errors`` is given, which computes just the errors asked for.
    """

    def every_error(x: np.ndarray) -> np.ndarray:
        return np.abs(errors(x)[0]) if absolute else errors(x)[0]

    def objective(p: float, rows: np.ndarray | None, x: np.ndarray) -> tuple[float, np.ndarray]:
        if rows is None:
            values, jacobian = errors(x)
        elif some_errors is None:
            values, jacobian = (part[rows] for part in errors(x))
        else:
            values, jacobian = some_errors(x, rows)
        value, weights = least_pth(np.abs(values) if absolute else values, p)
        return value, (weights * np.sign(values) if absolute else weights) @ jacobian

    start, hessian = _begin(x0, settings)
    kept = np.ones(every_error(start).size, bool)
    table, cycles = _Richardson(settings), []
    for k in range(settings.cycles):
        p, evaluations, inherited = settings.p0 * settings.factor**k, 0, hessian
        while True:
            hessian = inherited.copy()
            rows = None if kept.all() else np.flatnonzero(kept)
            found = _descend(partial(objective, p, rows), start, hessian, settings)
            evaluations += found.evaluations
            if rows is None:
                break
            # A minimiser found without a function that matters would spoil the table: do it again.
            missed = ~kept & ~(multipliers(every_error(found.x), p) < settings.eta)
            if not missed.any():
                break
            kept |= missed
        estimate = table.add(found.x)
        cycles.append(Cycle(p, evaluations, int(kept.sum()), found.value, found.x, estimate))
        if table.settled() or k + 1 == settings.cycles:
            break
        start = table.predict()
        if settings.eta > 0:
            shares = multipliers(every_error(start), p)
            kept = ~(shares < min(settings.eta, shares.max()))
    return Result(estimate, float(every_error(estimate).max()), cycles)


def bandler_charalambous(
    objective: Objective,
    x0: ArrayLike,
    settings: Settings = DEFAULTS,
    *,
    ineq: Errors | None = None,
    eq: Errors | None = None,
    alpha: float = 10.0,
) -> Result:
    """Minimise f subject to ineq >= 0 and eq = 0, as the minimax of f and every f - alpha g.

    The result's value is that maximum, which is f at a feasible point.
    """

    def errors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = objective(x)
        values, jacobians = [np.array([value])], [gradient[None]]
        for constraints, weights in ((ineq, [alpha]), (eq, [alpha, -alpha])):
            if constraints is not None:
                slack, jacobian = constraints(x)
                values += [value - weight * slack for weight in weights]
                jacobians += [gradient - weight * jacobian for weight in weights]
        return np.concatenate(values), np.concatenate(jacobians)

    return minimax(errors, x0, settings)


def fiacco_mccormick(
    objective: Objective,
    x0: ArrayLike,
    settings: Settings = DEFAULTS,
    *,
    ineq: Errors,
    r0: float = 0.01,
) -> Result:
    """Minimise f subject to ineq >= 0, through f - r sum ln g for r = r0 / factor^k."""

    def barrier(r: float, x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), (slack, jacobian) = objective(x), ineq(x)
        if slack.min() >= 1e-6:
            return value - r * float(np.log(slack).sum()), gradient - (r / slack) @ jacobian
        inside = slack >= 1e-6
        terms = np.where(inside, -r * np.log(slack), 1e16 * slack**2)
        slopes = np.where(inside, -r / slack, 2e16 * slack)
        return value + float(terms.sum()), gradient + slopes @ jacobian

    start, hessian = _begin(x0, settings)
    count = ineq(start)[0].size
    table, cycles = _Richardson(settings), []
    for k in range(settings.cycles):
        r = r0 / settings.factor**k
        found = _descend(partial(barrier, r), start, hessian, settings)
        estimate = table.add(found.x)
        cycles.append(Cycle(r, found.evaluations, count, found.value, found.x, estimate))
        start = table.predict()
    return Result(estimate, objective(estimate)[0], cycles)
