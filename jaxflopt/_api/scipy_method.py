"""The default solver as a ``method`` for ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxflopt._api.scipy_problem import posed, read_bounds
from jaxflopt._core.types import PyTree
from jaxflopt._problem.inputs import check_count
from jaxflopt._runs.staged import Staged
from jaxflopt._simulated.policy import Policy
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.simulated import SimulatedDriver

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TOL = 4e-11  # as with exact derivatives, since SciPy's users look at x and seldom at the calls
_TOLS = (1e-15, 0.1)  # SciPy takes any number
_FOR_SLSQP = {"eps", "iprint", "finite_diff_rel_step"}  # which have no use here, and do no harm
_MESSAGES = {
    "maxiter": "Not finished: maxiter ran out. Raise it, or solve again from this result.",
    "callback": "`callback` raised `StopIteration`.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """For ``scipy.optimize.minimize(fun, x0, method=scipy_method, ...)``.

    The functions get NumPy arrays, and each is treated as ``external`` treats it. The work is in
    float64 whatever JAX's setting. Hessians are not used. Further options are ``ftol``, which is
    another name for ``tol``; ``maxfev``, for calls of all the functions; and ``noise``, ``workers``
    and ``failures``, as for ``external``.

    >>> from scipy.optimize import minimize
    >>> line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
    >>> result = minimize(lambda x: x @ x, [3.0, 0.0], method=scipy_method, constraints=line)
    >>> print(result.x.round(6), result.success)
    [0.5 0.5] True
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    tol, budget = options.pop("ftol", tol), options.pop("maxfev", None)
    settings: dict[str, Any] = {
        name: options.pop(name) for name in ("noise", "workers", "failures") if name in options
    }
    if unknown := sorted(options.keys() - _FOR_SLSQP):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter is not None:
        check_count("maxiter", maxiter := int(maxiter), 0)
    x0 = np.atleast_1d(np.asarray(x0, float))
    with jax.enable_x64(True), posed(fun, jac, args, constraints, len(x0), settings) as problem:
        call = read_call(
            "minimize",
            problem.objective,
            x0,
            bounds=read_bounds(bounds, len(x0)),
            ineq=problem.ineq,
            eq=problem.eq,
            tol=_TOL if tol is None else float(np.clip(tol, *_TOLS)),
            max_evals=budget,
        )
        run = Staged(call, Setup.of(call)._replace(policy=Policy.DIFFERENCES_FIRST))
        iterations, stop, last = _advance(run, maxiter, _with_result(callback, OptimizeResult))
        solution, driver = run.solution, run._attempt.driver
        assert isinstance(driver, SimulatedDriver)
        x, value, violation = (
            driver.at(last) if stop else (solution.x, solution.value, solution.violation)
        )
        slopes = driver.gradient(np.asarray(x))
        result = OptimizeResult(
            x=np.array(x),
            fun=float(value),
            jac=slopes,
            success=bool(solution.success) and not stop,
            status=99 if stop == "callback" else int(solution.status),  # as SciPy has it
            message=_MESSAGES[stop] if stop else solution.message,
            nit=iterations,
            nfev=problem.objective.calls,
            njev=problem.gradient.calls if callable(jac) else driver.jacobians,
            maxcv=float(violation),
            multipliers=np.concatenate([solution.eq_multipliers, solution.ineq_multipliers]),
        )
    if disp:
        print(f"{result.message}\nValue {result.fun:.10g}, after {result.nfev} calls.")
    return result


def _advance(run: Staged, maxiter: int | None, callback: Any) -> tuple[int, str | None, Any]:
    """The iterations, what cut them short, and the last iterate, at which SciPy then stops."""
    iterations, x = 0, np.array(run.snapshot.x)
    while not run.done:
        now = run.advance(1).snapshot
        if now.iterations > iterations:
            if iterations == maxiter:
                return iterations, "maxiter", x
            iterations, x = iterations + 1, np.array(now.x)
            try:
                callback(x.copy(), now.objective)
            except StopIteration:
                return iterations, "callback", x
        if iterations == maxiter and now.stage == "LINE_SEARCH":
            return iterations, "maxiter", x
    return iterations, None, x


def _with_result(callback: Any, result: type) -> Callable[[np.ndarray, float], Any]:
    """SciPy tells the two forms of a callback by the name of its parameter."""
    if callback is None:
        return lambda x, value: None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in, such as a list's append
        names = set()
    if names == {"intermediate_result"}:
        return lambda x, value: callback(intermediate_result=result(x=x, fun=value))
    return lambda x, value: callback(x)
