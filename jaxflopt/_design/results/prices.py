"""What it would buy to ease each specification: its Lagrange multipliers, in its own units.

They are found from the design alone, as the weights that balance the slopes of whatever holds it.
Where other weights balance them as well, the specifications *tie*: easing one alone buys less than
tightening it costs, so it has no price.
"""

from typing import NamedTuple

import numpy as np

from jaxflopt._design.results import holding
from jaxflopt._design.results.holding import NEAR, Rows
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case.judge import Candidate, Judge
from jaxflopt._design.worst_case.programs import Differentiate

_FINEST = 1e-7  # of the slopes: those that are alike by symmetry differ by so much at a solution
_SLACKS = 100.0  # times what is known of their errors, by which rows that tie may differ
_FAINTEST = 1e-3  # effect of a part whose size is unknown, beside that of the others
_UNBALANCED = 0.2  # of the slopes: more than the error of any model leaves
_TIED = (0.02, 0.1)  # the range of a share that makes a tie: absolute, and relative
_LEAST = 1e-6  # change of a weight that the linear programme can tell
_PINNED = 1e3  # a share that has no limit, as between equal limits, which can only be eased


class Prices(NamedTuple):
    """By specification."""

    values: np.ndarray  # NaN where it ties
    shares: np.ndarray  # in holding the design, which compare whatever the units


def of(
    judge: Judge, best: Candidate, accuracy: float, differentiate: Differentiate
) -> Prices | None:
    """None if the slopes do not balance."""
    request, peaks = judge.evaluator.request, holding.peaks(judge, best)
    numbers = np.arange(len(request.specs))
    causes = {(own.response.case.number, rate) for own in peaks for rate in own.rates}
    if len(causes) <= 1 and all(own.is_goal for own in peaks):  # so no slope matters
        ((number, rate),) = causes or {(-1, 0.0)}
        return Prices(rate * (numbers == number), 1.0 * (numbers == number))
    rows = holding.rows(judge, best, peaks, differentiate)
    if not np.isfinite(rows.slopes).all():
        return None
    rows, scale = _scaled(rows, flat(best.z), flat(request.variables.start), judge.goal(best))
    error = max(accuracy / scale, judge.tol, _FINEST)
    if (weights := _weights(rows, error)) is None:
        return None
    # A close fit in a poor basis balances, and has its value, far better than that.
    residual = float(np.linalg.norm(weights @ rows.slopes))
    slack = error if judge.aim.hard else _SLACKS * judge.slacks(best).max() / scale
    errors = np.clip(np.array([_SLACKS * residual, slack]) + accuracy / scale, _FINEST**2, error)
    members = rows.spec == numbers[:, None]
    are_tied = _Shares(rows, weights, errors).are_tied(members)
    shares = members @ weights
    return Prices(np.where(are_tied, np.nan, members @ (weights * rows.rates) * scale), shares)


def _scaled(rows: Rows, z: np.ndarray, z0: np.ndarray, value: float) -> tuple[Rows, float]:
    """The rows that are near, with slopes of about 1 as the parts change by their sizes; and the
    unit of the goal."""
    sizes = np.maximum(np.abs(z), np.abs(z0))
    slopes = rows.slopes * np.where(sizes > 0, sizes, np.finfo(z.dtype).eps)
    lengths = np.linalg.norm(slopes, axis=1)
    scale = max(lengths[rows.is_goal].max(), abs(value)) or 1.0
    units = np.where(rows.is_goal | (lengths == 0), scale, lengths)
    slopes, gaps, rates = slopes / units[:, None], rows.gaps / units, rows.rates / units
    effects = np.abs(slopes[rows.is_goal | (rows.spec >= 0)]).max(axis=0)
    faint = (z0 == 0) & (effects > 0) & (effects < _FAINTEST)
    slopes[:, faint] *= _FAINTEST / effects[faint]
    whole = rows._replace(slopes=slopes, gaps=np.maximum(gaps, 0), rates=rates)
    return Rows(*(column[gaps <= NEAR] for column in whole)), scale


def _weights(rows: Rows, error: float) -> np.ndarray | None:
    """Where the value is off by some ``error``, the slopes are off by about its root."""
    from scipy.optimize import nnls  # slow to import

    matrix = np.vstack([rows.slopes.T, rows.gaps / error**0.5, rows.is_goal])
    weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * sum(matrix.shape))[0]
    total = weights @ rows.is_goal
    is_balanced = np.linalg.norm(weights @ rows.slopes) < _UNBALANCED * total
    return weights / total if is_balanced else None


class _Shares:
    """How the weights can change, while the balance and the gaps change by no more than their
    ``errors``."""

    def __init__(self, rows: Rows, weights: np.ndarray, errors: np.ndarray) -> None:
        directions, sizes, _ = np.linalg.svd(rows.slopes, full_matrices=False)
        gaps = np.minimum(rows.gaps / errors[1], 1 / _LEAST)
        leeway = errors[0] / np.maximum(sizes, errors[0] * _LEAST)
        self._weights, self._is_goal = weights, 1.0 * rows.is_goal[None]
        self._walls = np.vstack([directions.T, -directions.T, gaps])
        self._room = np.append(np.tile(leeway, 2) + _LEAST, 1)
        self._bounds = np.column_stack([-weights, np.full_like(weights, 10 * _PINNED)])

    def are_tied(self, members: np.ndarray) -> np.ndarray:
        """For each set of rows, whether its share can change much.

        Most have no share. If those cannot gain much together, none of them can alone. So they are
        tried all at once, and by halves only if that fails.
        """
        tied, shares = np.zeros(len(members), bool), members @ self._weights
        groups = [[k] for k in np.flatnonzero(shares > 0)]
        groups.append([*np.flatnonzero((shares == 0) & members.any(axis=1))])
        while groups:
            if not (group := groups.pop()):
                continue
            own = np.logical_or.reduce(members[group])
            most = self._end(own, 1)
            if len(group) == 1:
                least = self._end(own, -1) if shares[group[0]] else 0
                tied[group] = most < _PINNED and most - least > _TIED[0] + _TIED[1] * most
            elif most > _TIED[0]:
                groups += [group[: len(group) // 2], group[len(group) // 2 :]]
        return tied

    def _end(self, own: np.ndarray, side: int) -> float:
        """The most that the share of some rows can be, or with a ``side`` of -1 the least."""
        from scipy.optimize import linprog  # slow to import

        end = linprog(-1.0 * side * own, self._walls, self._room, self._is_goal, [0], self._bounds)
        return float(own @ (self._weights + (end.x if end.success else 0)))
