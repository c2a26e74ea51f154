"""``design``: check the call, run the exchange, and test its assumption about corners."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxflopt._api.solvers import Function
from jaxflopt._design import working_set
from jaxflopt._design.corners import Box
from jaxflopt._design.exchange import Candidate, Exchange, Outcome
from jaxflopt._design.result import Curves, DesignResult, SpecResult
from jaxflopt._design.spec import Spec, read_specs, refuse_traced
from jaxflopt._design.survey import Survey, Surveyor
from jaxflopt._problem.inputs import check_count
from jaxflopt._problem.status import Status
from jaxflopt._solve.call import read_call
from jaxflopt._solve.layout import unravel

_TIED = 1e3  # a peak within this many slacks of the worst is drawn as active
_CORNERS_FAIL = (
    " But a sample inside the tolerance box is worse than every corner, so the true margins are "
    "smaller than the corners'; see interior_margin."
)


def design(
    specs: Spec | Sequence[Spec],
    x0: Any,
    args: Any = (),
    *,
    tolerances: Any = None,
    bounds: Any = None,
    ineq: Function | None = None,
    eq: Function | None = None,
    method: Any = None,
    tol: ArrayLike | None = None,
    max_evals: int | None = None,
    progress: bool = False,
    seed: int = 0,
    jit: bool | None = None,
) -> DesignResult:
    """Minimise the worst weighted violation of ``specs`` over their continuous bands.

    It does not stop when they are met, but goes on to the largest margin. It cannot run under
    ``jit``, ``vmap`` or ``grad``; a second call with the same functions reuses the compiled code.

    Args:
        specs: A ``Spec``, or a sequence of them.
        x0: The start: a pytree of real arrays or numbers, or an earlier result.
        args: Further arguments for the responses, ``ineq`` and ``eq``.
        tolerances: Relative, a scalar or shaped like ``x0``, with at most 16 that are not 0. The
            worst case is then also taken over the corners ``x * (1 ± tolerances)``.
        bounds: As for ``minimax``. Like ``ineq`` and ``eq``, they hold the nominal x only.
        ineq: A function that must be >= 0.
        eq: A function that must be 0.
        method: As for ``minimax``.
        tol: The relative accuracy of the value to aim at.
        max_evals: The budget of evaluations of the working set, for all solves together.
        progress: Print a line on stderr for each round.
        seed: For the samples inside the tolerance box.
        jit: As for ``minimax``.

    Returns:
        A ``DesignResult``. Numerical trouble shows in its ``status``, and is never raised.

    >>> spec = Spec(lambda x, w: x[0] + x[1] * w - w**2, (0, 1), upper=0.2, lower=-0.2)
    >>> result = design(spec, [0.0, 0.0])
    >>> print(result.x.round(6), f"{result.value:.6f}", result.met)
    [-0.125  1.   ] -0.075000 True
    """
    specs = read_specs(specs)
    check_count("seed", seed, 0)
    x0 = x0.x if isinstance(x0, DesignResult) else x0
    options: dict[str, Any] = dict(
        bounds=bounds, ineq=ineq, eq=eq, method=method, tol=tol, max_evals=max_evals, jit=jit
    )
    inputs = read_call("minimax", specs[0].response, x0, args, **options).inputs
    refuse_traced((inputs, tolerances))
    options["max_evals"] = inputs.max_evals
    x0 = _within(inputs.bounds, inputs.x0)
    samples = sum(1 if spec.band[0] == spec.band[1] else spec.samples for spec in specs)
    box = Box(tolerances, x0, samples)
    kept = working_set.num_peaks(len(box.widths), box.count > 1)
    surveyors = [Surveyor(spec, x0, args, box.count > 1, kept, jit) for spec in specs]
    exchange = Exchange(surveyors, box, args, options, progress)
    return _result(exchange, exchange.run(x0), seed)


def _within(bounds: Any, x0: Any) -> Any:
    """``x0`` inside its bounds, in the types that a solve returns."""
    x0 = jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), x0)
    if bounds is None:
        return x0
    flat = np.clip(np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x0)]), *bounds)
    return unravel(x0, flat, restore_dtypes=True)


def _result(exchange: Exchange, outcome: Outcome, seed: int) -> DesignResult:
    best, box = outcome.best, exchange.box
    slacks = exchange.slack(best) if np.isfinite(best.value) else [0.0] * len(best.surveys)
    specs = tuple(
        _spec_result(surveyor, survey, best, box, slack, seed)
        for surveyor, survey, slack in zip(exchange.surveyors, best.surveys, slacks, strict=True)
    )
    corners_hold = all(
        spec.interior_margin is not None and spec.interior_margin >= spec.margin - slack
        for spec, slack in zip(specs, slacks, strict=True)
    )
    doubted = box.count > 1 and best.finite and not corners_hold
    return DesignResult(
        x=jax.tree.map(jnp.asarray, best.x),
        value=best.value,
        met=best.feasible and all(spec.met for spec in specs),
        success=outcome.status == Status.CONVERGED,
        status=outcome.status,
        message=outcome.message + (_CORNERS_FAIL if doubted else ""),
        violation=best.violation,
        num_evals=sum(row.evaluations for row in outcome.history),
        history=outcome.history,
        specs=specs,
        corners_hold=corners_hold if box.count > 1 else None,
    )


def _spec_result(
    surveyor: Surveyor, survey: Survey, best: Candidate, box: Box, slack: float, seed: int
) -> SpecResult:
    worst = survey.peaks[0]
    signs = np.sign(box.shifts(survey.peaks["corner"][:1])[0]).astype(int)
    interior = None
    if box.count > 1:
        shifts = box.interior(worst["corner"], seed)
        interior = -surveyor.survey(best.x, np.arange(len(shifts)), shifts.__getitem__).value
    active = survey.peaks[survey.peaks["error"] >= best.value - _TIED * slack]
    curves = Curves(
        w=surveyor.grid,
        nominal=surveyor.scan(best.x, np.zeros((1, len(signs))))[0][0],
        least=survey.least,
        greatest=survey.greatest,
        upper=surveyor.upper,
        lower=surveyor.lower,
        active_w=active["w"],
        active_response=active["response"],
        log=surveyor.spec.log,
    )
    return SpecResult(
        name=str(surveyor.spec.name),
        band=surveyor.spec.band,
        margin=0.0 - survey.value,
        met=survey.value <= slack and (interior is None or interior >= -slack),
        w=float(worst["w"]),
        side="upper" if worst["side"] > 0 else "lower",
        response=float(worst["response"]),
        corner=unravel(best.x, signs) if box.count > 1 else None,
        interior_margin=interior,
        _corner_text="".join("0+-"[sign] for sign in signs),
        _curves=curves,
    )
