"""The simulators as one problem calls them: their values, Jacobians and noise at a point."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxflopt._core.arrays import irregular
from jaxflopt._core.types import PyTree
from jaxflopt._external import differences
from jaxflopt._external.call_site import CallSite
from jaxflopt._external.differences import Calls, Log, Models, flat_outputs
from jaxflopt._external.playback import Playback, nearest
from jaxflopt._external.secants import Secants
from jaxflopt._external.session import Session
from jaxflopt._external.steps import Formula, Steps

_REMEMBERED = 64  # points with their Jacobians: more than one line search tries
_DRAWS = 4  # of noise, which give its effect to within a factor of about 1.5


class Simulation:
    def __init__(
        self,
        session: Session,
        sites: Sequence[CallSite],
        program: Callable[[np.ndarray], Any],
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """``program`` evaluates the user's functions, and takes no derivatives."""
        self.session, self.sites, self._program = session, list(sites), program
        if session.steps is None or len(session.steps.typical) != len(x0):
            session.steps = Steps(x0, *bounds)
        self.steps = session.steps
        self.steps.lower, self.steps.upper = bounds
        self.results = session.results
        self.is_differenced = True  # unless every Jacobian is the user's own
        self._models: dict[bytes, Models] = {}
        self._formulas: dict[bytes, Formula | None] = {}  # that each was taken by
        self._latest: tuple[bytes, list[Playback]] = (b"", [])
        self.has_crashed: Callable[[np.ndarray], bool] = lambda x: False  # sees every point
        self._secants, self.jacobians = Secants(), 0
        session.adopt(sites)

    @property
    def calls(self) -> int:
        return self.session.calls - self.session.earlier_calls

    def values(self, x: np.ndarray) -> PyTree:
        return self._playbacks(x[None])[0].output

    def known(self, x: np.ndarray) -> PyTree:
        """The values, or None if they would take a call."""
        (playback,) = self._playbacks(x[None], simulate=False)
        return None if playback.missing else playback.output

    def have_crashed(self, points: np.ndarray) -> np.ndarray:
        return np.array([*map(self.has_crashed, points)], bool)

    def logs(self, points: np.ndarray, simulate: bool = True) -> list[Log]:
        return [playback.log for playback in self._playbacks(points, simulate)]

    def _playbacks(self, points: np.ndarray, simulate: bool = True) -> list[Playback]:
        if points.tobytes() == self._latest[0]:
            return self._latest[1]
        playbacks = self.session.serve(
            self.sites, [partial(self._program, x) for x in points], simulate
        )
        if simulate and len(points) == 1:
            self._latest = (points.tobytes(), playbacks)
        return playbacks

    def run(self, program: Callable[[], Any]) -> Any:
        """Any program. A Jacobian that it lacks is taken by central differences."""
        while True:
            playback = Playback(self.session.lookup, reversed(self._models.values())).run(
                self.sites, program
            )
            if playback.missing:
                self.results(playback.missing)
            elif playback.unmodelled:
                self.linearise(self._source(playback), Formula.CENTRAL)
            else:
                return playback.output

    def _source(self, playback: Playback) -> np.ndarray:
        """The point whose Jacobian a program has asked for."""
        site, inputs = playback.unmodelled[0]
        for x, log in zip(
            playback.points, self.logs(np.array(playback.points), False), strict=True
        ):
            if site in log and nearest(log[site].inputs, inputs) is not None:
                return x
        return playback.points[-1]

    def linearise(self, x: np.ndarray, formula: Formula) -> None:
        models, self.jacobians = (
            differences.linearise(self, self.steps, x, formula),
            self.jacobians + 1,
        )
        self.is_differenced = any(model.differenced for group in models.values() for model in group)
        if self.is_differenced and formula == Formula.FORWARD:
            self._secants.learn(models, self.steps.least_move)
        self._remember(x, models, formula)

    def linearise_by(self, x: np.ndarray, moves: np.ndarray) -> None:
        self._remember(x, differences.one_sided(self, self.steps, x, moves), None)

    def estimate(self, x: np.ndarray) -> bool:
        """Estimate the Jacobians at ``x`` without a call, if that can be done and saves any."""
        models = self._secants.estimate(self.logs(x[None])[0]) if self.is_differenced else None
        if models is not None:
            self._remember(x, models, None)
        return models is not None

    def has_jacobian(self, x: np.ndarray, formula: Formula) -> bool:
        held = self._formulas.get(x.tobytes())
        return held == formula or (held is not None and not self.is_differenced)

    def slope_error(self, x: np.ndarray, formula: Formula) -> np.ndarray:
        return self.steps.slope_error(x, formula) * self.is_differenced

    def _remember(self, x: np.ndarray, models: Models, formula: Formula | None) -> None:
        self._models.pop(x.tobytes(), None)
        self._models[x.tobytes()], self._formulas[x.tobytes()] = models, formula
        if len(self._models) > _REMEMBERED:
            oldest = next(iter(self._models))
            del self._models[oldest], self._formulas[oldest]

    def measure_noise(self, x: np.ndarray, is_clean: bool = False) -> None:
        """It takes no calls if it ``is_clean`` already, or has been given."""
        (log,) = self.logs(x[None])
        given = [
            np.full(calls.outputs.size, 0.0 if is_clean else site.signature.simulator.given_noise)
            for site, calls in log.items()
        ]

        def outputs(points: np.ndarray) -> np.ndarray:
            rows, here = [flat_outputs(other) for other in self.logs(points)], flat_outputs(log)
            rows = [row if row.shape == here.shape else here * np.nan for row in rows]
            return np.where(self.have_crashed(points)[:, None], np.nan, rows)

        self.steps.measure(x, outputs, np.concatenate([np.zeros(0), *given]))
        self._formulas = dict.fromkeys(self._formulas)  # since the steps may no longer suit

    def disturbed(self, x: np.ndarray) -> list[PyTree]:
        """The values at ``x`` with other draws of the noise, which cost no calls."""
        (log,) = self.logs(x[None])
        ends = np.cumsum([calls.outputs.size for calls in log.values()])
        deviations = np.split(self.steps.deviations(flat_outputs(log)), ends[:-1])

        def draw(seed: int) -> Log:
            def moved(calls: Calls, deviations: np.ndarray) -> Calls:
                signs = np.sign(irregular(calls.outputs.shape[1], float, seed))
                shifts = signs * deviations.reshape(calls.outputs.shape)
                return calls._replace(outputs=calls.outputs + shifts)

            return dict(zip(log, map(moved, log.values(), deviations), strict=True))

        playbacks = [Playback(self.session.lookup, forced=draw(seed)) for seed in range(_DRAWS)]
        return [
            playback.run(self.sites, partial(self._program, x)).output for playback in playbacks
        ]
