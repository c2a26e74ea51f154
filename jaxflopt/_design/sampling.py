"""Yield by Monte Carlo, a chunk of builds at a time.

Most builds pass or fail clearly. So a pilot finds a few samples of each grid that give nearly the
same margins as all of it, and only a build that they leave in doubt is evaluated on the whole grid.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._design import curves, summary
from jaxflopt._design.curves import Spread
from jaxflopt._design.job import Job
from jaxflopt._design.programs import over
from jaxflopt._design.response import Response, chunks
from jaxflopt._design.result import SpecYield, YieldResult
from jaxflopt._design.survey import rank
from jaxflopt._design.violation import Terms, Violation
from jaxflopt._problem.inputs import check_count
from jaxflopt._solve import progress

DISTRIBUTIONS = ("uniform", "normal")
PILOT = 256  # builds

_SAMPLES, _SIMULATED_SAMPLES = 200_000, 200  # by default: to within 0.2 %, or 7 %, at the worst
_Z = 1.959963984540054  # standard deviations, for 95 %
_CHUNK = 2**16  # builds, that are drawn together
_SIMULATED_CHUNK = 32
_CHUNK_PAIRS = 2**18  # of a build and a sample, in one program
_FEW = 32  # samples of a grid
_DOUBT = 3.0  # times the most that the few have missed in the pilot
_KEPT_MARGINS, _DRAWN_BUILDS = 20_000, 30


def read_samples(job: Job, samples: Any, distribution: str) -> int:
    if distribution not in DISTRIBUTIONS:
        raise ValueError(f"distribution must be 'uniform' or 'normal', not {distribution!r}")
    if job.box.count == 1:
        raise ValueError("a yield needs parts that vary: give tolerances or abs_tolerances")
    if samples is None:
        return _SIMULATED_SAMPLES if job.simulated else _SAMPLES
    samples = int(samples) if isinstance(samples, float) and samples.is_integer() else samples
    check_count("samples", samples, 1)
    return samples


def builds(job: Job, count: int, distribution: str) -> Iterator[np.ndarray]:
    """Their signs. With ``"normal"``, a tolerance is three standard deviations."""
    random = np.random.default_rng(job.options.seed)
    chunk = _SIMULATED_CHUNK if job.simulated else max(PILOT, min(_CHUNK, 64 * _CHUNK // job.size))
    for first in range(0, count, chunk):
        shape = (min(chunk, count - first), job.size)
        yield (
            random.uniform(-1, 1, shape)
            if distribution == "uniform"
            else random.normal(0, 1 / 3, shape)
        )


def wilson(passed: int, count: int) -> tuple[float, float]:
    middle = (passed + _Z**2 / 2) / (count + _Z**2)
    half = _Z * (passed * (count - passed) / count + _Z**2 / 4) ** 0.5 / (count + _Z**2)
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


class _Screen(NamedTuple):
    response: Response
    few: np.ndarray  # points
    doubt: float  # a margin on those that is below this may be negative on the whole grid

    @classmethod
    def of(cls, response: Response, pilot: np.ndarray) -> "_Screen":
        """The few are chosen on half of the pilot, so that the other half can test them."""
        heights = worst_by_sample(response, pilot)
        few = telling_samples(response, heights[::2], _FEW)
        with np.errstate(invalid="ignore"):
            missed = np.nan_to_num(heights.max(axis=1) - heights[:, few].max(axis=1), nan=0)
            spread = np.std(np.nan_to_num(heights.max(axis=1), posinf=0, neginf=0))
        whole = len(few) == heights.shape[1]
        return cls(
            response, response.domain.grid[few], 0 if whole else _DOUBT * missed.max() + spread / 20
        )

    def violations(self, x: Any, signs: np.ndarray) -> np.ndarray:
        worst = self._on(self.few, x, signs)
        if (doubtful := (worst <= 0) & (worst > -self.doubt)).any():
            worst[doubtful] = self._on(self.response.domain.grid, x, signs[doubtful])
        return worst

    def _on(self, grid: np.ndarray, x: Any, signs: np.ndarray) -> np.ndarray:
        size = int(np.clip(_CHUNK_PAIRS // (len(grid) * self.response.size), 1, _CHUNK))
        size = 2 ** int(np.log2(size))  # so that it divides a chunk of builds
        parts = [self.response.programs(_worst, x, grid, chunk) for chunk in chunks(signs, size)]
        return np.concatenate(parts)[: len(signs)]


def by_point(violation: Violation, args: Any, x: Any, grid: Array, signs: Array) -> Array:
    """The violations of the nearer limit, by point, build and element."""

    def at(w: Array) -> Array:
        responses = over(lambda s: violation.respond(x, w, s, args), signs)
        terms = (responses.reshape(len(signs), -1), *violation.profiles(w, responses.shape[1:]))
        return jnp.maximum(*(Terms(*terms, side).violation(jnp) for side in (1, -1)))  # type: ignore[call-arg]

    return over(at, grid)


def _worst(violation: Violation, args: Any, x: Any, grid: Array, signs: Array) -> Array:
    errors = by_point(violation, args, x, grid, signs)
    return jnp.where(jnp.isnan(errors), jnp.inf, errors).max(axis=2).max(axis=0)


def estimate(
    job: Job, x: Any, samples: int, distribution: str, success: bool | None, message: str
) -> YieldResult:
    first = np.vstack(list(builds(job, min(samples, PILOT), distribution)))
    display = progress.Display() if job.options.progress else None
    screens = [
        None if response.simulated else _Screen.of(response, _pilot(response, x, first))
        for response in job.responses
    ]
    passed, kept = np.zeros(len(screens) + 1, int), np.zeros((len(screens), 0))
    done = failures = 0
    try:
        for signs in builds(job, samples, distribution):
            worst = np.array(
                [
                    screen.violations(x, signs)
                    if screen
                    else worst_by_sample(r, r.scan(x, signs)).max(axis=1)
                    for screen, r in zip(screens, job.responses, strict=True)
                ]
            )
            passed += np.sum([*(worst <= 0), np.all(worst <= 0, axis=0)], axis=1)
            failures += int(np.any(worst == np.inf, axis=0).sum())
            kept, done = (
                np.hstack([kept, -worst[:, : _KEPT_MARGINS - kept.shape[1]]]),
                done + len(signs),
            )
            if display:
                display.update(f"{done} of {samples} builds, yield {100 * passed[-1] / done:.2f} %")
    finally:
        if display:
            display.close()
    shares = [(count / samples, wilson(count, samples)) for count in passed.tolist()]
    drawn = _curves(job, x, first)
    specs = tuple(
        SpecYield(str(spec.name), *share, margins, own)
        for spec, share, margins, own in zip(job.specs, shares, kept, drawn, strict=False)
    )
    return YieldResult(
        x=jax.tree.map(jnp.asarray, x),
        value=shares[-1][0],
        interval=shares[-1][1],
        specs=specs,
        samples=samples,
        distribution=distribution,
        failures=failures,
        success=success,
        message=message,
        _parts=summary.parts(job, x),
    )


def _pilot(response: Response, x: Any, signs: np.ndarray, grid: Any = None) -> np.ndarray:
    """Of a huge grid, as many builds as fit in some hundred megabytes."""
    return response.scan(
        x, signs[: max(8, 2**22 // (len(response.domain.grid) * response.size))], grid
    )


def _curves(job: Job, x: Any, signs: np.ndarray) -> list[curves.Curves]:
    def spread(response: Response, grid: Any = None) -> Spread:
        values, centre = _pilot(response, x, signs, grid), response.scan(x, 0 * signs[:1], grid)
        return Spread(
            centre[0], np.fmin.reduce(values), np.fmax.reduce(values), values[:_DRAWN_BUILDS].copy()
        )

    return curves.of(job, [spread(response) for response in job.responses], spread)
