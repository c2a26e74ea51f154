"""When a search ends. Only a limit on time reads a clock; other times here are forecasts."""

import enum
from typing import NamedTuple

import numpy as np

from jaxflopt._explore.findings import Findings, are_tied

# The search ends by itself once this many random starts have led to the lowest value. If a lower
# optimum were as easy to find, the chance of its being missed so often would be 1 in 1000.
_ENOUGH_STARTS = 10
# But a lower one may be rare. So it first makes this many descents for each variable, unless they
# would take more than so many seconds, which is about what compiling has cost already.
_LEAST_DESCENTS, _LEAST_SECONDS = 300, 3.0
_WITH_BUDGET = 10  # times all three, for a user who has said how long to go on, or what to reach
# With no budget, it gives up after a stretch without gain of this many evaluations for each
# variable, or this many seconds if that is less; and after some such stretches in any case.
_PATIENCE, _PATIENT_SECONDS, _MOST_STRETCHES = 100_000, 40.0, 6
_FEWEST_DESCENTS = 100  # however costly the function is


class Ending(enum.Enum):
    """Why a search stopped, as its message says it."""

    TARGET = "it reached the target"
    TIME = "max_time ran out"
    EVALUATIONS = "max_evals ran out"
    AGREED = "many starts led to the same value"
    NO_GAIN = "it had found nothing better for a long time"
    LONG = "it had run as long as it does with no budget; max_time lets it go on"
    INTERRUPTED = "it was interrupted"
    EARLIER = "it had ended in an earlier run"


class Limits(NamedTuple):
    target: float | None = None
    evaluations: float = np.inf  # with those of earlier runs from the same checkpoint
    seconds: float = np.inf  # by the clock of this call

    def ending(self, found: Findings, cost: float) -> Ending | None:
        """By the search's own rules. ``cost`` is the forecast seconds of one evaluation."""
        size = int(np.count_nonzero(found.ranges.width))
        has_budget = min(self.evaluations, self.seconds) < np.inf
        factor = _WITH_BUDGET if has_budget or self.target is not None else 1
        has_looked = (
            found.descents >= factor * _LEAST_DESCENTS * size
            or found.evaluations * cost >= factor * _LEAST_SECONDS
        )
        if has_looked and len(found.reached) >= factor * _ENOUGH_STARTS:
            return Ending.AGREED
        if has_budget or found.descents < _FEWEST_DESCENTS:
            return None
        stretch = min(_PATIENCE * size, _PATIENT_SECONDS / cost)
        if found.evaluations - found.last_gain >= stretch:
            return Ending.NO_GAIN
        return Ending.LONG if found.evaluations >= _MOST_STRETCHES * stretch else None


def summary(ending: Ending, found: Findings) -> str:
    """Why the search stopped, and how far its best value can be trusted."""
    when = f"after {found.descents} tries" if found.descents else "during its first tries"
    stopped = f"Exploring stopped {when}, since {ending.value}."
    if found.best.value == np.inf:
        return f"{stopped} No point that it tried had a finite value and gradient."
    if found.best.violation:
        return f"{stopped} No point that it tried kept the constraints."
    if not found.optima:
        return stopped + " None had yet reached an optimum." * (ending is not Ending.TARGET)
    is_beaten = found.best.value < found.lowest and not are_tied(found.best.value, found.lowest)
    count = 1 if is_beaten and not found.best.is_near(found.optima[0]) else len(found.reached)
    reached = f"{stopped} The best value was reached from {count} of {found.starts} random starts"
    if count < _ENOUGH_STARTS and ending is not Ending.TARGET:
        return f"{reached}, so exploring for longer may well find a better one."
    return f"{reached}."
