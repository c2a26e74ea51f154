"""What a design has done so far, and its checkpoint.

All of it is the user's: designs, the bounds that are left to search, and a simulator's runs. A
working set and models are made again from those, so no change of the method touches the format.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core.arrays import irregular
from jaxflopt._core.types import PyTree
from jaxflopt._design.search.branch import Node, Tree
from jaxflopt._design.search.budget import Budget, Round
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.statement.tolerance import distribution_name
from jaxflopt._design.statement.variables import Bounds, flat, nominal
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Candidate, Judge
from jaxflopt._explore.findings import PREFIX, Findings
from jaxflopt._problem.ranges import Ranges
from jaxflopt._problem.status import Status
from jaxflopt._runs import archive, checkpoint, fingerprint
from jaxflopt._runs.archive import Path
from jaxflopt._solve.call import read_call
from jaxflopt._solve.solution import format_tree

_OF_NODE = ("bound", "lower", "upper", "start")
_UNCHECKED = ", but it has not been checked at every corner and condition"


class Finished(NamedTuple):
    """How the run from one start ended; or in a trade-off, the design for one limit."""

    z: np.ndarray
    feasible: bool
    status: int
    message: str
    accuracy: float | None
    evaluations: int  # by then, in all
    rounds: int


class Confirmed(NamedTuple):
    """What became of an answer at its second look. A checkpoint holds it as JSON."""

    of: list[float]  # that answer, and its status
    z: list[float]
    feasible: bool
    status: int
    message: str
    accuracy: float | None
    fidelities: list[tuple[int, bool]]  # at which it was designed again, in order
    search: tuple[bool, int, float] | None


class _Best(NamedTuple):
    """For the note on an exception. The lower, the better."""

    order: tuple[float, ...]  # of which the last is what is minimised
    z: PyTree
    remark: str = ""


class Record:
    def __init__(self, budget: Budget, evaluator: Evaluator, outer: "Record | None" = None) -> None:
        """Each design of a trade-off has its own, which keeps the ``outer`` one up to date."""
        self.budget, self._evaluator, self._outer = budget, evaluator, outer
        self._judge = Judge(evaluator, Aim.of(evaluator.request))
        self.finished: list[Finished] = []
        self.confirmed: list[Confirmed] = []
        self._calls_without_second_look = -1  # of a file from a version that took none
        self.latest: np.ndarray | None = outer and outer.latest  # type: ignore[assignment]
        self.explored: np.ndarray | None = None  # the best design of exploring with a simulator
        self._checked: _Best | None = None
        self._moved: _Best | None = None  # a search on models, since the last check
        self._search: dict[str, np.ndarray] = {}
        self._tree: Tree | None = None
        self._findings: Findings | None = None  # of exploring
        self._saved: checkpoint.Saved | None = None
        self._autosave: checkpoint.Autosave | None = None

    @contextlib.contextmanager
    def kept_in(self, path: Path | None, settings: dict[str, Any]) -> Iterator[None]:
        """``settings`` are those of the call that its request does not hold."""
        if path is not None:
            self._open(path, settings)
        try:
            yield
        except BaseException as error:
            if note := self._best_so_far(error) + checkpoint.saved_note(path, self._autosave):
                error.add_note(note.strip())
            raise
        finally:
            if self._autosave:
                self._autosave.now()
                self._evaluator.session.ledger.on_result = None

    def _best_so_far(self, error: BaseException) -> str:
        found, z0 = self._findings, self._evaluator.request.variables.start
        spent = f"After {len(self.budget.history)} rounds and {self.budget.evaluations} evaluations"
        best = min(filter(None, [self._checked, self._moved]), key=lambda b: b.order, default=None)
        if self._tree and self._tree.best:
            best = _Best(self._judge.order(self._tree.best.best), self._tree.best.best.z)
        if found and found.best.value < np.inf:
            vars(error)["x"] = best.z if best else found.x(found.best, z0)  # for the command line
            if best is None:
                return f"{spent}. {found.describe_best(z0)}"
        if best is None:
            return ""
        return (
            f"{spent}, the best design so far is x = {format_tree(nominal(best.z), digits=17)}. "
            f"Its {self._judge.goal_name} is {best.order[-1]:.10g}{best.remark}."
        )

    def findings(self, ranges: Ranges, z0: PyTree) -> Findings:
        """Those of exploring, with any that the checkpoint holds."""
        self._findings = Findings(ranges, flat(z0))
        if self._saved:
            self._findings.read(self._saved)
        return self._findings

    @property
    def has_rounds(self) -> bool:
        """Whether the exchange has begun, after which its starts must not change."""
        return bool(self.finished) or self.latest is not None

    @property
    def has_tree(self) -> bool:
        """Whether the checkpoint's search over allowed values had begun."""
        return bool(self._search)

    @property
    def has_only_recalled(self) -> bool:
        """A job that was finished before answers had a second look. It must take no more runs."""
        return self._evaluator.session.calls == self._calls_without_second_look

    def after_confirming(self, confirmed: Confirmed) -> None:
        self.confirmed.append(confirmed)
        self._changed(now=True)

    def after_round(self, latest: Candidate) -> None:
        if self._tree is None and latest.finite:
            self.latest, self._moved = flat(latest.z), None
            found = _Best(self._judge.order(latest), latest.z, _UNCHECKED * (not latest.complete))
            self._checked = min(found, self._checked or found, key=lambda best: best.order)
        self._changed(now=self._tree is None)

    def after_move(self, z: PyTree, value: float, violation: float, is_nominal: bool) -> None:
        """Of a search on models."""
        if self._tree is None:
            is_whole = self._evaluator.box.count == len(self._evaluator.request.conditions) == 1
            self._moved = _Best((False, 0, violation, value), z, _UNCHECKED * (not is_whole))
            self.latest = self.latest if is_nominal else flat(z)
        self._changed(now=False)

    def after_descending(self, best: np.ndarray, violation: float) -> None:
        """An iteration of exploring with a simulator."""
        self.explored = best
        if self._judge.aim.soft and violation < np.inf:
            self.after_move(self._evaluator.request.variables.tree(best), violation, 0, True)
        else:
            self._changed(now=False)

    def after_start(self, outcome: Outcome) -> None:
        best, self.latest = outcome.best, None
        spent = self.budget.evaluations, len(self.budget.history)
        self.finished.append(Finished(flat(best.z), best.feasible, *outcome[1:], *spent))
        self._changed(now=True)

    def after_design(self, outcome: Outcome) -> None:
        """Of a trade-off, whose next design has other limits."""
        self._checked = self._moved = self._tree = None
        self.after_start(outcome)

    def after_step(self) -> None:
        """Of exploring, or of the search over allowed values."""
        self._changed(now=False)

    def reopen_if_only_met(self) -> None:
        """What ``until_met`` had stopped goes on, now that the most margin is wanted."""
        statuses = [start.status for start in self.finished]
        if Status.MET in statuses:
            first = statuses.index(Status.MET)
            self.latest, self.finished = self.finished[first].z, self.finished[:first]

    def restore(self, tree: Tree, root: Outcome, bounds: Bounds) -> bool:
        """The search as it stood, if it had begun."""
        self._tree, saved = tree, self._search
        if not saved:
            return False
        tree.exchange.working.take(root.best)
        parts = (saved[f"search/{name}"].tolist() for name in _OF_NODE)
        tree.open = sorted(
            Node(bound, tuple(lower), tuple(upper), tuple(start))
            for bound, lower, upper, start in zip(*parts, strict=True)
        )
        tree.nodes = int(saved["search/nodes"])
        assumed = Status.CONVERGED if tree.discrete.all() else root.status
        status = Status(int(saved.get("search/status", assumed)))
        accuracy = _accuracy(saved.get("search/accuracy", -1))
        tree.recall(saved["search/best"], bool(saved.get("search/feasible")), status, accuracy)
        assert tree.best
        is_unfinished = status in (Status.MAX_EVALS, Status.MET) and not tree.is_met
        is_in_doubt = not (tree.best.best.feasible or "search/feasible" in saved)  # as from 1.2
        if is_unfinished or is_in_doubt:
            tree.best = None
            tree.consider(saved["search/best"], bounds)
        return True

    def _changed(self, now: bool) -> None:
        if outer := self._outer:
            outer._checked, outer._moved = self._checked, self._moved
            # With several starts the file could not say from which one that design came.
            outer.latest = outer.latest if self.finished else self.latest
            outer._changed(now)
        if self._autosave:
            (self._autosave.now if now else self._autosave.if_due)()

    def _open(self, path: Path, settings: dict[str, Any]) -> None:
        archive.check_path(path)
        evaluator, request = self._evaluator, self._evaluator.request
        session = evaluator.session if evaluator.simulated else None
        identity = checkpoint.Identity(
            "design", _fingerprint(evaluator, settings), request.options.max_evals
        )
        if os.path.exists(path):
            saved = checkpoint.load(path, identity, session)
            if session:
                session.inherit()
            if not saved.is_outdated:  # in which case it goes on from its runs alone
                self._read(saved)
            evals = self.budget.evaluations
            evaluator.report.line(f"Resumed from {os.fspath(path)} after {evals} evaluations.")
        save = checkpoint.saver(path, identity, session, self._entries)
        save()  # so that a bad path fails before any work
        self._autosave = checkpoint.Autosave(save)

    def _entries(self) -> dict[str, Any]:
        tree, finished = self._tree, self.finished
        size = len(flat(self._evaluator.request.variables.start))
        found = {
            "state/evals": np.int64(self.budget.evaluations),
            "state/history": np.reshape(self.budget.history, (-1, len(Round._fields))),
            "state/latest": np.zeros((0, size)) if self.latest is None else self.latest[None],
            "starts/x": np.reshape([start.z for start in finished], (-1, size)),
            "starts/feasible": np.array([start.feasible for start in finished], bool),
            "starts/status": np.array([start.status for start in finished], int),
            "starts/message": np.array([start.message for start in finished], str),
            "starts/accuracy": np.array([_stored(start.accuracy) for start in finished], float),
            "starts/evals": np.array([start.evaluations for start in finished], int),
            "starts/rounds": np.array([start.rounds for start in finished], int),
        }
        if not self.has_only_recalled:
            texts = [json.dumps(own, default=np.generic.item) for own in self.confirmed]
            found["state/confirmed"] = np.array(texts, str)
        if self.explored is not None:
            found["state/explored"] = self.explored
        if self._findings:
            found |= self._findings.entries()
        elif self._saved:
            found |= {n: a for n, a in self._saved.arrays.items() if n.startswith(PREFIX)}
        if tree is None or tree.best is None or not tree.best.best.complete:
            return found | self._search
        nodes, best = tree.remaining, tree.best
        found |= {
            f"search/{name}": np.array([getattr(n, name) for n in nodes]) for name in _OF_NODE
        }
        return found | {
            "search/nodes": np.int64(tree.nodes),
            "search/best": flat(best.best.z),
            "search/feasible": np.bool_(best.best.feasible),
            "search/status": np.int64(best.status),
            "search/accuracy": np.float64(_stored(best.accuracy)),
        }

    def _read(self, saved: checkpoint.Saved) -> None:
        budget, names = self.budget, ("x", "feasible", "status", "message")
        self._saved, budget.in_solves = saved, int(saved.entry("state/evals"))
        budget.history = [
            Round(a, b, int(c), int(d)) for a, b, c, d in saved.entry("state/history").tolist()
        ]
        if "state/confirmed" in saved.arrays:
            self.confirmed = [Confirmed(*json.loads(own)) for own in saved.entry("state/confirmed")]
        else:
            self._calls_without_second_look = self._evaluator.session.calls
        self.latest = next(iter(saved.entry("state/latest")), None)
        self.explored = saved.arrays.get("state/explored")
        columns = [saved.entry(f"starts/{name}") for name in names]
        # Version 1.2 stored none of these. All that it had spent counts for the first.
        defaults = {"accuracy": -1, "evals": budget.evaluations, "rounds": len(budget.history)}
        for name, default in defaults.items():
            columns.append(saved.arrays.get(f"starts/{name}", np.full(len(columns[0]), default)))
        self.finished = [
            Finished(z, bool(a), int(b), str(c), _accuracy(d), int(e), int(f))
            for z, a, b, c, d, e, f in zip(*columns, strict=True)
        ]
        if saved.has("search/"):
            needed = {
                f"search/{n}": saved.entry(f"search/{n}") for n in (*_OF_NODE, "nodes", "best")
            }
            self._search = needed | {
                n: a for n, a in saved.arrays.items() if n.startswith("search/")
            }


