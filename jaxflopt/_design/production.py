"""The public calls for a design that is to be built: its yield, and the tolerances of its parts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxflopt._api.solvers import Function
from jaxflopt._design import centring, labels, sampling, summary
from jaxflopt._design.allowed import Allowed, read_allowed
from jaxflopt._design.box import flat
from jaxflopt._design.branch import hull
from jaxflopt._design.exchange import Exchange, Outcome
from jaxflopt._design.job import Job, Options
from jaxflopt._design.judge import Aim
from jaxflopt._design.plan import Plan
from jaxflopt._design.result import ToleranceResult, YieldResult
from jaxflopt._design.spec import Spec
from jaxflopt._design.subproblem import reciprocal_cost
from jaxflopt._external.session import Spent
from jaxflopt._problem.inputs import check_count
from jaxflopt._problem.status import Status


def estimate_yield(
    specs: Spec | Sequence[Spec],
    x: Any,
    args: Any = (),
    *,
    tolerances: Any = None,
    abs_tolerances: Any = None,
    distribution: str = "uniform",
    samples: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> YieldResult:
    """The share of builds of ``x`` that meet every specification, on its grid.

    Args:
        specs: As for ``design``, as are ``args`` and the tolerances.
        x: The nominal design, or an earlier result.
        distribution: Of each part, on its own: ``"uniform"`` over its tolerance, or ``"normal"``
            with that as three standard deviations.
        samples: How many builds; by default 200,000, or 200 with a simulator.
        seed: The same seed gives the same builds.
        progress: Show live progress on stderr.

    >>> spec = Spec(lambda x, w: x * w, (0, 1), upper=1.05)
    >>> print(f"{estimate_yield(spec, 1.0, tolerances=0.1).value:.2f}")
    0.75
    """
    options = Options(
        tolerances=tolerances, abs_tolerances=abs_tolerances, seed=seed, progress=progress
    )
    job = Job(specs, x, args, options)
    samples = sampling.read_samples(job, samples, distribution)
    with job.running():
        return sampling.estimate(
            job, job.x0, samples, distribution, None, "x was sampled as it stands."
        )


def maximize_yield(
    specs: Spec | Sequence[Spec],
    x0: Any,
    args: Any = (),
    *,
    tolerances: Any = None,
    abs_tolerances: Any = None,
    distribution: str = "uniform",
    samples: int | None = None,
    seed: int = 0,
    bounds: Any = None,
    ineq: Function | None = None,
    eq: Function | None = None,
    progress: bool = False,
    jit: bool | None = None,
) -> YieldResult:
    """The centre with the highest yield, from a start whose own may be 0.

    The yield of the result comes from ``samples`` builds that the search never saw. The arguments
    are those of ``estimate_yield`` and ``design``.

    >>> spec = Spec(lambda x, w: x * w, (1, 1), lower=0.9, upper=1.1)
    >>> print(f"{maximize_yield(spec, 3.0, abs_tolerances=0.3, distribution='normal').x:.2f}")
    1.00
    """
    options = Options(
        tolerances=tolerances,
        abs_tolerances=abs_tolerances,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        progress=progress,
        seed=seed,
        jit=jit,
    )
    job = Job(specs, x0, args, options)
    samples = sampling.read_samples(job, samples, distribution)
    with job.running():
        x, solution = centring.centre(job, distribution)
        message = _CENTRED if solution.success else f"The search fell short. {solution.message}"
        result = sampling.estimate(job, x, samples, distribution, bool(solution.success), message)
    return result if result.value else dataclasses.replace(result, success=False, message=_NO_YIELD)


def assign_tolerances(
    specs: Spec | Sequence[Spec],
    x0: Any,
    args: Any = (),
    *,
    cost: Function | None = None,
    choices: Any = None,
    values: Any = None,
    abs_tolerances: Any = None,
    bounds: Any = None,
    ineq: Function | None = None,
    eq: Function | None = None,
    max_evals: int | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    seed: int = 0,
    jit: bool | None = None,
) -> ToleranceResult:
    """The centre and the loosest relative tolerances at which every corner meets every spec.

    Args:
        specs: As for ``design``, as are all the arguments but two.
        x0: The start.
        cost: ``cost(x, tolerances)``, with both shaped like ``x0``. By default it is the sum of
            1 / tolerance.
        choices: The tolerances on sale: one list, or a pytree shaped like ``x0`` of lists, with
            None where any will do.

    >>> spec = Spec(lambda x, w: x * w, (1, 1), lower=9, upper=11)
    >>> result = assign_tolerances(spec, 9.5)
    >>> print(f"{result.x:.4f} {result.tolerances:.4f}")
    10.0000 0.1000
    """
    if cost is not None and not callable(cost):
        raise TypeError(f"cost must be a function cost(x, tolerances), not {type(cost).__name__}")
    if max_nodes is not None:
        check_count("max_nodes", max_nodes, 1)
    options = Options(
        abs_tolerances=abs_tolerances,
        cost=cost or reciprocal_cost,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        max_evals=max_evals,
        progress=progress,
        seed=seed,
        jit=jit,
    )
    job = Job(specs, x0, args, options)
    allowed = _allowed(job, values, choices)
    with job.running():
        plan, tightest = Plan(job), _tightest(job, allowed)
        if (
            plan.judge.excess(tightest.best)
            or not tightest.best.feasible
            or not tightest.best.finite
        ):
            search = None
            outcome = tightest
            if tightest.status == Status.CONVERGED:
                outcome = Outcome(tightest.best, Status.INFEASIBLE, _NO_TOLERANCES)
        else:
            outcome, search = plan.run(
                [tightest.best.z._replace(tolerances=job.z0.tolerances)], allowed, max_nodes
            )
            outcome = _centred(plan, outcome, allowed) if search else outcome
        result = summary.result(plan.judge, *outcome, search)
    assert isinstance(result, ToleranceResult)
    return result


def _allowed(job: Job, values: Any, choices: Any) -> Allowed:
    names, everywhere = labels.part_names(job.x0), np.full(job.size, np.inf)
    of_x = read_allowed(
        values, job.x0, (job.bounds[0][: job.size], job.bounds[1][: job.size]), "values", names
    )
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(choices)):
        raise TypeError(f"choices must be numbers, such as [0.01, 0.05], not {choices!r}")
    of_tolerances = read_allowed(choices, job.x0, (-everywhere, everywhere), "choices", names)
    for listed in of_tolerances:
        if listed is not None and not (listed[0] > 0 and listed[-1] < 1):
            raise ValueError(
                "choices are relative tolerances (0.02 for 2 %) and must be above 0 and below 1, "
                f"not {listed.tolist()}"
            )
    return of_x + of_tolerances


def _with_fixed(job: Job, z: np.ndarray, fixed: np.ndarray) -> Outcome:
    """The design with the most margin, for some variables as they are."""
    bounds = (np.where(fixed, z, job.bounds[0]), np.where(fixed, z, job.bounds[1]))
    return Exchange(job, Aim(tuple(range(len(job.specs))), ())).run(job.tree(z), bounds)


def _tightest(job: Job, allowed: Allowed) -> Outcome:
    """If the tightest tolerances cannot meet the specifications, none can."""
    z, is_tolerance = flat(job.z0), np.arange(2 * job.size) >= job.size
    return _with_fixed(job, np.where(is_tolerance, hull(allowed, job.bounds)[0], z), is_tolerance)


def _centred(plan: Plan, outcome: Outcome, allowed: Allowed) -> Outcome:
    """Tolerances on sale leave some margin, which is shared out if that costs nothing."""
    job, judge = plan.job, plan.judge
    fixed = np.array([values is not None for values in allowed]) | (
        np.arange(len(allowed)) >= job.size
    )
    if fixed.all() or outcome.status != Status.CONVERGED:
        return outcome
    try:
        centred = _with_fixed(job, flat(outcome.best.z), fixed).best
    except Spent:
        return outcome
    return (
        outcome._replace(best=centred)
        if judge.order(centred) <= judge.order(outcome.best)
        else outcome
    )


_CENTRED = "x is the centre at which the smoothed yield is highest."
_NO_YIELD = (
    "No build meets every specification, and x is the nearest design; relax the limits, or try "
    "another start."
)
_NO_TOLERANCES = (
    "No design near here can meet every specification, even with the tightest tolerances, and x is "
    "the nearest design; relax the limits or bounds, or try another start."
)
