"""The best yield among allowed values, from the best centre if any value were allowed.

For JAX functions it is branch and bound, with a smoothed count of builds as its objective. That has
too sharp a valley for a simulator's models. There the search is for the most margin, with each
limit backed off by its spread, and a count then chooses among the neighbours of that answer.
"""

import bisect
import dataclasses
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.statement.allowed import Allowed, nearest_allowed
from jaxflopt._design.statement.extremes import BackOff
from jaxflopt._design.statement.request import Options, read_request
from jaxflopt._design.statement.spec import Spec, sides_of, weighted
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.yields import by_distance, sampling
from jaxflopt._design.yields.smoothed import Loss

_TOL = 1e-4  # of the logarithm of the smoothed yield
_MOST_PARTS_MOVED = 3  # in one neighbour, as a gain's resistor must move with its partners
_MOST_NEIGHBOURS = 300  # that are counted in one step
_SAMPLES = 48  # of a band, on which they are


def by_count(evaluator: Evaluator, x: PyTree, loss: Loss, allowed: Allowed) -> Outcome:
    request, given = evaluator.request, evaluator.request.options
    shared = {name: getattr(given, name) for name in ("ineq", "eq", "max_evals", "jit")}
    options = Options(objective=loss, tol=_TOL, **shared)
    asked = read_request(Spec(_nothing, upper=1.0), x, request.args, options)
    own = Evaluator(
        asked._replace(variables=request.variables), evaluator.session, evaluator.report
    )
    with own.running():
        return Plan(own, Budget(own)).run([x], allowed)[0]


def _nothing(*_: PyTree) -> Array:
    """A design needs a specification, and here the objective has them all."""
    return jnp.zeros(())


class RigidBuilds:
    """Each keeps the offset from the nominal response that it has at one centre. So only the
    nominal design need be run at any other."""

    def __init__(
        self, evaluator: Evaluator, responses: list[Response], x: PyTree, deviates: np.ndarray
    ) -> None:
        """The ``responses`` are those of the evaluator, on whatever is to answer for the builds."""
        self._evaluator, self._nominal = evaluator, evaluator.request.variation.nominal()
        self._x, self._offsets, self._spreads, self._samples = x, [], [], []
        for own in responses:
            values = own.scan(x, deviates)
            heights = sampling.worst_by_sample(own, values)
            self._samples.append(sampling.telling_samples(own, heights, _SAMPLES))
            self._offsets.append((values - own.scan(x, self._nominal))[..., self._samples[-1]])
            self._spreads.append(np.nan_to_num(values.std(axis=0), posinf=0))

    def with_most_margin(self, allowed: Allowed) -> Outcome:
        """Margins count in deviations, beyond as many of those as the centre has to spare."""
        evaluator, request = self._evaluator, self._evaluator.request
        pairs, distances, sizes = [*zip(evaluator.responses, self._spreads, strict=True)], [], []
        for own, spreads in pairs:
            units = np.tile(own.profiles[2] * spreads, (2, 1))
            margins = -own.violations(own.scan(self._x, self._nominal))[0]
            ratios = np.where(own.asks, margins / np.maximum(units, 1e-300), np.inf)
            distances.append(ratios.min())
            sizes.append(units.flat[ratios.argmin()])
        sigma, extremes = float(np.clip(min(distances), *by_distance.SIGMAS)), {}
        for own, spreads in pairs:
            blank = BackOff.none(sides_of(own.spec), own.size, own.domain.axes, request.num_parts)
            levels = np.log(np.maximum(sigma * spreads, 1e-300)) + np.zeros_like(blank.constant)
            extremes[own.case[1:]] = dataclasses.replace(blank, constant=levels)
        specs = weighted(request.specs, [*map(max, evaluator.by_spec(sizes))])
        options = request.options._replace(sigma=sigma)
        backed_off = evaluator.like(
            request._replace(specs=specs, options=options, extremes=extremes)
        )
        return Plan(backed_off, Budget(backed_off)).run([self._x], allowed)[0]

    def better_neighbours(self, x: PyTree, allowed: Allowed) -> Iterator[PyTree]:
        """Each better than the last. A step of each part is run, and the effects of several add."""
        tree, z = self._evaluator.request.variables.tree, flat(x)
        while True:
            here, moves = self._responses(z), [*_steps(z, allowed)]
            changes = [self._responses(z + move) - here for move in moves]
            groups = (
                group
                for count in range(1, _MOST_PARTS_MOVED + 1)
                for group in itertools.combinations(range(len(moves)), count)
                if np.count_nonzero(sum(moves[k] != 0 for k in group)) == count
            )
            chosen = max(
                itertools.islice(groups, _MOST_NEIGHBOURS),
                key=lambda group: self._share(here + sum(changes[k] for k in group)),
                default=(),
            )
            z = nearest_allowed(allowed, z + sum(moves[k] for k in chosen))[0]
            is_feasible = not self._evaluator.goals.objective_and_violation(tree(z))[1]
            if not (is_feasible and self._share(self._responses(z)) > self._share(here)):
                return
            yield tree(z)

    def _responses(self, z: np.ndarray) -> np.ndarray:
        """Of every case at its samples, flat."""
        x, cases = self._evaluator.request.variables.tree(z), self._evaluator.responses
        pairs = zip(cases, self._samples, strict=True)
        return np.concatenate([own.scan(x, self._nominal)[0][:, at].ravel() for own, at in pairs])

    def _share(self, responses: np.ndarray) -> float:
        """Of the builds that pass."""
        passes, end = np.ones(len(self._offsets[0]), bool), 0
        for own, at, offsets in zip(
            self._evaluator.responses, self._samples, self._offsets, strict=True
        ):
            upper, lower, weight = (profile[:, at] for profile in own.profiles)
            values, end = (
                responses[end : end + upper.size].reshape(upper.shape) + offsets,
                end + upper.size,
            )
            passes &= np.all(((lower <= values) & (values <= upper)) | (weight == 0), axis=(1, 2))
        return float(passes.mean())


def _steps(z: np.ndarray, allowed: Allowed) -> Iterator[np.ndarray]:
    """Of each part to its next allowed values."""
    for part, values in enumerate(allowed):
        place = -2 if values is None else bisect.bisect_left(values, z[part])
        for other in (place - 1, place + 1):
            if values is not None and 0 <= other < len(values):
                yield (values[other] - z[part]) * (np.arange(len(z)) == part)
