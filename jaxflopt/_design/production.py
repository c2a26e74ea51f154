"""The public calls for a design that is to be built: its yield, and the tolerances of its parts."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._design.results import summary, yield_summary
from jaxflopt._design.results.result import ToleranceResult, YieldResult
from jaxflopt._design.search import loosest
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.confirmation import Answer, confirmed
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.allowed import Allowed, read_allowed
from jaxflopt._design.statement.request import Options, Request, read_request
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.statement.tolerance import check_distribution
from jaxflopt._design.worst_case import verification
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Candidate, Judge
from jaxflopt._design.yields import centring, sampling
from jaxflopt._problem.inputs import check_count


def estimate_yield(
    specs: Spec | Sequence[Spec],
    x: PyTree,
    args: PyTree = (),
    *,
    conditions: Mapping[str, PyTree] | None = None,
    tolerances: PyTree = None,
    abs_tolerances: PyTree = None,
    draws: Mapping[str, int] | None = None,
    distribution: Any = "uniform",
    samples: int | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    progress: bool | None = None,
) -> YieldResult:
    """The share of builds of ``x`` that meet every specification, on its grid.

    If there are draws, and the first builds show that failures are rare, the rest are drawn about
    the worst-case points, and weighted. A few hundred then measure one failure in a million.

    Args:
        specs: As for ``design``, as are ``args``, the tolerances and ``draws``.
        x: The nominal design, or an earlier result.
        distribution: Of each tolerance that has none of its own: ``"uniform"`` over it,
            ``"normal"`` with it as three standard deviations, or as for ``Tolerance``.
        samples: How many builds; by default 200,000, or 200 with a simulator.
        seed: The same seed gives the same builds.
        max_evals: The most calls of a simulator. Fewer builds are drawn if it needs that.
        progress: As for ``design``.

    >>> spec = Spec(lambda x, w: x * w, (0, 1), upper=1.05)
    >>> print(f"{estimate_yield(spec, 1.0, tolerances=0.1).value:.2f}")
    0.75
    """
    check_distribution(distribution)
    options = Options(
        conditions=conditions,
        tolerances=tolerances,
        abs_tolerances=abs_tolerances,
        draws=draws,
        distribution=distribution,
        seed=seed,
        max_evals=max_evals,
        progress=progress,
    )
    request = read_request(specs, x, args, options)
    evaluator = Evaluator(request)
    builds = sampling.read_builds(evaluator, samples)
    with evaluator.running():
        evaluator, remarks = _verified(evaluator, request.x0)
        message = f"The yield was estimated from random builds of this design.{remarks}"
        return yield_summary.result(evaluator, request.x0, builds, None, message)


def maximize_yield(
    specs: Spec | Sequence[Spec],
    x0: PyTree,
    args: PyTree = (),
    *,
    conditions: Mapping[str, PyTree] | None = None,
    tolerances: PyTree = None,
    abs_tolerances: PyTree = None,
    draws: Mapping[str, int] | None = None,
    distribution: Any = "uniform",
    samples: int | None = None,
    seed: int = 0,
    values: Any = None,
    steps: PyTree = None,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    max_evals: int | None = None,
    progress: bool | None = None,
    jit: bool | None = None,
) -> YieldResult:
    """Find the nominal parts with the highest yield. The yield of the start may be 0.

    The yield of the result comes from ``samples`` builds that the search never saw. The arguments
    are those of ``estimate_yield`` and ``design``; with ``values`` or ``steps``, it is the best
    among those. Up to half of ``max_evals`` is kept for the builds.

    >>> spec = Spec(lambda x, w: x * w, (1, 1), lower=0.9, upper=1.1)
    >>> print(f"{maximize_yield(spec, 3.0, abs_tolerances=0.3, distribution='normal').x:.2f}")
    1.00
    """
    check_distribution(distribution)
    options = Options(
        conditions=conditions,
        tolerances=tolerances,
        abs_tolerances=abs_tolerances,
        draws=draws,
        distribution=distribution,
        steps=steps,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        max_evals=max_evals,
        progress=progress,
        seed=seed,
        jit=jit,
    )
    request = read_request(specs, x0, args, options)
    # To a yield, no specification is harder than another.
    request = request._replace(
        specs=tuple(dataclasses.replace(own, hard=False) for own in request.specs)
    )
    allowed = request.allowed(values)
    evaluator = Evaluator(request.within(allowed))
    builds = sampling.read_builds(evaluator, samples)
    centred = _CHOSEN if any(own is not None for own in allowed) else _CENTRED
    with evaluator.running():
        searched, remarks = None, ""
        while searched is not evaluator:  # a second look may find that it needs a closer one
            x, shortfall = centring.centre(searched := evaluator, builds, allowed)
            evaluator, more = _verified(evaluator, x)
            remarks += more * (more not in remarks)
        message = (f"The search fell short. {shortfall}" if shortfall else centred) + remarks
        result = yield_summary.result(evaluator, x, builds, not shortfall, message)
    return result if result.value else dataclasses.replace(result, success=False, message=_NO_YIELD)


def assign_tolerances(
    specs: Spec | Sequence[Spec],
    x0: PyTree,
    args: PyTree = (),
    *,
    conditions: Mapping[str, PyTree] | None = None,
    cost: UserFunction | None = None,
    choices: Any = None,
    values: Any = None,
    steps: PyTree = None,
    abs_tolerances: PyTree = None,
    draws: Mapping[str, int] | None = None,
    bounds: Any = None,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    max_evals: int | None = None,
    max_nodes: int | None = None,
    progress: bool | None = None,
    seed: int = 0,
    jit: bool | None = None,
) -> ToleranceResult:
    """Find the loosest tolerances, and the parts, with which every corner meets every spec.

    Args:
        specs: As for ``design``, as are all the arguments but two.
        x0: The start.
        cost: ``cost(x, tolerances)``, with both shaped like ``x0``. By default it is the sum of
            1 / tolerance.
        choices: The tolerances on sale: one list, or a pytree shaped like ``x0`` of lists, with
            None where any will do. A ``Tolerance`` among them counts in the cost as half the width
            of its own range, and the parts that share its list are one lot.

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
        conditions=conditions,
        abs_tolerances=abs_tolerances,
        draws=draws,
        steps=steps,
        cost=cost or _reciprocal_cost,
        choices=choices,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        max_evals=max_evals,
        progress=progress,
        seed=seed,
        jit=jit,
    )
    request = read_request(specs, x0, args, options)
    allowed, evaluator = _allowed(request, values, choices), Evaluator(request)

    def solve(plan: Plan, _: PyTree) -> Answer:
        return Answer(plan, *loosest.tolerances(plan, allowed, max_nodes))

    with evaluator.running():
        plan = Plan(evaluator, Budget(evaluator))
        answer = confirmed(solve(plan, None), solve, plan.record)
        result = summary.of_answer(answer, answer.search is not None)
    assert isinstance(result, ToleranceResult)
    return result


