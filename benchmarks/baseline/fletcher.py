"""Fletcher's 1972 quasi-Newton method in NumPy, the inner solver of the baseline."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Maps a point to a value and its gradient."""


@dataclass
class Factors:
    """A positive definite matrix as L D L^T, with L unit lower triangular."""

    lower: np.ndarray
    pivots: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Factors":
        """Factorise a matrix, or raise ``LinAlgError`` if it is not positive definite."""
        cholesky = np.linalg.cholesky(matrix)
        diagonal = cholesky.diagonal()
        return cls(np.asfortranarray(cholesky / diagonal), diagonal**2)

    def copy(self) -> "Factors":
        return Factors(self.lower.copy(order="F"), self.pivots.copy())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        forward = dtrsv(self.lower, vector, lower=1, diag=1)
        return dtrsv(self.lower, forward / self.pivots, lower=1, trans=1, diag=1)

    def add(self, weight: float, vector: np.ndarray) -> None:
        """Add weight * vector vector^T in place, keeping every pivot positive."""
        rest, pivots = vector.copy(), self.pivots.tolist()
        smallest = min(pivots)
        for j, old in enumerate(pivots):
            head = rest.item(j)
            new = old + weight * head * head
            if not new > 0:
                new = smallest
            self.pivots[j], smallest = new, min(smallest, new)
            if j + 1 < len(pivots):
                column, tail = self.lower[j + 1 :, j], rest[j + 1 :]
                tail -= head * column
                column += (weight * head / new) * tail
                weight *= old / new


class Minimum(NamedTuple):
    x: np.ndarray
    value: float
    evaluations: int


def _cubic_fraction(fall: float, slope: float, far_slope: float) -> float:
    """Locate the minimum of the cubic on [0, 1] with these end slopes and this mean fall."""
    z = 3 * fall + slope + far_slope
    root = math.sqrt(max(z * z - slope * far_slope, 0.0))
    denominator = 2 * root + far_slope - slope
    fraction = 1 - (far_slope + root - z) / denominator if denominator else math.nan
    # A far end that overflowed leaves no cubic to go by.
    return fraction if 0 < fraction < 1 else 0.1


def _update(
    hessian: Factors, old: np.ndarray, new: np.ndarray, step: float, slope: float, rise: float
) -> None:
    """Apply Fletcher's switch between BFGS and DFP; ``rise`` is the change of the slope."""
    if rise + step * slope <= 0:
        hessian.add(1 / (step * rise), new - old)
        hessian.add(1 / slope, old)
    else:
        z = step / (rise - step * slope)
        hessian.add(1 / z / rise / rise, (rise * z - 1) * old + new)
        hessian.add(-z, old)


def fletcher(
    objective: Objective,
    x: np.ndarray,
    hessian: Factors,
    estimate: float,
    eps: float | np.ndarray,
    max_iter: int,
) -> Minimum:
    """Minimise from x, given an ``estimate`` of the lowest value. Updates ``hessian`` in place."""
    value, gradient = objective(x)
    evaluations = 1
    decrease = value - estimate if value > estimate else 1.0
    for _ in range(max_iter):
        direction = -hessian.solve(gradient)
        first_slope = slope = float(gradient @ direction)
        if not -math.inf < slope < 0:
            break
        reach = float((np.abs(direction) / eps).max())
        step, travelled, first_value = min(1.0, -2 * decrease / slope), 0.0, value
        while True:
            trial = x + step * direction
            trial_value, trial_gradient = objective(trial)
            trial_slope = float(trial_gradient @ direction)
            evaluations += 1
            negligible = not step * reach >= 1
            lower = -math.inf < trial_value < value
            if lower and abs(trial_slope / first_slope) <= 0.9:
                break
            if lower and trial_slope <= 0:
                growth = trial_slope / (slope - trial_slope) if slope < trial_slope else 10.0
                x, value, slope = trial, trial_value, trial_slope
                travelled += step
                step *= min(growth, 10.0)
            elif negligible or step == math.inf:
                return Minimum(x, value, evaluations)
            else:
                step *= _cubic_fraction((value - trial_value) / step, slope, trial_slope)
        x, value = trial, trial_value
        if negligible:
            break
        rise = trial_slope - first_slope
        _update(hessian, gradient, trial_gradient, travelled + step, first_slope, rise)
        gradient, decrease = trial_gradient, first_value - value
    return Minimum(x, value, evaluations)
