"""Other solvers behind one interface, each set up as a careful user would.

Each factory compiles what it needs and returns ``solve(x0) -> Outcome``. Minimax problems are given
in epigraph form: minimise t over (x, t), subject to t - e_i(x) >= 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.baseline import cycles as baseline
from jaxflopt.problems import Problem


class Outcome(NamedTuple):
    """A peer's answer, its own verdict, and how often it asked for values and derivatives."""

    x: np.ndarray
    success: bool
    evaluations: int
    jacobians: int


Solve = Callable[[np.ndarray], Outcome]


class _Programme:
    """A problem as a smooth programme in z, which is x, or (x, t) for minimax."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.variables = problem.x0.size
        self.epigraph = problem.kind == "minimax"
        self.size = self.variables + self.epigraph
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if problem.bounds is not None:
            self.lower[: self.variables], self.upper[: self.variables] = problem.bounds
        z = np.zeros(self.size)
        self.inequalities: int = jax.eval_shape(self.ineq, z).size
        self.equalities: int = jax.eval_shape(self.eq, z).size

    def errors(self, x: jax.Array) -> jax.Array:
        errors = self.problem.function(x)
        return jnp.concatenate([errors, -errors]) if self.problem.absolute else errors

    def start(self, x0: jax.Array) -> jax.Array:
        x0 = jnp.clip(x0, self.lower[: self.variables], self.upper[: self.variables])
        return jnp.append(x0, jnp.max(self.errors(x0))) if self.epigraph else x0

    def objective(self, z: jax.Array) -> jax.Array:
        return z[-1] if self.epigraph else self.problem.function(z)

    def ineq(self, z: jax.Array) -> jax.Array:
        x = z[: self.variables]
        slack = z[-1] - self.errors(x) if self.epigraph else jnp.zeros(0)
        return slack if self.problem.ineq is None else jnp.append(slack, self.problem.ineq(x))

    def eq(self, z: jax.Array) -> jax.Array:
        return jnp.zeros(0) if self.problem.eq is None else self.problem.eq(z[: self.variables])

    def stacked(self, z: jax.Array) -> jax.Array:
        """Return the objective, inequalities and equalities together, to pay for one dispatch."""
        return jnp.concatenate([self.objective(z)[None], self.ineq(z), self.eq(z)])

    def jacobian(self, z: jax.Array) -> jax.Array:
        tall = 1 + self.inequalities + self.equalities >= self.size
        return (jax.jacfwd if tall else jax.jacrev)(self.stacked)(z)

    def rows(self) -> tuple[slice, slice]:
        """Return where the inequalities and the equalities are in ``stacked``."""
        return slice(1, 1 + self.inequalities), slice(1 + self.inequalities, None)


class _Remembered:
    """A compiled function that is called once for each point, whoever asks for its rows."""

    def __init__(self, function: Callable[[jax.Array], jax.Array], size: int) -> None:
        self.function = _compiled(function, np.zeros(size))
        self.reset()

    def reset(self) -> None:
        self.calls, self.point, self.result = 0, b"", np.zeros(0)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        point = z.tobytes()
        if point != self.point:
            self.point, self.result = point, np.asarray(self.function(z))
            self.calls += 1
        return self.result


def _compiled(function: Callable[[jax.Array], Any], example: np.ndarray) -> Callable[..., Any]:
    jitted = jax.jit(function)
    jax.block_until_ready(jitted(example))
    return jitted


def scipy_slsqp(problem: Problem, tol: float = 1e-12, max_iter: int = 1000) -> Solve:
    """SciPy's SLSQP; ``tol`` is its ``ftol``, which is absolute."""
    programme = _Programme(problem)
    start = _compiled(programme.start, problem.x0)
    values = _Remembered(programme.stacked, programme.size)
    jacobian = _Remembered(programme.jacobian, programme.size)

    def constraint(kind: str, rows: slice) -> dict[str, Any]:
        return {"type": kind, "fun": lambda z: values(z)[rows], "jac": lambda z: jacobian(z)[rows]}

    ineq, eq = programme.rows()
    constraints = [constraint("ineq", ineq)] if programme.inequalities else []
    constraints += [constraint("eq", eq)] if programme.equalities else []
    bounds = scipy.optimize.Bounds(programme.lower, programme.upper) if problem.bounds else None

    def solve(x0: np.ndarray) -> Outcome:
        values.reset()
        jacobian.reset()
        result = scipy.optimize.minimize(
            lambda z: values(z)[0],
            np.asarray(start(x0)),
            # SLSQP needs a gradient that it may write to.
            jac=lambda z: jacobian(z)[0].copy(),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": tol, "maxiter": max_iter},
        )
        x = result.x[: programme.variables]
        return Outcome(x, bool(result.success), values.calls, jacobian.calls)

    return solve