def _verified(evaluator: Evaluator, x: PyTree) -> tuple[Evaluator, str]:
    """One with the fidelity that the nominal design needs, and sentences on that."""

    def judged(own: Evaluator) -> tuple[Judge, Candidate]:
        judge = Judge(own, Aim.most_margin(own.request))
        return judge, judge.nominal(x)

    if not verification.can_verify(evaluator):
        return evaluator, ""
    judge, _, remarks = verification.settled(evaluator, judged, is_nominal=True)
    return judge.evaluator, remarks


def _allowed(request: Request, values: Any, choices: Any) -> Allowed:
    names, everywhere = labels.part_names(request.x0), np.full(request.num_parts, np.inf)
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(choices)):
        raise TypeError(f"choices must be numbers, such as [0.01, 0.05], not {choices!r}")
    of_tolerances = read_allowed(choices, request.x0, (-everywhere, everywhere), "choices", names)
    for listed in of_tolerances:
        if isinstance(listed, np.ndarray) and not (listed[0] > 0 and listed[-1] < 1):
            raise ValueError(
                "choices are relative tolerances (0.02 for 2 %) and must be above 0 and below 1, "
                f"not {listed.tolist()}"
            )
    return request.allowed(values) + of_tolerances


def _reciprocal_cost(x: PyTree, tolerances: PyTree) -> jax.Array:
    return functools.reduce(jnp.add, [jnp.sum(1 / leaf) for leaf in jax.tree.leaves(tolerances)])


_CENTRED = "These values of the parts gave the highest yield that was found."
_CHOSEN = "Among the allowed values, these gave the highest yield that was found."
_NO_YIELD = (
    "No build meets every spec, and this design comes nearest. Ease the limits, or try another "
    "start."
)
