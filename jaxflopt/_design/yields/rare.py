"""Rare failures, by importance sampling about the worst-case points.

Plain sampling needs some hundred million builds to measure one failure in a million. So builds are
drawn from a mixture of normal distributions, each centred where a limit is first broken. About
half of those fail, and each counts by how much less likely it really is. The plain builds that came
first are one part of the mixture, which keeps every weight bounded (Hesterberg, 1995).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxflopt._design.sigmas.distance import FARTHEST, Failure
from jaxflopt._design.sigmas.study import Study

_REACH = 2.0  # sigmas beyond the nearest failure; one that is further adds about a thousandth
_SAME = 0.5  # sigmas between two centres, which then count as one
_NEGLIGIBLE = 1e-3  # of the likeliest centre's chance
_WIDE_SHARE = 0.25  # of the builds, for a response whose failures surround the mean
_MATTERS = 0.1  # of the greatest move of a draw to any failure of such a response


def failures(study: Study) -> list[list[Failure]]:
    """For each specification, those that are in reach, from the nearest on."""
    return [
        [own for own, _ in study.failures(number, _REACH) if own.distance <= FARTHEST]
        for number in range(len(study.evaluator.request.specs))
    ]


class Part(NamedTuple):
    """Of the mixture."""

    mean: np.ndarray
    deviations: np.ndarray
    builds: int


class Mixture(NamedTuple):
    parts: list[Part]  # of which the first is the plain distribution

    @classmethod
    def about(cls, failures: list[list[Failure]], plain: int, more: int) -> "Mixture | None":
        """That many ``more`` builds, beside the ``plain`` ones. None if no failure is in reach."""
        centres, wide = list[np.ndarray](), []
        for found in failures:
            for own in found:
                if all(np.linalg.norm(own.normals - other) > _SAME for other in centres):
                    centres.append(own.normals * (own.distance > 0))
            wide += _wide([own.normals for own in found if own.row == found[0].row])
        if not (centres and more):
            return None
        ones = np.ones(len(centres[0]))
        shapes = [*((centre, ones) for centre in centres), *((0 * ones, own) for own, _ in wide)]
        chances = np.array([_chance(own) for own in [*centres, *(own for _, own in wide)]])
        # In proportion to the roots, so that each specification's own share is measured too.
        shares = np.sqrt(chances) * (chances > _NEGLIGIBLE * chances.max())
        shares[len(centres) :] *= _WIDE_SHARE * len(centres)
        counts = np.diff(np.round(more * np.append(0, np.cumsum(shares)) / shares.sum()))
        parts = [Part(*shape, int(n)) for shape, n in zip(shapes, counts, strict=True) if n]
        return cls([Part(0 * ones, ones, plain), *parts])

    def normals(self, seed: int, chunk: int) -> Iterator[np.ndarray]:
        """Of the further builds, part by part."""
        random = np.random.default_rng([seed, 2])
        for mean, deviations, count in self.parts[1:]:
            for first in range(0, count, chunk):
                shape = min(chunk, count - first), len(mean)
                yield mean + deviations * random.standard_normal(shape)

    def weights(self, normals: np.ndarray) -> np.ndarray:
        """The share of all real builds that each of those stands for."""
        logs = [
            math.log(count)
            - np.log(deviations).sum()
            + np.sum(normals**2 - ((normals - mean) / deviations) ** 2, axis=1) / 2
            for mean, deviations, count in self.parts
        ]
        return np.exp(-np.logaddexp.reduce(logs, axis=0))

    def estimate(self, weights: np.ndarray) -> tuple[float, float]:
        """The chance of failure and its standard error, from the weights of all the builds in
        order, with 0 for those that pass. Each part is a stratum."""
        strata = np.split(weights, np.cumsum([part.builds for part in self.parts])[:-1])
        variances = [len(own) * own.var(ddof=1) if len(own) > 1 else own[0] ** 2 for own in strata]
        return float(weights.sum()), math.sqrt(sum(variances))


def _chance(centre: np.ndarray) -> float:
    """Of lying beyond a plane through it."""
    return math.erfc(float(np.linalg.norm(centre)) / math.sqrt(2)) / 2


def _wide(points: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """More than two nearest failures of one row suggest a ring of them, as for a sum of squares.
    Then a part has the usual mean, and is widened in the draws that matter until it reaches them.
    It is returned with the nearest of those failures."""
    if len(points) <= 2:
        return []
    moves = np.abs(points).max(axis=0)
    matters = moves > _MATTERS * moves.max()
    return [(np.sqrt(1 + matters * (points[0] @ points[0]) / matters.sum()), points[0])]
