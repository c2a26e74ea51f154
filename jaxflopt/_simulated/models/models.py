"""All the local models of one search, which together are an oracle."""

import copy
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxflopt._core import blas
from jaxflopt._core.arrays import irregular
from jaxflopt._external import noise
from jaxflopt._external.call_site import CallSite, Orders
from jaxflopt._external.oracle import Calls, FromLedger, distinct, distinct_rows
from jaxflopt._external.session import Session
from jaxflopt._external.signature import Signature
from jaxflopt._simulated.models.model import PROBE, Model

CallsAt = Callable[[np.ndarray], Calls]  # for a move of the scaled variables
_Setting = tuple[Signature, bytes]  # a simulator, and those of its inputs that do not move

FINE_SPACING = 1e-3  # between the points of a fit that must rank corners: a tenth of a tolerance

_MOST_INPUTS = 60  # that move; a fit would otherwise hold too few points for any curvature


class Models(FromLedger):
    """There is one for each setting, such as each condition of a design. Where a call has been
    made, the answer is the simulator's own."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._moving: dict[Signature, np.ndarray] = {}  # which inputs the variables move
        self._models: dict[_Setting, Model] = {}
        self._in_use: list[Model] = []  # those of the last fit's calls
        self._entered = 0  # of the session's calls
        self._avoided: set[tuple[Signature, bytes]] = set()
        self._draw: int | None = None  # of the noise, which is then added to every answer
        self._fills_in = False

    def set_up(self, calls_at: CallsAt, size: int) -> bool:
        """Find how the inputs follow the variables, which takes no simulation. False if that cannot
        be modelled, as when one simulator feeds another, or has a Jacobian of its own."""
        moves = PROBE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        here, *others = probes = [calls_at(move) for move in moves]
        kinds = [signature for signature, _ in here]
        if any([signature for signature, _ in calls] != kinds for calls in others):
            return False
        inputs = [np.array([calls[i][1] for calls in probes]) for i in range(len(kinds))]
        for signature, rows in zip(kinds, inputs, strict=True):
            moving = self._moving.get(signature, False) | np.any(rows != rows[0], axis=0)
            self._moving[signature] = moving
            if signature.simulator.jacobian or moving.sum() > _MOST_INPUTS:
                return False
        if not all(np.isfinite(rows).all() for rows in inputs):
            return False
        self._models, self._entered = {}, 0
        for signature, rows in zip(kinds, inputs, strict=True):
            if (setting := self._setting(signature, rows[0])) not in self._models:
                self._models[setting] = Model(np.flatnonzero(self._moving[signature]), rows)
        self._in_use = list(self._models.values())
        return any(moving.any() for moving in self._moving.values())

    def note_moving(self, here: Calls, there: Calls) -> None:
        """Inputs that differ between these are modelled, even if no variable moves them."""
        for (signature, one), (_, other) in zip(here, there, strict=True):
            self._moving[signature] = self._moving.get(signature, False) | (one != other)

    def _setting(self, signature: Signature, inputs: np.ndarray) -> _Setting:
        fixed = inputs[~self._moving[signature]] if signature in self._moving else inputs
        return signature, (fixed + 0.0).tobytes()

    def _grouped(self, calls: Calls) -> Iterator[tuple[Signature, Model, np.ndarray]]:
        groups: dict[_Setting, dict[bytes, np.ndarray]] = {}
        for signature, inputs in calls:
            groups.setdefault(self._setting(signature, inputs), {})[inputs.tobytes()] = inputs
        for setting, rows in groups.items():
            if setting in self._models:
                yield setting[0], self._models[setting], np.array(list(rows.values()))

    @property
    def state(self) -> object:
        """It is equal for as long as the answers are the same."""
        return self.session.calls, [model.fit for model in self._models.values()]

    @property
    def are_fitted(self) -> bool:
        return all(model.fit for model in self._models.values())

    def with_noise(self, draw: int) -> "Models":
        """A copy that adds one draw of the measured noise to its answers."""
        other = copy.copy(self)
        other._draw = draw
        return other

    def filled_in(self) -> "Models":
        """A copy that answers 1 in place of NaN, which most functions can take."""
        other = copy.copy(self)
        other._fills_in = True
        return other

    def points_at_once(self, calls: Calls) -> int:
        """How many points the workers and the budget have room for, if each makes such calls."""
        workers = max((signature.simulator.num_workers for signature, _ in calls), default=1)
        room = min(1 if self.session.shares_workers else workers, self.session.calls_left)
        return max(int(room) // (len(distinct(calls)) or 1), 1)

    @blas.one_thread()
    def refit(self, calls: Calls, spacing: float) -> None:
        """About some calls, and to all that have been made. Any other model that has new points
        is fitted about its last."""
        centres: dict[Model, np.ndarray] = {}
        for signature, inputs, outputs in self.session.made(self._entered):
            model = self._models.get(self._setting(signature, inputs))
            if model and (signature, inputs.tobytes()) not in self._avoided:
                model.inputs.append(inputs)
                model.outputs.append(outputs)
                centres[model] = inputs[None]
        self._entered = self.session.calls
        in_use = {model: inputs for _, model, inputs in self._grouped(calls)}
        self._in_use = list(in_use) or self._in_use
        for model, inputs in (centres | in_use).items():
            if model.inputs:
                model.refit(inputs, spacing)

    def halved(self, first: int) -> "Models":
        """A copy with every second point. It has yet to be fitted."""
        other = copy.copy(self)
        other._models = {setting: copy.copy(model) for setting, model in self._models.items()}
        for model in other._models.values():
            model.inputs, model.outputs = model.inputs[first::2], model.outputs[first::2]
            model.fit = None
        return other

    def spaced(self, calls: Calls, spacing: float) -> Calls:
        """Less those that lie within ``spacing`` of an earlier one, which a fit would leave out."""
        groups = self._grouped(calls)
        return [(own, row) for own, model, rows in groups for row in model.spaced(rows, spacing)]

    def avoid(self, calls: Calls) -> None:
        """Leave out of every fit some calls that would mislead it, such as sentinel values."""
        self._avoided |= {(signature, (inputs + 0.0).tobytes()) for signature, inputs in calls}
        for signature, model, _ in self._grouped(calls):
            kept = [(signature, own.tobytes()) not in self._avoided for own in model.inputs]
            model.inputs, model.outputs = (
                list(itertools.compress(own, kept)) for own in (model.inputs, model.outputs)
            )

    def fit_to_checkpoint(self, calls: Calls) -> None:
        """Fit to the runs of a checkpoint, about the calls of a point that did not fail. No history
        has judged those runs, so sentinel values are told by their size alone."""
        self.allow_missing(calls)
        self.refit(calls, FINE_SPACING)
        for (signature, _), model in self._models.items():
            self.avoid([(signature, inputs) for inputs in model.outliers()])
        self.refit(calls, FINE_SPACING)

    def move_to_last_runs(self, count: int) -> np.ndarray:
        """Of the scaled variables, from where the models were set up to the middle of so many of
        the latest runs. It is exact if the coordinates of the models follow the variables."""
        models = [model for model in self._in_use if model.inputs]
        tangents = np.hstack([model.tangents for model in models])
        middles = [np.median(m.coordinates(np.array(m.inputs[-count:])), axis=0) for m in models]
        return np.linalg.lstsq(tangents.T, np.concatenate(middles))[0]

    def allow_missing(self, calls: Calls) -> None:
        """These calls were of a point that did not fail, so any outputs that they lack are not
        needed. A run that lacks the same ones may still be fitted."""
        for signature, model, rows in self._grouped(calls):
            for inputs in rows:
                if (outputs := self.session.lookup(signature, inputs)) is not None:
                    model.optional = model.optional | ~np.isfinite(outputs)

    def answer(self, site: CallSite, orders: Orders, rows: np.ndarray) -> np.ndarray:
        """NaN where there is neither a result nor a model."""
        signature, (found, is_known) = site.signature, self._known(site, orders, rows)
        fixed = rows[:, ~self._moving[signature]] if signature in self._moving else rows
        firsts, which = distinct_rows(fixed)
        for place, first in enumerate(firsts):
            if not (model := self._models.get(self._setting(signature, rows[first]))):
                continue
            own = which == place
            if model.fit and (lacking := own & ~is_known).any():
                at = rows[lacking]
                found[lacking] = model.slopes(at)[..., orders[0]] if orders else model.values(at)
            if self._draw is not None:
                found[own] += np.sign(irregular(model.noise.size, float, self._draw)) * model.noise
        return np.where(np.isnan(found), 0 if orders else 1, found) if self._fills_in else found

    @blas.one_thread()
    def uncertainty(self, moves: np.ndarray) -> np.ndarray:
        """See ``Fit.uncertainty``."""
        return np.mean([model.uncertainty(moves) for model in self._in_use], axis=0)

    @property
    def slopes_per_call(self) -> int:
        """The size of the largest Jacobian."""
        return max(np.size(m.outputs[:1]) * len(m.metric) for m in self._models.values())

    @property
    def metric(self) -> np.ndarray:
        """On moves of the variables: the larger, the sooner the outputs bend."""
        roots = [model.tangents @ model.metric for model in self._in_use]
        return np.mean([root @ root.T for root in roots], axis=0)

    def measure_noise(
        self, calls_at: Callable[[float], Calls], has_worked: Callable[[float], bool], eps: float
    ) -> bool:
        """Along a line, at one call of each model. Returns whether there is any."""

        def outputs(distances: np.ndarray) -> list[list[np.ndarray]]:
            calls = [
                (signature, rows[0], False)
                for distance in distances
                for signature, _, rows in self._grouped(calls_at(distance))
            ]
            found, count = self.session.results(calls), len(calls) // len(distances)
            # They are so close together that they would show a fit only noise.
            self.avoid([call[:2] for call in calls[count * int(distances[0] == 0) :]])
            return [
                [
                    own if has_worked(distance) else own * np.nan
                    for own in found[k * count :][:count]
                ]
                for k, distance in enumerate(distances)
            ]

        groups, (here,) = list(self._grouped(calls_at(0))), outputs(np.zeros(1))
        sizes, magnitudes = [len(own) for own in here], np.abs(np.concatenate(here))
        given = np.repeat([signature.simulator.given_noise for signature, *_ in groups], sizes)
        deviations, noisy = given * magnitudes, given > max(noise.CLEAN, 4 * eps)
        if np.isnan(given).any():
            found = noise.estimate(
                lambda distances: np.array([*map(np.concatenate, outputs(distances))]),
                max(noise.FIRST_SPACING, 100 * eps),
                eps,
            )
            deviations = np.where(np.isnan(given), found.deviations, deviations)
            noisy |= np.isnan(given) & (deviations > max(noise.CLEAN, 4 * eps) * found.variations)
        parts = np.split(np.nan_to_num(deviations, posinf=0), np.cumsum(sizes)[:-1])
        for (_, model, _), own, values in zip(groups, parts, here, strict=True):
            model.take_noise(own, values)
        measured = {model: (s.simulator, model.noise.size) for s, model, _ in groups}
        alike = {kind: model.noise for model, kind in measured.items()}
        for (signature, _), model in self._models.items():
            if model not in measured:  # under a condition that is not being run
                kind = signature.simulator, np.size(model.outputs[:1])
                model.noise = alike.get(kind, model.noise)
        return bool(noisy.any())

    def add_noise(self, here: Calls, beyond: Calls) -> None:
        """That of a rounded input, from the calls on the two sides of one of its jumps."""
        for (signature, model, a), (*_, b) in zip(
            self._grouped(here), self._grouped(beyond), strict=False
        ):
            ends = [self.session.lookup(signature, rows[0]) for rows in (a, b)]
            if ends[0] is not None and ends[1] is not None:
                step = np.nan_to_num(ends[1] - ends[0], posinf=0, neginf=0)
                model.noise = np.hypot(model.noise, step / 12**0.5)  # as for any uniform error
