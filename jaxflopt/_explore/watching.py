"""The progress of a search, on stderr."""

import jax
import numpy as np

from jaxflopt._explore.findings import Findings
from jaxflopt._explore.stopping import Limits
from jaxflopt._solve import progress


class Watcher:
    """A bar if the search has a budget, and otherwise a line. If ``is_wanted`` is None, a search
    that proves slow is shown to anyone who is watching."""

    def __init__(self, is_wanted: bool | None, found: Findings, limits: Limits) -> None:
        self._found, self._limits, self._earlier_seconds = found, limits, found.seconds
        self._delay = 0 if is_wanted else progress.PATIENCE
        is_shown = progress.is_watched() if is_wanted is None else is_wanted
        self._is_shown = is_shown and jax.process_index() == 0
        self._display: progress.Display | None = None

    def update(self) -> None:
        found, limits, seconds = (
            self._found,
            self._limits,
            self._found.seconds - self._earlier_seconds,
        )
        if not self._is_shown or seconds < self._delay:
            return
        has_budget = min(limits.seconds, limits.evaluations) < np.inf
        self._display = self._display or progress.Display(100 if has_budget else None, unit="%")
        best = "constraints not yet met" if found.best.violation else f"best {found.best.value:.7g}"
        share = max(seconds / limits.seconds, found.evaluations / limits.evaluations)
        text = f"{best}, {found.descents} tries, {found.evaluations} evaluations"
        self._display.update(text, min(int(100 * share), 100))

    def close(self) -> None:
        if self._display:
            self._display.close()
        self._display = None
