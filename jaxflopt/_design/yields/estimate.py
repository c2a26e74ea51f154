"""Estimating a yield: by plain sampling, unless its first builds show that failures are rare."""

import contextlib
import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.sigmas.study import Study
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.yields import rare
from jaxflopt._design.yields.rare import Mixture
from jaxflopt._design.yields.sampling import PILOT, Builds, Tally, Z, wilson
from jaxflopt._external.session import Spent

_PLAIN_SHARE = 0.2  # of the builds, that come first
_LEAST_BUILDS = 100  # with fewer, the plain ones would show too little
# Failures are rare if they are less than this share of those, and too few to be counted to 10 %.
_RARE, _ENOUGH = 0.01, 100 * _PLAIN_SHARE

Share = tuple[float, tuple[float, float]]  # of the builds, with its 95 % interval


class Estimate(NamedTuple):
    shares: list[Share]  # that pass each specification, and then all of them
    tally: Tally
    plain: int  # builds; the rest were drawn about the worst-case points


def estimate(evaluator: Evaluator, x: PyTree, builds: Builds) -> Estimate:
    """It takes fewer builds if the budget needs that."""
    evaluator.touch(x)  # for the plots
    if builds.variation.netlist_draws:
        evaluator.touch_mean(x)
    if not (number := _affordable(evaluator, builds.number)):
        raise Spent
    tally = Tally(evaluator, x, number)
    tally.prepare(builds._replace(number=number).first())
    if not (builds.are_drawn and number >= _LEAST_BUILDS and is_worth_a_study(evaluator, number)):
        for deviates in builds.deviates(number):
            tally.add(deviates)
        return _counted(tally)
    plain, from_normals = int(_PLAIN_SHARE * number), builds.variation.from_normals
    fails = [tally.add(own) for own in builds.deviates(plain)]
    are_rare = tally.count - tally.passed[-1] < min(_RARE * plain, _ENOUGH)
    if are_rare and (mixture := _mixture(evaluator, x, plain, number)):
        further = partial(mixture.normals, builds.seed, builds.chunk)
        step = max((number - plain) // PILOT, 1)
        tally.prepare(from_normals(np.vstack([own[::step] for own in further()])))
        fails += [tally.add(from_normals(own), is_plain=False) for own in further()]
        every = itertools.chain(builds.normals(plain), further())
        weights = np.concatenate([*map(mixture.weights, every)])
        found = [mixture.estimate(weights * own) for own in np.hstack(fails)]
        return Estimate(_with_intervals(found), tally, plain)
    done = 0
    for deviates in builds.deviates(plain + _affordable(evaluator, number - plain)):
        if len(fresh := deviates[max(plain - done, 0) :]):
            tally.add(fresh)
        done += len(deviates)
    return _counted(tally)


def is_worth_a_study(evaluator: Evaluator, builds: int) -> bool:
    """The worst-case points take a simulator about one build for each draw."""
    return not evaluator.simulated or evaluator.request.variation.num_random <= builds


def _mixture(evaluator: Evaluator, x: PyTree, plain: int, number: int) -> Mixture | None:
    """The search for its centres may take half of what is left of a budget."""
    session, study = evaluator.session, evaluator.study or Study()
    with contextlib.suppress(Spent), np.errstate(all="ignore"):
        with session.sparing_half():
            study.move_to(evaluator, x)
            evaluator.study, failures = study, rare.failures(study)
        return Mixture.about(failures, plain, _affordable(evaluator, number - plain))
    return None


def _affordable(evaluator: Evaluator, number: int) -> int:
    """Of that many more builds."""
    left, each = evaluator.session.calls_left, evaluator.calls_per_build
    return min(number, int(left) // each) if left < np.inf and each else number


def _counted(tally: Tally) -> Estimate:
    shares = [(n / tally.count, wilson(n, tally.count)) for n in tally.passed.tolist()]
    return Estimate(shares, tally, tally.count)


def _with_intervals(found: list[tuple[float, float]]) -> list[Share]:
    """From chances of failure with their errors, whose logarithms are nearer to normal. A spec that
    no build has failed can fail no more often than all of them together do."""

    def share(chance: float, error: float) -> Share:
        factor = math.exp(Z * error / chance)
        return max(1 - chance, 0), (max(1 - chance * factor, 0), max(1 - chance / factor, 0))

    least = share(*found[-1])[1][0] if found[-1][0] else 0.0
    return [share(*own) if own[0] else (1.0, (least, 1.0)) for own in found]
