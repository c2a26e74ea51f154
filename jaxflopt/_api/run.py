"""A solve that the caller advances."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxflopt._api.solvers import least_pth, minimax, minimize
from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._runs.checkpoint import transformed_error
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.staged import Staged
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Solution


class Run(Staged):
    """``solver(fn, x0, args, **keywords)``, started but not yet run.

    Between calls of ``advance`` the caller may look at the run, save it, or give it up, which
    serves for callbacks and time limits. The result does not depend on how the run is cut into
    stages, and neither new budgets nor new runs of the same function compile it again.

    Args:
        solver: ``minimax``, ``least_pth`` or ``minimize``.
        fn: Its first argument. The others, ``checkpoint`` and ``jit`` too, are the solver's.

    >>> run = Run(minimax, lambda x: [(x - 2) ** 2, (x + 1) ** 2], 0.0)
    >>> while not run.done:
    ...     best = run.advance(5).snapshot.maximum
    >>> print(f"{run.solution.value:.6f}")
    2.250000
    """

    def __init__(
        self,
        solver: Callable[..., Solution],
        fn: UserFunction,
        x0: PyTree,
        args: PyTree = (),
        **keywords: Any,
    ) -> None:
        if solver not in (minimax, least_pth, minimize):
            raise TypeError(
                "solver must be one of the functions minimax, least_pth and minimize, "
                f"not {getattr(solver, '__name__', solver)!r}"
            )
        try:
            inspect.signature(solver).bind(fn, x0, args, **keywords)
        except TypeError as error:
            raise TypeError(f"Run of {solver.__name__}: {error}") from None
        checkpoint = keywords.pop("checkpoint", None)
        call = read_call(solver.__name__, fn, x0, args, **keywords)
        setup = Setup.of(call, session_for(checkpoint))
        if setup.is_transformed:
            raise transformed_error("Run")
        super().__init__(call, setup, checkpoint)

    def __repr__(self) -> str:
        now = self.snapshot
        return (
            f"Run({self._call.solver}, {'done' if self.done else 'not done'}, "
            f"{now.evals} evaluations, best value {now.maximum:.10g})"
        )
