"""How well a search can know its value and its constraints, and how well it needs to."""

import functools

import numpy as np

from jaxflopt._core.arrays import irregular
from jaxflopt._simulated.history import History, Point
from jaxflopt._simulated.problem import ModelProblem
from jaxflopt._simulated.quantisation import Jump, rounding
from jaxflopt._simulated.scaling import Scaling
from jaxflopt._simulated.trust_region.subproblem import Step

TOL = 1e-8  # relative, by default, with no noise
NOISY_TOL = 1e-5  # and with noise or corners, where each further digit costs some twenty runs

# In standard deviations of the noise: a change that it seldom brings by chance; and the noise floor
# of a single row, which is higher, since among many rows one has its noise measured far too low.
_SIGNIFICANT, _FLOOR_OF_ROW = 3.0, 12.0
# The accuracy that the user is told is a multiple of the tolerance, according to what has set that.
_OVER_TOL = 10.0  # ``tol``: a valley may go on falling by steps that are each too small to seek
_OVER_NOISE = 6.0  # noise: it is known only roughly, and the best of many points is a lucky one
_OVER_JUMPS = 12.0  # quantisation: the jumps that were measured, at a valley's floor, are the least
_ZERO = 1e-4  # a value below this share of its variation, and of its first size, counts as 0
_LINE = 0.2  # scaled, which is longer than any line along which the noise is measured
_NOTICEABLE = 0.01  # of the value's variation: noise beyond it leaves no optimum to be found
_SLOW = 1e-3  # of the value: a smaller fall over 2 (n + 1) steps is slow progress
# The noise is measured again after the value has fallen by this many tolerances, or by this factor,
# since the noise of printed digits falls with it.
_STALE_FALL, _STALE_FACTOR = 10.0, 3.0


