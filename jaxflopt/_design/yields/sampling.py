"""Yield by Monte Carlo, a chunk of builds at a time.

Most builds pass or fail clearly. So a pilot finds a few samples of each grid that give nearly the
same margins as all of it, and only a build that they leave in doubt is evaluated on the whole grid.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.variation import Variation
from jaxflopt._design.statement.violation import Terms, Violation
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.programs import over
from jaxflopt._design.worst_case.response import Response, chunks
from jaxflopt._design.worst_case.survey import rank
from jaxflopt._problem.inputs import check_count

PILOT = 256  # builds

Z = 1.959963984540054  # standard deviations, for 95 %
_MOST_NUMBERS = 2**22  # in the builds that are drawn together
_MOST_IN_PROGRAM = 2**16  # builds
_CHUNK_PAIRS = 2**18  # of a build and a sample, in one program
_FEW = 32  # samples of a grid
_SAFETY = 3.0  # times the most that the few have missed in the pilot
_KEPT_MARGINS = 20_000  # enough for a smooth histogram


class Builds(NamedTuple):
    """Which are drawn."""

    number: int
    variation: Variation  # in which everything is random
    seed: int
    chunk: int
    are_drawn: bool  # see ``Request.has_draws``

    def normals(self, most: int) -> Iterator[np.ndarray]:
        """Of the first so many, a chunk at a time."""
        random = np.random.default_rng(self.seed)
        return (random.standard_normal(shape) for shape in self._shapes(most))

    def deviates(self, most: int) -> Iterator[np.ndarray]:
        """Uniform ones are drawn as they are, which is several times as quick."""
        if self.are_drawn or any(
            own.distribution != "uniform" for own in self.variation.quantities
        ):
            return map(self.variation.from_normals, self.normals(most))
        random = np.random.default_rng(self.seed)
        return (random.uniform(-1, 1, shape) for shape in self._shapes(most))

    def _shapes(self, most: int) -> Iterator[tuple[int, int]]:
        for first in range(0, number := min(self.number, most), self.chunk):
            yield min(self.chunk, number - first), self.variation.num_random

    def first(self, most: int = PILOT) -> np.ndarray:
        return np.vstack(list(self.deviates(most)))

    def quasi_random(self, number: int) -> np.ndarray:
        """Sobol's points, and so none of the pseudo-random ones of an estimate."""
        from scipy.special import ndtri  # slow to import
        from scipy.stats import qmc

        unit = qmc.Sobol(self.variation.num_random, rng=self.seed + 1).random(number)
        return self.variation.from_normals(ndtri(np.clip(unit, 1e-9, 1 - 1e-9)))


