"""When compiling a solve's loop pays, and how well to compile it.

Steps are made in Python until they have taken as long as compiling would have. That never costs
much more than twice what the best choice in hindsight would. Times are forecast, in the seconds of
``_problem/cost.py``, and steps are counted. So a program does the same every time.
"""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import jax

from jaxflopt._methods.common import Algorithm
from jaxflopt._methods.default import working_set
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._problem.cost import Cost
from jaxflopt._problem.problem import Problem
from jaxflopt._solve import kernel

Options = dict[str, Any]  # of the compiler

_LOOP = 7.0  # to trace and compile the default solver
_OTHER_LOOPS = 0.4  # of that
_FUNCTIONS_IN_LOOP = 3  # times their compiling alone
_PYTHON, _PIVOT = 9e-4, 4e-5  # in a step; and for each variable, which adds about one pivot
_MOST_PIVOTS = 40  # beyond these, a compiled pivot is no quicker
_COMPILED = 1e-5  # a step, less its arithmetic
_ENTRY, _PASSES = 5e-10, 10  # of the Jacobian in a pass; and the passes besides the pivots
_QUICK_COMPILING, _QUICK_STEP = 0.45, 3.0  # against the full build's
_STEPS_PER_CALL = 3  # that its start and its answer are worth

# No optimisation by LLVM, nor XLA's two slowest passes over loops.
_QUICK_OPTIONS: Options = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
_CHEAP_JACOBIAN = 0.01  # with one that takes less, a stepped solve waits mostly for compiling


class Build(enum.IntEnum):
    STEPPED = 0
    QUICK = 1
    FULL = 2


class BuildTimes(NamedTuple):
    """Seconds, by ``Build``."""

    compiling: tuple[float, ...]
    step: tuple[float, ...]

    @classmethod
    def of(cls, problem: Problem, algorithm: Algorithm) -> "BuildTimes":
        if isinstance(algorithm, working_set.WorkingSet):
            problem = working_set.reduced(problem)
        cost, pivots = Cost.of(problem), problem.size * is_default(algorithm)
        loop = _LOOP * (1 if is_default(algorithm) else _OTHER_LOOPS)
        compiling = loop + _FUNCTIONS_IN_LOOP * cost.compiling
        arithmetic = cost.jacobian + _ENTRY * problem.entries * (_PASSES + pivots)
        python, full = _PYTHON + _PIVOT * min(pivots, _MOST_PIVOTS), _COMPILED + arithmetic
        return cls(
            (0, _QUICK_COMPILING * compiling, compiling), (python + full, _QUICK_STEP * full, full)
        )

    def steps_to_pay(self, current: Build, better: Build) -> float:
        saved = self.step[current] - self.step[better]
        return self.compiling[better] / saved if saved > 0 else math.inf


def is_default(algorithm: Algorithm) -> bool:
    return isinstance(algorithm, Default | working_set.WorkingSet)


@dataclasses.dataclass
class Usage:
    """Of the solves that one program could serve."""

    times: BuildTimes
    build: Build = Build.STEPPED
    steps: float = 0  # made with that build
    solves: int = 0  # that were stepped
    steps_per_solve: float = 0  # their mean

    def add_stepped(self, steps: float) -> None:
        self.steps, self.solves = self.steps + steps + _STEPS_PER_CALL, self.solves + 1
        self.steps_per_solve = self.steps / self.solves

    def add_compiled(self, solves: int = 1) -> None:
        """To read their own counts would be to wait for them."""
        self.steps += solves * self.steps_per_solve

    def choose(self, steps_ahead: float = 0) -> Build:
        """The build that is cheapest for the steps that are known to lie ahead, or for as many as
        have been made, if those are more."""
        steps, (compiling, step), best = max(self.steps, steps_ahead), self.times, self.build
        least = steps * step[best]
        for build in _BUILDS[best + 1 :]:
            if (total := compiling[build] + steps * step[build]) < least:
                best, least = build, total
        if best != self.build:
            self.build, self.steps = best, 0
        return best


_BUILDS = tuple(Build)


@functools.cache
def quick_options() -> Options:
    return known_options(_QUICK_OPTIONS)


def options_for_parts(problem: Problem) -> Options:
    """For the functions of a stepped solve. With these they compile up to twice as soon, and most
    run as fast. To ask XLA whether it knows them would take much of the time that they save."""
    if not kernel.is_tested_jax() or Cost.of(problem).jacobian > _CHEAP_JACOBIAN:
        return {}
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    has_older_emitters = jax.__version_info__[:2] <= (0, 10)
    return options | ({"xla_cpu_use_fusion_emitters": False} if has_older_emitters else {})


def known_options(options: Options) -> Options:
    """Those that this version of XLA knows. They must change nothing but speed and rounding."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: ()).lower().compile({name: options[name]})
        except (jax.errors.JaxRuntimeError, ValueError, TypeError):
            return False
        return True

    return {name: value for name, value in options.items() if is_known(name)}
