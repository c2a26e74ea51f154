"""Raising a simulator's yield where draws are too many to model: the centre whose least worst-case
distance is greatest (Antreich, Graeb and Wieser, 1994).

A design with a sigma finds it, if each margin is counted in its own standard deviations and that
sigma is the distance itself. Both are known only at the answer, so it is designed a few times.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import sigma_rounds
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.sigmas.study import Study
from jaxflopt._design.statement.allowed import Allowed
from jaxflopt._design.statement.spec import Spec, limits_and_weight
from jaxflopt._design.worst_case.evaluator import Evaluator

_MOST_DESIGNS = 4
_SIGMAS = (0.5, 6.0)  # within which it is sought: beyond the greater, a billionth of builds fail
_SETTLED = 0.5  # sigmas; the answer depends little on the one that it was designed for
_MOST_UNEVEN = 1e3  # between the factors on two weights, for a spec that hardly varies


def centres(evaluator: Evaluator, x: PyTree, allowed: Allowed) -> Iterator[Outcome]:
    request, own, sigma = evaluator.request, evaluator, np.inf
    study = evaluator.study = Study()
    for _ in range(_MOST_DESIGNS):
        with np.errstate(all="ignore"):
            study.move_to(evaluator, x)
            standings = [study.standing(number) for number in range(len(request.specs))]
        before, sigma = sigma, float(np.clip(min(own.sigma for own in standings), *_SIGMAS))
        if abs(sigma - before) < _SETTLED:
            return
        scatters = [(study.scatters[place], row) for _, place, row in standings]
        spreads = np.array([own.rows.weight[row] * own.spreads[row] for own, row in scatters])
        factors = 1 / np.maximum(spreads, spreads.max() / _MOST_UNEVEN or 1)
        specs = tuple(map(_weighted, request.specs, factors.tolist()))
        own = own.like(request._replace(specs=specs, options=request.options._replace(sigma=sigma)))
        outcome = sigma_rounds.designed(Plan(own, Budget(own)), [x], allowed, None).outcome
        x = outcome.best.z
        yield outcome


def _weighted(spec: Spec, factor: float) -> Spec:
    weight = limits_and_weight(spec)[2]
    return dataclasses.replace(
        spec, weight=weight if callable(weight) else factor * weight, hard=False
    )