def _stored(accuracy: float | None) -> float:
    return -1 if accuracy is None else accuracy


def _accuracy(stored: Any) -> float | None:
    return None if stored < 0 else float(stored)


def _fingerprint(evaluator: Evaluator, settings: dict[str, Any]) -> fingerprint.Fingerprint:
    """The functions are evaluated at the start and near it, but a simulator only at the start."""
    request = evaluator.request
    z, options, centre = flat(request.variables.start), request.options, request.variation.nominal()
    near = np.clip(
        z + 0.05 * irregular(len(z), z.dtype) * np.where(z != 0, z, 1), *request.variables.bounds
    )
    points = [
        request.variables.start,
        request.variables.start if evaluator.simulated else request.variables.tree(near),
    ]
    measured = {
        f"function/{place}": np.array([response.scan(point, centre).ravel() for point in points])
        for place, response in enumerate(evaluator.responses)
    }
    measured["constraints"] = np.array(
        [evaluator.goals.objective_and_violation(point) for point in points], float
    )
    call = read_call(
        "minimax", request.specs[0].response, request.x0, request.args, method=options.method
    )
    is_limited = any(spec.conditions for spec in request.specs)  # or no entry, as in older files
    variation = request.variation
    distributions = [distribution_name(own.distribution) for own in variation.quantities]
    parts = {
        "precision": [z.dtype.name],
        "start": request.x0,
        "args": call.task.functions(call.inputs.arrays)[-1],
        "conditions": [list(condition) for condition in request.conditions],
        "bounds": request.variables.bounds,
        "method": fingerprint.method_parts(call.inputs.method),
        "tol": options.tol,
        "sources": evaluator.session.ledger.identities(),
        "specs": [[r.domain.grid, *r.profiles, bool(r.spec.hard)] for r in evaluator.responses],
        "specs/conditions": [np.array([own[1:] for own in request.cases])] * is_limited,
        "tolerances": [variation.relative, variation.absolute],
        "tolerances/more": [variation.widths, np.array(variation.lots), distributions]
        * any(request.entries),
        "tolerances/sigma": [options.sigma, len(variation.quantities)] * bool(options.sigma),
    }
    return fingerprint.summarise(parts | settings, measured)
