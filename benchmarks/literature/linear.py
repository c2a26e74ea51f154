"""Linear Chebyshev problems, and their optima by linear programming."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

from benchmarks.literature.build import Formula, problem
from jaxflopt.problems import Problem

Affine = tuple[np.ndarray, np.ndarray]
"""``(matrix, offset)``, which stands for ``matrix @ x - offset``."""


def _formula(affine: Affine) -> Formula:
    matrix, offset = affine
    return lambda x: jnp.dot(matrix, x) - offset


@dataclass(frozen=True, eq=False)
class LinearDesign:
    """Minimise the largest modulus of ``errors``, with ``ineq >= 0`` and ``eq == 0``."""

    name: str
    description: str
    best: float
    errors: Affine
    ineq: Affine | None = None
    eq: Affine | None = None

    def as_problem(self) -> Problem:
        return problem(
            self.name,
            _formula(self.errors),
            absolute=True,
            ineq=None if self.ineq is None else _formula(self.ineq),
            eq=None if self.eq is None else _formula(self.eq),
            x0=np.zeros(self.errors[0].shape[1]),
            best=self.best,
            source=f"{self.description}; optimum by linear programming (HiGHS)",
        )

    def solve(self) -> tuple[np.ndarray, float]:
        """Return the minimiser and the optimum.

        The tolerances of HiGHS are absolute. So the unknown is a correction to the least squares
        fit, in an orthonormal basis, and in units of ``best``, of which only the size matters here.
        """
        matrix, target = self.errors
        # A stop band alone hardly determines the taps, so the inequalities join in.
        extra, wanted = self.ineq or (matrix[:0], target[:0])
        basis, triangle = np.linalg.qr(np.vstack([matrix, extra]))
        fit, unit = basis.T @ np.concatenate([target, wanted]), self.best
        basis = basis[: len(matrix)]
        residual = (target - basis @ fit) / unit

        def restated(affine: Affine | None) -> Affine:
            rows, offset = affine or (matrix[:0], target[:0])
            rows = np.linalg.solve(triangle.T, rows.T).T
            return np.pad(rows, ((0, 0), (0, 1))), (offset - rows @ fit) / unit

        (ineq, floor), (eq, level) = restated(self.ineq), restated(self.eq)
        ones = np.ones((len(matrix), 1))
        result = linprog(
            np.append(np.zeros(fit.size), 1),
            A_ub=np.block([[basis, -ones], [-basis, -ones], [-ineq]]),
            b_ub=np.concatenate([residual, -residual, -floor]),
            A_eq=eq,
            b_eq=level,
            bounds=(None, None),
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not result.success:
            raise RuntimeError(f"{self.name}: {result.message}")
        return np.linalg.solve(triangle, fit + unit * result.x[:-1]), float(unit * result.fun)