class Accuracy:
    def __init__(self, problem: ModelProblem, tol: float | None) -> None:
        """``tol`` is the user's relative accuracy, if there is one."""
        self._problem, self._tol, functions = problem, tol, problem.functions
        self.tolerance = 0.0  # a smaller reduction of the value is not sought
        self.stated = 0.0  # by which the value of a success may exceed the optimum
        self.variation = 0.0  # of the value, as the scaled variables move by 1
        self.reductions: list[float] = []  # actual, by the runs so far
        self.first: Point | None = None  # of the whole solve

        self.has_noise: bool | None = None  # in any output, or jumps; None until that is measured
        self.has_only_jumps = False  # whether any noise comes from quantised variables
        self.is_noisy = False  # whether there is enough in the value to put ``TOL`` out of reach
        self.is_set_by_noise = False  # or by ``tol``

        self._slow_fall, self._over_noise = 0.0, _OVER_NOISE
        self._latest: Point | None = None
        self._value_when_measured = np.inf
        self._noise = (np.zeros(functions.num_objectives), np.zeros(functions.num_constraints))
        self._units = np.ones(functions.num_constraints)
        self._afforded = 0.0  # a margin on every constraint that costs half of what ``tol`` allows
        self._is_equality = np.arange(functions.num_constraints) >= functions.num_ineq

    # The noise.

    def needs_measuring(self, centre: Point) -> bool:
        before = self._value_when_measured
        has_fallen = abs(before) > _STALE_FACTOR * abs(centre.value)
        has_fallen |= before - centre.value > _STALE_FALL * self.tolerance
        return self.has_noise is None or (self.is_noisy and self.is_set_by_noise and has_fallen)

    def measure_noise(self, scaling: Scaling, centre: Point, history: History) -> None:
        """By some runs along a short line, which leads away from the nearest failure."""
        problem, x = self._problem, centre.x
        line = irregular(len(x), float) * (problem.steps == 0)
        if history.failures:
            away = (scaling.u(x) - scaling.u(failure) for failure in history.failures)
            line = np.copysign(line, min(away, key=np.linalg.norm))
        line = scaling.inwards(x, _LINE * line, problem.bounds) / _LINE

        def at(distance: float) -> np.ndarray:
            return scaling.moved(x, distance * line, problem.bounds)

        @functools.cache
        def has_worked(distance: float) -> bool:
            return problem.is_partly_modelled or bool(history.add(problem.point(at(distance))))

        self.has_noise = bool(line.any()) and problem.models.measure_noise(
            lambda distance: problem.calls_for_noise(at(distance)),
            has_worked,
            problem.functions.eps,
        )
        self.has_only_jumps, self._value_when_measured = not self.has_noise, centre.value
        self.carry_noise_to_rows(x)

    def take_noise_from(self, earlier: "Accuracy", centre: Point) -> None:
        """Which shares its models."""
        self.has_noise, self.has_only_jumps = earlier.has_noise, earlier.has_only_jumps
        self._over_noise, self._value_when_measured = earlier._over_noise, centre.value
        self.carry_noise_to_rows(centre.x)

    def add_jump(self, jump: Jump) -> None:
        problem = self._problem
        problem.models.add_noise(problem.calls(jump.before.x), problem.calls(jump.after.x))
        self.has_noise, self._over_noise = True, _OVER_JUMPS
        self.carry_noise_to_rows(jump.before.x)

    def carry_noise_to_rows(self, x: np.ndarray) -> None:
        """From the simulator's outputs, whenever either the noise or the rows have changed."""
        if self.has_noise is not None:
            self._noise = self._problem.noise(x)

    def noise_floor(self, point: Point) -> np.ndarray:
        """By row and then constraint, a change that counts as none."""
        eps = self._problem.functions.eps
        return _FLOOR_OF_ROW * np.concatenate(self._noise) + rounding(point, eps)

    @property
    def noise_hides_optimum(self) -> bool:
        """Whether it is large beside the value's variation, and beside all that has been gained."""
        gained = self.first.value - self._latest.value if self.first and self._latest else 0
        return self.tolerance > _NOTICEABLE * max(self.variation, _OVER_NOISE * gained)

    # The tolerance.

    def update(self, centre: Point, step: Step, hessian: np.ndarray) -> None:
        """For the rows that are active in a step. A constant added to them does not loosen it."""
        (of_rows, of_constraints), (in_rows, in_constraints) = step.multipliers, self._noise
        noise = max(of_rows @ in_rows, in_rows[centre.rows.argmax()])
        noise = _SIGNIFICANT * float(noise + of_constraints @ in_constraints)
        slopes = of_rows @ np.abs(step.at_centre[0].jacobian)
        self.variation = float(slopes.sum() + np.trace(hessian) / 2)
        self.first, self._latest = self.first or centre, centre
        reference = np.max(np.abs(self.first.rows), where=np.isfinite(self.first.rows), initial=0)
        least = _ZERO * min(self.variation, reference or np.inf)
        scale = float(np.clip(abs(centre.value), least, self.variation))
        self.is_noisy = bool(self.has_noise) and noise > self._finest * scale
        is_costly = self.is_noisy or self._problem.is_partly_modelled
        wanted = scale * (self._tol or (NOISY_TOL if is_costly else self._finest))
        if self.has_noise:  # or a value that tends to 0 would be followed for ever
            wanted = max(wanted, self._problem.functions.eps * reference)
        if self._problem.is_partly_modelled and self._tol is None:
            wanted = max(wanted, self._slow_progress(scale))
        self.tolerance, self.is_set_by_noise = max(noise, wanted), noise > wanted
        self._units = step.merit.units
        if self._tol and (cost := float(of_constraints @ self._units)):
            self._afforded = min(wanted / cost / 2, self._tol)
        self.stated = max(self._over_noise * noise, _OVER_TOL * wanted)
        self.stated += float(of_constraints @ self.margins)

    def _slow_progress(self, scale: float) -> float:
        """What the last steps have gained together, if that is little and shows no sign of ending.
        Where each takes many runs, so flat a valley is not worth following unasked."""
        count = self._problem.functions.size + 1
        earlier, later = sum(self.reductions[-2 * count : -count]), sum(self.reductions[-count:])
        if len(self.reductions) < 2 * count or earlier + later > _SLOW * scale:
            self._slow_fall = 0.0
        elif later > earlier / 2:
            self._slow_fall = max(self._slow_fall, earlier + later)
        return self._slow_fall

    @property
    def _finest(self) -> float:
        return max(TOL, 16 * self._problem.functions.eps)

    # The constraints.

    @property
    def margins(self) -> np.ndarray:
        """An inequality is solved for a margin, so that it holds in spite of the noise. Steps near
        it from outside, so a wider margin saves the many that would close the last of the gap."""
        margins = np.maximum(self._floor_of_constraints, self._afforded * self._units)
        return np.where(self._is_equality, 0, margins)

    def violation(self, point: Point) -> float:
        """The worst, as a scaled distance. An equality holds if it does so to within the noise."""
        excess = point.constraints - np.where(self._is_equality, self._floor_of_constraints, 0)
        return float(np.max(excess / self._units, initial=0))

    @property
    def _floor_of_constraints(self) -> np.ndarray:
        return _SIGNIFICANT * self._noise[1] + self._finest * self._units
