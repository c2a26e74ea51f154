"""Raising a simulator's yield where its builds cannot be modelled: the centre whose least
worst-case distance is greatest (Antreich, Graeb and Wieser, 1994).

A design with a sigma finds it, if each margin is counted in its own standard deviations and that
sigma is the distance itself. Both are known only at the answer, so it is designed a few times.
"""

from collections.abc import Iterator

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import sigma_design
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.sigmas.study import Study
from jaxflopt._design.statement.allowed import Allowed
from jaxflopt._design.statement.spec import weighted
from jaxflopt._design.worst_case.evaluator import Evaluator

_MOST_DESIGNS = 4
SIGMAS = (0.5, 6.0)  # within which it is sought: beyond the greater, a billionth of builds fail
_SETTLED = 0.5  # sigmas; the answer depends little on the one that it was designed for


def centres(evaluator: Evaluator, x: PyTree, allowed: Allowed) -> Iterator[Outcome]:
    request, own, sigma = evaluator.request, evaluator, np.inf
    study = evaluator.study = Study()
    for _ in range(_MOST_DESIGNS):
        with np.errstate(all="ignore"):
            study.move_to(evaluator, x)
            standings = [study.standing(number) for number in range(len(request.specs))]
        before, sigma = sigma, float(np.clip(min(own.sigma for own in standings), *SIGMAS))
        if abs(sigma - before) < _SETTLED:
            return
        scatters = [(study.scatters[place], row) for _, place, row in standings]
        specs = weighted(
            request.specs, [own.rows.weight[k] * own.spreads[k] for own, k in scatters]
        )
        own = own.like(request._replace(specs=specs, options=request.options._replace(sigma=sigma)))
        outcome = sigma_design.designed(Plan(own, Budget(own)), [x], allowed, None).outcome
        x = outcome.best.z
        yield outcome
