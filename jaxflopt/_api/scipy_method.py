"""The default solver as a ``method`` for ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import Numeric, PyTree, UserFunction
from jaxflopt._external.session import Session
from jaxflopt._external.wrapper import External, external
from jaxflopt._problem.inputs import check_count
from jaxflopt._runs.staged import Staged
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TOL = 4e-11  # as with exact derivatives, since SciPy's users look at x and seldom at the calls
_TOLS = (1e-15, 0.1)  # SciPy takes any number
_FOR_SLSQP = {"eps", "iprint", "finite_diff_rel_step"}  # which have no use here, and do no harm
_MESSAGES = {
    "maxiter": "The limit of iterations was reached; raise maxiter, or solve again from this x.",
    "callback": "The callback raised StopIteration.",
}


class _Constraint(NamedTuple):
    function: Callable[[Any], Any]
    lower: Numeric
    upper: Numeric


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
    gradient = _Bound(jac, args) if callable(jac) else None
    objective = external(_Bound(fun, args, scalar=True), jacobian=gradient, **settings)
    limits = list(_constraints(constraints, len(x0), settings))
    with jax.enable_x64(True):
        call = read_call(
            "minimize",
            objective,
            x0,
            bounds=_bounds(bounds, len(x0)),
            ineq=lambda x: _rows(limits, x, equal=False),
            eq=lambda x: _rows(limits, x, equal=True),
            tol=_TOL if tol is None else float(np.clip(tol, *_TOLS)),
            max_evals=budget,
        )
        session = Session()
        session.prefers_differences = True  # SciPy's functions are cheap
        run = Staged(call, Setup.of(call, session))
        iterations, stop = _advance(run, maxiter, _with_result(callback, OptimizeResult))
        solution, driver = run.solution, run._attempt.driver
        slopes = driver.gradient(np.asarray(solution.x))  # type: ignore[union-attr]
    result = OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        jac=slopes,
        success=bool(solution.success),
        status=99 if stop == "callback" else int(solution.status),  # as SciPy has it
        message=_MESSAGES[stop] if stop else solution.message,
        nit=iterations,
        nfev=objective.calls,
        njev=gradient.calls if gradient else driver.jacobians,  # type: ignore[union-attr]
        maxcv=float(solution.violation),
        multipliers=np.concatenate([solution.eq_multipliers, solution.ineq_multipliers]),
    )
    if disp:
        print(f"{result.message}\nValue {result.fun:.10g}, after {result.nfev} calls.")
    return result


class _Bound:
    """A function with its arguments. Unlike a closure, it can be sent to another process."""

    def __init__(self, function: Callable[..., Any], args: PyTree, scalar: bool = False) -> None:
        self.function, self.scalar, self.calls = function, scalar, 0
        self.args = tuple(args) if isinstance(args, tuple | list) else (args,)
        self.__name__ = getattr(function, "__name__", "fun")

    def __call__(self, x: np.ndarray) -> Any:
        self.calls += 1
        result = self.function(x, *self.args)
        if self.scalar and np.size(result) != 1:
            raise ValueError(f"fun must return a scalar value, not one of shape {np.shape(result)}")
        if hasattr(result, "toarray") or result is None:
            return result
        return np.reshape(result, ()) if self.scalar else np.atleast_1d(result)


def _advance(run: Staged, maxiter: int | None, callback: Any) -> tuple[int, str | None]:
    """The iterations, and what cut them short."""
    iterations = 0
    while not run.done:
        now = run.advance(1).snapshot
        if now.iterations > iterations:
            iterations += 1
            try:
                callback(np.array(now.x), now.objective)
            except StopIteration:
                return iterations, None if run.done else "callback"
        if maxiter is not None and iterations >= maxiter and now.stage == "LINE_SEARCH":
            return iterations, "maxiter"
    return iterations, None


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


def _bounds(bounds: Any, size: int) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    if not len(bounds):
        return None
    ends = [
        [
            default if end is None else np.asarray(end).item()
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        for pair in bounds
    ]
    if len(ends) not in (1, size):
        raise ValueError(f"bounds has {len(ends)} pairs, but x0 has {size} variables")
    return tuple(np.broadcast_to(side, size) for side in np.array(ends, float).T)


def _constraints(given: Any, size: int, settings: dict[str, Any]) -> Iterator[_Constraint]:
    def wrapped(function: UserFunction, jac: Any, args: PyTree = ()) -> External:
        jacobian = _Bound(jac, args) if callable(jac) else None
        return external(_Bound(function, args), jacobian=jacobian, **settings)

    single = isinstance(given, dict) or hasattr(given, "lb")
    for place, item in enumerate([given] if single else () if given is None else given):
        if hasattr(item, "A"):
            matrix = np.atleast_2d(item.A.toarray() if hasattr(item.A, "toarray") else item.A)
            if matrix.shape[1] != size:
                raise ValueError(
                    f"A of constraint {place} must have a column for each of {size} variables"
                )
            yield _Constraint(partial(jnp.matmul, np.asarray(matrix, float)), item.lb, item.ub)
        elif hasattr(item, "lb"):
            yield _Constraint(wrapped(item.fun, item.jac), item.lb, item.ub)
        elif not isinstance(item, dict):
            raise TypeError(
                f"constraint {place} must be a dict, a LinearConstraint or a NonlinearConstraint, "
                f"not {type(item).__name__}"
            )
        elif (kind := str(item.get("type")).lower()) not in ("eq", "ineq") or "fun" not in item:
            raise ValueError(f"constraint {place} needs a 'fun', and a 'type' of 'eq' or 'ineq'")
        else:
            function = wrapped(item["fun"], item.get("jac"), item.get("args", ()))
            yield _Constraint(function, 0.0, 0.0 if kind == "eq" else np.inf)


def _rows(constraints: list[_Constraint], x: PyTree, equal: bool) -> Any:
    """The equalities, or else the inequalities."""
    rows = [jnp.zeros(0)]
    for function, lower, upper in constraints:
        if np.any(np.greater(lower, upper)):
            raise ValueError(f"a constraint's limits leave no room: lb is {lower}, ub is {upper}")
        if not np.any(np.equal(lower, upper) == equal):
            continue
        values = jnp.ravel(function(x))
        lower, upper = (np.broadcast_to(np.ravel(end), values.shape) for end in (lower, upper))
        kind = (lower == upper) == equal
        rows.append((values - lower)[kind & np.isfinite(lower)])
        rows.append((upper - values)[kind & np.isfinite(upper) & (not equal)])
    return jnp.concatenate(rows)