def nlopt_slsqp(
    problem: Problem, tol: float = 1e-12, max_evals: int = 3000, feasibility: float = 1e-10
) -> Solve:
    """NLopt's SLSQP; ``tol`` bounds the relative change of the value and of the point.

    NLopt returns the best point that meets the constraints to ``feasibility``. When it raises, as
    it does at the limit of rounding, the outcome is the last point that it tried, without success.
    """
    import nlopt

    programme = _Programme(problem)
    start = _compiled(programme.start, problem.x0)
    # NLopt's inequalities are <= 0; negating inside the compiled code saves a copy.
    signs = np.where(np.arange(1 + programme.inequalities + programme.equalities) == 0, 1.0, -1.0)
    values = _Remembered(lambda z: programme.stacked(z) * signs, programme.size)
    jacobian = _Remembered(lambda z: programme.jacobian(z) * signs[:, None], programme.size)

    def objective(z: np.ndarray, gradient: np.ndarray) -> float:
        if gradient.size:
            gradient[:] = jacobian(z)[0]
        return float(values(z)[0])

    def constraint(rows: slice) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
        def fill(result: np.ndarray, z: np.ndarray, gradient: np.ndarray) -> None:
            if gradient.size:
                gradient[:] = jacobian(z)[rows]
            result[:] = values(z)[rows]

        return fill

    optimiser = nlopt.opt(nlopt.LD_SLSQP, programme.size)
    optimiser.set_min_objective(objective)
    ineq, eq = map(constraint, programme.rows())
    if programme.inequalities:
        optimiser.add_inequality_mconstraint(ineq, np.full(programme.inequalities, feasibility))
    if programme.equalities:
        optimiser.add_equality_mconstraint(eq, np.full(programme.equalities, feasibility))
    optimiser.set_lower_bounds(programme.lower)
    optimiser.set_upper_bounds(programme.upper)
    optimiser.set_ftol_rel(tol)
    optimiser.set_xtol_rel(tol)
    optimiser.set_maxeval(max_evals)

    def solve(x0: np.ndarray) -> Outcome:
        values.reset()
        jacobian.reset()
        z = np.asarray(start(x0))
        try:
            z = optimiser.optimize(z)
            success = optimiser.last_optimize_result() != nlopt.MAXEVAL_REACHED
        except (nlopt.RoundoffLimited, nlopt.runtime_error):
            z, success = np.frombuffer(values.point or z.tobytes()), False
        return Outcome(z[: programme.variables], success, values.calls, jacobian.calls)

    return solve


def numpy_baseline(problem: Problem) -> Solve:
    """The report's method in NumPy, for unconstrained minimax, on a compiled exact Jacobian."""
    both = _compiled(lambda x: (problem.function(x), jax.jacfwd(problem.function)(x)), problem.x0)

    def errors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = both(x)
        return np.asarray(values), np.asarray(jacobian)

    def solve(x0: np.ndarray) -> Outcome:
        result = baseline.minimax(errors, x0, absolute=problem.absolute)
        return Outcome(result.x, True, result.evaluations, result.evaluations)

    return solve


def _jitted_solve(run: Callable[[jax.Array], Any], problem: Problem) -> Solve:
    compiled = _compiled(run, problem.x0)

    def solve(x0: np.ndarray) -> Outcome:
        x, success, evaluations, jacobians = map(np.asarray, compiled(x0))
        return Outcome(x, bool(success), int(evaluations), int(jacobians))

    return solve


def optimistix_bfgs(problem: Problem, tol: float = 1e-12, max_evals: int = 5000) -> Solve:
    """Optimistix's BFGS on the objective itself, which for minimax is the nonsmooth maximum.

    Raises ``ValueError`` for a problem with bounds or constraints, which it cannot take.
    """
    if problem.bounds or problem.ineq or problem.eq:
        raise ValueError(f"Optimistix's BFGS cannot take the constraints of {problem.name}")
    import optimistix

    programme = _Programme(problem)

    def run(x0: jax.Array) -> tuple[Any, ...]:
        solution: optimistix.Solution = optimistix.minimise(
            lambda x, _: jnp.max(programme.errors(x)),
            optimistix.BFGS(rtol=tol, atol=tol),
            x0,
            max_steps=max_evals,
            throw=False,
        )
        success = solution.result == optimistix.RESULTS.successful
        steps, accepted = solution.stats["num_steps"], solution.state.num_accepted_steps
        return solution.value, success, steps, accepted

    return _jitted_solve(run, problem)