def read_builds(evaluator: Evaluator, samples: Any) -> Builds:
    request, allowance = evaluator.request, evaluator.allowance
    if samples is None:
        samples = allowance.builds
    samples = int(samples) if isinstance(samples, float) and samples.is_integer() else samples
    check_count("samples", samples, 1)
    size = max(request.num_parts, request.variation.num_random)
    chunk = min(allowance.builds_at_once, max(PILOT, _MOST_NUMBERS // size))
    return Builds(samples, request.variation, request.options.seed, chunk, request.has_draws)


def wilson(passed: int, count: int) -> tuple[float, float]:
    middle = (passed + Z**2 / 2) / (count + Z**2)
    half = Z * (passed * (count - passed) / count + Z**2 / 4) ** 0.5 / (count + Z**2)
    return (0.0 if passed == 0 else middle - half), (1.0 if passed == count else middle + half)


def worst_by_sample(response: Response, values: np.ndarray) -> np.ndarray:
    """From a scan: the violation by build and sample, over the channels."""
    return rank(response.violations(values)).max(axis=1)


def telling_samples(response: Response, heights: np.ndarray, count: int) -> np.ndarray:
    """``count`` samples of the grid: a cover of the band, and then one by one the worst sample of
    the build whose margin those so far miss by most."""
    if heights.shape[1] <= count:
        return np.arange(heights.shape[1])
    heights = np.nan_to_num(heights, posinf=1e300, neginf=-1e300)
    chosen = list(response.domain.highest(heights.max(axis=0)[None], count // 4)[0])
    seen = heights[:, chosen].max(axis=1)
    while len(chosen) < count:
        chosen.append(heights[np.argmax(heights.max(axis=1) - seen)].argmax())
        seen = np.maximum(seen, heights[:, chosen[-1]])
    return np.array(chosen)


class Screen(NamedTuple):
    response: Response
    few: np.ndarray  # points
    unclear: float  # a margin on those that is below this may be negative on the whole grid

    @classmethod
    def of(cls, response: Response, pilot: np.ndarray) -> "Screen":
        """The few are chosen on half of the pilot, so that the other half can test them."""
        heights = worst_by_sample(response, pilot)
        few = telling_samples(response, heights[::2], _FEW)
        with np.errstate(invalid="ignore"):
            missed = np.nan_to_num(heights.max(axis=1) - heights[:, few].max(axis=1), nan=0)
            spread = np.std(np.nan_to_num(heights.max(axis=1), posinf=0, neginf=0))
        whole = len(few) == heights.shape[1]
        return cls(
            response,
            response.domain.grid[few],
            0 if whole else _SAFETY * missed.max() + spread / 20,
        )

    def rough_violations(self, x: PyTree, deviates: np.ndarray) -> np.ndarray:
        return self._on(self.few, x, deviates)

    def violations(self, x: PyTree, deviates: np.ndarray) -> np.ndarray:
        worst = self.rough_violations(x, deviates)
        if (doubtful := (worst <= 0) & (worst > -self.unclear)).any():
            worst[doubtful] = self._on(self.response.domain.grid, x, deviates[doubtful])
        return worst

    def _on(self, grid: np.ndarray, x: PyTree, deviates: np.ndarray) -> np.ndarray:
        size = int(np.clip(_CHUNK_PAIRS // (len(grid) * self.response.size), 1, _MOST_IN_PROGRAM))
        size = 2 ** int(np.log2(size))  # so that it divides a chunk of builds
        parts = [self.response.programs(_worst, x, grid, chunk) for chunk in chunks(deviates, size)]
        return np.concatenate(parts)[: len(deviates)]


def by_point(
    violation: Violation, args: PyTree, x: PyTree, grid: Array, deviates: Numeric
) -> Array:
    """The violations of the nearer limit, by point, build and element."""

    def at(w: Array) -> Array:
        responses = over(lambda s: violation.respond(x, w, s, args), deviates)
        terms = (responses.reshape(len(deviates), -1), *violation.profiles(w, responses.shape[1:]))
        return jnp.maximum(*(Terms(*terms, side).violation(jnp) for side in (1, -1)))  # type: ignore[call-arg]

    return over(at, grid)


def _worst(violation: Violation, args: PyTree, x: PyTree, grid: Array, deviates: Array) -> Array:
    errors = by_point(violation, args, x, grid, deviates)
    return jnp.where(jnp.isnan(errors), jnp.inf, errors).max(axis=2).max(axis=0)


class Tally:
    """Of the builds so far. One meets a specification if it does so under every condition."""

    def __init__(self, evaluator: Evaluator, x: PyTree, total: int) -> None:
        self._evaluator, self._x, self._total = evaluator, x, total
        count = len(evaluator.request.specs)
        self.count = self.failures = 0  # the latter, of builds at which a response was NaN
        self.passed = np.zeros(count + 1, int)  # for each specification, and then for all of them
        self.margins = np.zeros((count, 0))  # by specification, of the first plain builds
        self._screens: list[Screen | None] = []

    def prepare(self, pilot: np.ndarray) -> None:
        """For builds that are like those."""
        self._screens = [
            None if own.simulated else Screen.of(own, scan_pilot(own, self._x, pilot))
            for own in self._evaluator.responses
        ]

    def add(self, deviates: np.ndarray, is_plain: bool = True) -> np.ndarray:
        """Returns which builds fail: each specification, and then any."""
        evaluator, x = self._evaluator, self._x
        evaluator.side_by_side(lambda own: own.touch(x, deviates))
        by_case = [
            screen.violations(x, deviates)
            if screen
            else worst_by_sample(own, own.scan(x, deviates)).max(axis=1)
            for screen, own in zip(self._screens, evaluator.responses, strict=True)
        ]
        worst = np.array([np.max(own, axis=0) for own in evaluator.by_spec(by_case)])
        fails = np.vstack([worst > 0, np.any(worst > 0, axis=0)])
        self.count, self.passed = self.count + len(deviates), self.passed + (~fails).sum(axis=1)
        self.failures += int(np.any(worst == np.inf, axis=0).sum())
        standing = "where failures are likeliest"
        if is_plain:
            kept = -worst[:, : _KEPT_MARGINS - self.margins.shape[1]]
            self.margins = np.hstack([self.margins, kept])
            standing = f"yield {100 * self.passed[-1] / self.count:.2f} %"
        evaluator.report.state(f"{self.count} of {self._total} builds, {standing}")
        return fails


def scan_pilot(
    response: Response, x: PyTree, deviates: np.ndarray, grid: Numeric = None
) -> np.ndarray:
    """Of a huge grid, as many builds as fit in some hundred megabytes."""
    return response.scan(
        x, deviates[: max(8, 2**22 // (len(response.domain.grid) * response.size))], grid
    )
