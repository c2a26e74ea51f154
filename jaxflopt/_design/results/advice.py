"""The sentences in which a design explains itself."""

import numpy as np

from jaxflopt._design.results.result import DesignResult, SpecResult
from jaxflopt._problem.by_name import listed

_LEAST_SHARE = 1e-3  # of a specification that is named in a conflict
_EXACT = "With exact parts it would pass, so tighter or better matched parts may be enough."


def on_failure(result: DesignResult) -> list[str]:
    """Which specifications conflict, which bounds hold the design, and what to ease first."""
    specs = result.specs
    missed = [spec for spec in specs if spec.margin < 0 and not (spec.met or spec._is_fit)]
    if not missed or result.status is None or not np.isfinite(result.value):
        return []
    bounds = [
        f"the {'upper' if part.at_bound > 0 else 'lower'} bound of {part.name}"
        for part in result._parts
        if part.at_bound and part.lower < part.upper
    ]
    widen = f"Widen {'those' if bounds[1:] else 'that'} if you can."
    held = [f"The design is held back by {listed(bounds)}. {widen}"] * bool(bounds)
    held += [_EXACT] * bool(result.corner_method and all(map(_passes_if_exact, missed)))
    worst = min(missed, key=lambda spec: spec.margin)
    misses = f"The design misses {listed([repr(spec.name) for spec in missed])}."
    if not result._may_ease:
        return [misses, *held]
    if (prices := specs[0]._on_demand.prices(False).prices) is None:
        return [misses, *held, f"Ease {worst.name!r} first, which misses by most."]
    order = np.argsort(-prices.shares, kind="stable")
    holds = (prices.shares > _LEAST_SHARE) | np.isnan(prices.values)
    involved = [repr(specs[k].name) for k in order if holds[k] or specs[k] in missed]
    names = listed(involved)
    cause = f"{names} conflict." if involved[1:] else f"No other spec holds {names} back."
    first = next((k for k in order if specs[k] in missed and holds[k]), order[0])
    if np.isnan(prices.values[first]):
        tied = listed([repr(specs[k].name) for k in order if np.isnan(prices.values[k])])
        return [cause, *held, f"Ease {tied} first, and together."]
    spec = specs[first]
    amount = spec._curves.quantity(-spec.clearance / prices.shares[first], 2)
    return [cause, *held, f"Ease {spec.name!r} first; about {amount} may be enough."]


def _passes_if_exact(spec: SpecResult) -> bool:
    nominal = spec._curves.spread.nominal
    return bool(spec._curves.margins(nominal, nominal).min() >= 0)


def on_prices(result: DesignResult) -> list[str]:
    prices, why_none = result.specs[0]._on_demand.prices(False)
    if prices is None or why_none:
        return [f"There are no prices, since {why_none}."]
    has_objective = result.objective is not None
    gain = f"{result._objective_name} would fall" if has_objective else "least margin would rise"
    notes = [f"A price is how far the {gain} for each unit by which that spec is eased."]
    if tied := [repr(result.specs[k].name) for k in np.flatnonzero(np.isnan(prices.values))]:
        cause = "tie, so easing one alone buys less than tightening it costs"
        if len(tied) == 1:
            cause = "ties with a bound, a constraint or another spec"
        notes.append(f"There is no price where specs tie: {listed(tied)} {cause}.")
    return notes
