"""The verdict on a spec, and the sentence with which a printout and a review begin."""

import numpy as np

from jaxflopt._design.results.result import DesignResult, SpecResult, TradeOff, YieldResult
from jaxflopt._design.statement.labels import percent

PASS, FAIL, FIT, UNDECIDED = "PASS", "FAIL", "FIT", "NOT CHECKED"


def of_spec(spec: SpecResult) -> str:
    if spec.met:
        return PASS
    return UNDECIDED if spec._is_undecided else FIT if spec._is_fit else FAIL


def of_design(result: DesignResult) -> str:
    verdicts = set(map(of_spec, result.specs))
    if result.met or verdicts == {UNDECIDED}:
        return PASS if result.met else UNDECIDED
    return FIT if result._is_feasible and verdicts <= {PASS, FIT} else FAIL


def sentence(result: DesignResult | YieldResult | TradeOff) -> str:
    if isinstance(result, YieldResult):
        value, low, high = map(yield_text, (result.value, *result.interval))
        return f"YIELD: {value} of builds meet every spec ({low} to {high}, with 95 % confidence)."
    if isinstance(result, TradeOff):
        met = sum(own.met for own in result.results)
        return f"{met} of {len(result.results)} designs meet every spec."
    return f"{of_design(result)}: {_reason(result)}."


def _reason(result: DesignResult) -> str:
    specs, verdict = result.specs, of_design(result)
    if verdict == PASS:
        sigma = result._varies.sigma if result.specs[0]._blame.is_shown else None
        return "the design meets every spec" + (f", to {sigma:g} sigma" if sigma else "")
    if verdict == UNDECIDED:
        return "no spec is known to fail, but the check of the design was not finished"
    if verdict == FIT:
        worst = min((own for own in specs if not own.met), key=lambda own: own.margin)
        residual = worst._curves.quantity(abs(worst.clearance), 3)
        others = ", and every other spec is met" * any(not own._is_fit for own in specs)
        return f"the largest residual is {residual}, in {worst.name!r}{others}"
    if missed := sum(of_spec(own) == FAIL for own in specs):
        return f"the design misses {f'{missed} of {len(specs)} specs' if specs[1:] else 'its spec'}"
    return "the design breaks a constraint"


def yield_text(share: float) -> str:
    """With at least two digits of what fails, so that it is 100 % only if nothing does."""
    if not 0.999 < share < 1:
        return percent(share)
    return f"{100 * share:.{int(1 - np.floor(np.log10(100 * (1 - share))))}f} %"
