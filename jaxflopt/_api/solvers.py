"""The solvers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxflopt._core import executor
from jaxflopt._core import least_pth as _least_pth
from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._problem.inputs import as_arrays, check_p
from jaxflopt._runs.archive import Path
from jaxflopt._runs.checkpoint import transformed_error
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.staged import Staged
from jaxflopt._solve import driver
from jaxflopt._solve.call import Call, read_call
from jaxflopt._solve.layout import ravel
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Solution


def minimax(
    errors: UserFunction,
    x0: PyTree,
    args: PyTree = (),
    *,
    absolute: bool = False,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    progress: bool = False,
    checkpoint: Path | None = None,
    jit: bool | None = None,
) -> Solution:
    """Minimise the largest of ``errors(x, *args)``.

    Works under ``jit``, ``vmap``, ``grad`` and ``jvp``. A second call with the same functions and
    the same shapes reuses what was traced and compiled.

    Args:
        errors: A JAX function that returns an array, a list of scalars or a pytree of arrays.
        x0: The start: a pytree of real arrays or numbers. An earlier ``Solution`` is a warm start.
        args: Further arguments for ``errors``, ``ineq`` and ``eq``.
        absolute: Minimise the largest magnitude. Complex errors need this.
        bounds: ``(lower, upper)``, each a scalar, None, or shaped like ``x0``; a list of
            ``(low, high)`` pairs; or a ``scipy.optimize.Bounds``.
        ineq: A function that must be >= 0.
        eq: A function that must be 0.
        method: None for the default; ``Flopt2()``, ``LimitedMemory()`` or an Optax optimiser.
        tol: The relative accuracy of the value to aim at; by default 4e-11, or 2e-6 in float32.
        max_evals: The budget of evaluations; by default it grows with the size of the problem.
        progress: Show live progress on stderr.
        checkpoint: A file to save to as the run goes, and to go on from if it is there. It
            cannot be used under ``jit``, ``vmap`` or ``grad``.
        jit: True compiles the whole solve into one loop. False lets Python step it, and compiles
            only the functions. None steps until compiling would have paid for itself.

    Returns:
        A ``Solution``. Numerical trouble shows in its ``status``, and is never raised.

    >>> solution = minimax(lambda x: [(x - 2) ** 2, (x + 1) ** 2], 0.0)
    >>> print(f"{solution.x:.6f} {solution.value:.6f} {solution.success}")
    0.500000 2.250000 True
    """
    call = read_call(
        "minimax",
        errors,
        x0,
        args,
        absolute=absolute,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        method=method,
        tol=tol,
        max_evals=max_evals,
        progress=progress,
        jit=jit,
    )
    return _solution(call, checkpoint)


def least_pth(
    errors: UserFunction,
    x0: PyTree,
    args: PyTree = (),
    *,
    p: ArrayLike,
    absolute: bool = False,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    progress: bool = False,
    checkpoint: Path | None = None,
    jit: bool | None = None,
) -> Solution:
    """Minimise ``least_pth_objective(errors(x, *args), p)``, for one finite ``p >= 1``.

    With ``absolute=True`` that is the p-norm of the errors. The other arguments are ``minimax``'s.

    >>> solution = least_pth(lambda x: [x - 1, x - 2, x - 6], 0.0, p=2, absolute=True)
    >>> print(f"{solution.x:.6f}")
    3.000000
    """
    call = read_call(
        "least_pth",
        errors,
        x0,
        args,
        p=p,
        absolute=absolute,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        method=method,
        tol=tol,
        max_evals=max_evals,
        progress=progress,
        jit=jit,
    )
    return _solution(call, checkpoint)


def minimize(
    fun: UserFunction,
    x0: PyTree,
    args: PyTree = (),
    *,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    progress: bool = False,
    checkpoint: Path | None = None,
    jit: bool | None = None,
) -> Solution:
    """Minimise a smooth scalar ``fun(x, *args)``.

    The other arguments are ``minimax``'s, and ``method`` may also be ``FiaccoMcCormick()``.

    >>> solution = minimize(lambda x: x @ x, [3.0, 0.0], eq=lambda x: x[0] + x[1] - 1)
    >>> print(solution.x.round(6))
    [0.5 0.5]
    """
    call = read_call(
        "minimize",
        fun,
        x0,
        args,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        method=method,
        tol=tol,
        max_evals=max_evals,
        progress=progress,
        jit=jit,
    )
    return _solution(call, checkpoint)


def _solution(call: Call, checkpoint: Path | None) -> Solution:
    setup = Setup.of(call, None if checkpoint is None else session_for(checkpoint))
    if (checkpoint is not None or call.progress) and not setup.is_transformed:
        return Staged(call, setup, checkpoint).advance().solution
    if checkpoint is not None:
        raise transformed_error("checkpoint")
    return driver.solve(call, setup)


def least_pth_objective(e: PyTree, p: ArrayLike) -> Array:
    """The least pth objective U of some errors, which tends to their maximum M as p grows.

    If M > 0, U = (sum of e^p over the positive errors)^(1/p). If M < 0, U = -(sum (-e)^-p)^(-1/p).
    It is safe up to p = 1e6 and beyond, and its gradient is finite, so it can be an Optax loss.

    >>> print(f"{least_pth_objective([3.0, 4.0, -9.0], 2):.6f}")
    5.000000
    """
    check_p(p)
    leaves = jax.tree.leaves(as_arrays(e))
    with executor.compiled():
        dtype = jnp.result_type(*leaves, float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("e must be real; take the moduli of complex errors")
    errors = ravel(leaves, dtype)
    if not errors.size:
        raise ValueError("e is empty")
    with executor.compiled():
        return _least_pth.objective(errors, p)
