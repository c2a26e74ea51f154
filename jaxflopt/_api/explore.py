"""The least maximum over a whole box."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._api.multistart import Optimum, optima_table, summarise
from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._explore.clock import Clock, read_max_time
from jaxflopt._explore.findings import Findings
from jaxflopt._explore.on_models import OnModels
from jaxflopt._explore.polishing import Polisher
from jaxflopt._explore.search import Search
from jaxflopt._explore.stopping import Ending, Limits, summary
from jaxflopt._explore.watching import Watcher
from jaxflopt._problem import ranges as _ranges
from jaxflopt._problem.inputs import check_count, check_number, is_traced
from jaxflopt._problem.status import Status
from jaxflopt._runs import archive, checkpoint, devices
from jaxflopt._runs.archive import Path
from jaxflopt._runs.batch import join
from jaxflopt._runs.fingerprint import fingerprint
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.stepped_starts import as_batch
from jaxflopt._solve.call import Call, read_call
from jaxflopt._solve.progress import say
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Solution


class Improvement(NamedTuple):
    """One row of an ``ExploreHistory``."""

    evaluations: int
    seconds: float
    value: float


@dataclasses.dataclass(frozen=True, eq=False)
class ExploreHistory:
    """The best feasible value each time that it fell, and at the end. Index it for a row."""

    evaluations: np.ndarray
    seconds: np.ndarray
    value: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Improvement]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, row: int) -> Improvement:
        return Improvement(self.evaluations[row], self.seconds[row], self.value[row])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExploreResult:
    """The result of ``explore``.

    Attributes:
        best: The lowest feasible solution, or else the one with the least violation. Its
            ``success`` says that no nearby point is better, and nothing about the rest of the box.
        optima: The distinct points that were shown to be optima, the lowest first. The
            ``count`` and ``starts`` of each are the random starts from which the search reached it.
        history: The best ``value`` so far, against ``evaluations`` and ``seconds``.
        message: Why the search stopped, and how often it reached the best value.
        num_evals: The evaluations of the search, and of refining its best points.
    """

    best: Solution
    optima: list[Optimum]
    history: ExploreHistory
    message: str
    num_evals: int

    def __repr__(self) -> str:
        return "\n".join([repr(self.best), "", self.message, *optima_table(self.optima)])


def explore(
    errors: UserFunction,
    bounds: Any,
    args: PyTree = (),
    *,
    x0: PyTree = None,
    absolute: bool = False,
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    target: float | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: Path | None = None,
) -> ExploreResult:
    """Search all of ``bounds`` for the least maximum of ``errors(x, *args)``. It needs no start.

    It goes downhill from many points at once, on every core or device. Some are random, and most
    lie near the best optima so far. The solver of ``minimax`` then refines and tests the best. No
    search can prove that there is no better optimum, so the message says how often the best was
    reached.

    Args:
        errors: As for ``minimax``, as are ``args``, ``absolute``, ``ineq`` and ``eq``. They may be
            NaN in much of the box. With a simulator, it goes downhill from one point at a time.
        bounds: They must be finite. With no ``x0`` they give x its shape: a dict of
            ``(low, high)`` pairs, a list of pairs, or ``(lower, upper)``. A positive range whose
            ends differ by more than a factor of 4 is searched in logarithms.
        x0: One of the starts.
        target: Stop once the value is this low.
        max_evals: The most evaluations, each of which is a value with its gradient; or the
            most calls of a simulator.
        max_time: Seconds, compiling included. With no budget the search decides when to stop.
        seed: Without ``max_time``, the same seed gives the same answer on the same machine.
        progress: Show it on stderr. By default it is shown in a terminal or notebook, once the
            search has taken a few seconds.
        checkpoint: A file to save to as the search goes, and to go on from if it is there.

    >>> found = explore(lambda x: [(x**2 - 1) ** 2 + x / 4, x - 2], (-3, 3))
    >>> [round(optimum.value, 4) for optimum in found.optima]
    [-0.2538, 0.246]
    """
    clock = Clock()
    keywords: dict[str, Any] = dict(absolute=absolute, ineq=ineq, eq=eq, max_evals=max_evals)
    if is_traced(bounds):
        raise TypeError(_TRANSFORMED)
    x0 = _ranges.centre(bounds) if x0 is None else x0
    call = read_call("minimax", errors, x0, args, bounds=bounds, **keywords)
    exploration = Exploration(call, clock, target, max_time, seed, progress, checkpoint)
    return exploration.result(exploration.search())


class Exploration:
    """The workings of ``explore``, for a call that has been checked."""

    def __init__(
        self,
        call: Call,
        clock: Clock,
        target: float | None,
        max_time: float | None,
        seed: int,
        progress: bool | None,
        path: Path | None,
    ) -> None:
        check_count("seed", seed, 0)
        if target is not None:
            check_number("target", target, lambda v: np.ndim(v) == 0 and v == v, "one number")
        self._limits = Limits(target, call.inputs.max_evals or np.inf, read_max_time(max_time))
        ranges = _ranges.finite_ranges(call.inputs.bounds, call.inputs.x0)
        self._setup = setup = Setup.of(call, session_for(path))
        if setup.is_transformed:
            raise TypeError(_TRANSFORMED)
        self._clock, self._seed, self._path = clock, seed, path
        self._found = Findings(ranges, np.asarray(setup.flatten()[1]))
        kind = Polisher if setup.session is None else OnModels
        self._polisher = kind(setup, self._found, self._limits, clock)
        self._autosave = None if path is None else self._open(call, path, bool(progress))
        clock.earlier = self._found.seconds
        self._watcher = Watcher(progress, self._found, self._limits)

    def _open(self, call: Call, path: Path, says: bool) -> checkpoint.Autosave | None:
        archive.check_path(path)
        problem, found, session = fingerprint(call, self._setup), self._found, self._setup.session
        identity = checkpoint.Identity("search", problem, call.inputs.max_evals)
        if os.path.exists(path):
            saved = checkpoint.load(path, identity, session)
            if session is None:  # a simulator's search is replayed
                found.read(saved)
        if jax.process_count() > 1 and np.ptp(devices.gathered(found.descents)):
            raise ValueError(f"every host must see the same checkpoint at {path}")
        if jax.process_index() > 0:
            return None
        if says and found.evaluations:
            say(f"Resumed from {os.fspath(path)} after {found.evaluations} evaluations.")
        save = checkpoint.saver(path, identity, session, found.entries)
        save()  # so that a bad path fails before any work
        return checkpoint.Autosave(save)

    def search(self) -> Ending:
        with self._saving():
            if isinstance(self._polisher, OnModels):
                return self._polisher.search(self._seed, self._show)
            limits = self._polisher.left_for_the_search()
            search = Search(self._setup, self._found, limits, self._seed, self._clock)
            return search.run(self._confirm, self._show)

    def _confirm(self) -> bool:
        assert isinstance(self._polisher, Polisher)
        solution, target = self._polisher.lowest(), self._limits.target
        return target is not None and bool(solution._feasible and solution.value <= target)

    def _show(self) -> None:
        self._watcher.update()
        if self._autosave:
            self._autosave.if_due()

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        """Whatever ends the work, what has been found is saved."""
        try:
            try:
                yield
            finally:
                self._watcher.close()
                if self._autosave:
                    self._autosave.now()
        except KeyboardInterrupt as error:
            best = self._found.describe_best(self._setup.traced.layout.x)
            error.add_note(best + checkpoint.saved_note(self._path, self._autosave))
            raise

    @property
    def has_a_point(self) -> bool:
        return self._found.best.value < np.inf

    def result(self, ending: Ending) -> ExploreResult:
        found, polisher = self._found, self._polisher
        with self._saving():
            polisher.lowest(in_haste=ending is Ending.INTERRUPTED)
            if ending is not Ending.INTERRUPTED:
                polisher.others()
        solutions = join([as_batch(own.solution) for own in polisher.polished])
        many = summarise(solutions, solutions.x, sizes=found.ranges.sizes)

        def with_random_starts(optimum: Optimum) -> Optimum:
            starts = sorted(
                set().union(*(polisher.polished[k].source.starts for k in optimum.starts))
            )
            return optimum._replace(count=max(len(starts), 1), starts=np.array(starts or [0]))

        best, rows = many.best, np.reshape(found.history, (-1, 3))
        if best._feasible and np.isfinite(best.value):
            # The lanes' values are right to ten digits, so the last few may be a little too low.
            rows = np.append(rows, [[found.evaluations, found.seconds, float(best.value)]], axis=0)
            rows[:, -1] = np.maximum(rows[:, -1], rows[-1, -1])
        evaluations, seconds, values = rows.T
        return ExploreResult(
            best=best,
            optima=[*map(with_random_starts, many.optima)],
            history=ExploreHistory(evaluations.astype(int), seconds, values),
            message=summary(ending, found) + _why_untested(best),
            num_evals=found.evaluations,
        )


def _why_untested(best: Solution) -> str:
    if best.success:
        return ""
    if best.status == Status.MAX_EVALS:
        return " The best point is not yet fully refined. To finish, give its x to minimax."
    return " The best point is not known to be an optimum; its own message says why."


_TRANSFORMED = (
    "explore cannot run under jit, grad or vmap, since it decides in Python where to look next; "
    "run it first, and give its best x to minimax, which can"
)
