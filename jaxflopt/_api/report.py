"""The report's printouts, as tables."""

import dataclasses
import functools
import textwrap
from collections.abc import Iterator
from typing import Any, TextIO

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._api.tables import cell_text, table
from jaxflopt._core import extrapolation, least_pth
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._methods.flopt2.transforms import BandlerCharalambous
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2
from jaxflopt._problem.function import Function
from jaxflopt._problem.inputs import check_count
from jaxflopt._problem.names import element_names
from jaxflopt._problem.problem import Values
from jaxflopt._runs.snapshot import Snapshot
from jaxflopt._runs.staged import Staged
from jaxflopt._solve.call import Call, Inputs
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Cycle, History, Solution, format_tree
from jaxflopt._solve.tracing import Traced

_SHOWN = 40  # rows of variables or errors
_ITERATION = "{:>9}  {:>11}  {:>14}  {:>14}  {}"


def report(
    run: Staged,
    every: int = 10,
    *,
    inputs: bool = True,
    detail: int = 2,
    file: TextIO | None = None,
) -> Solution:
    """Advance a ``Run`` to its end, printing what it does, and return its solution.

    Printing does not change the result. It evaluates the functions up to twice more for each cycle
    of ``Flopt2``, and those evaluations are not counted.

    Args:
        run: It may be part of the way through.
        every: Print every so many iterations, or none if 0. The report's IPT.
        inputs: Print the problem and the settings first. The report's ID.
        detail: 0 prints each cycle's result; 1 adds the estimates of each order and the normalised
            errors; 2 adds the multipliers. The report's JPRINT.
        file: Where to print, in place of stdout.
    """
    if not isinstance(run, Staged):
        raise TypeError(
            f"run must be a Run, such as Run(minimax, errors, x0), not {type(run).__name__}"
        )
    check_count("every", every, 0)
    if detail not in (0, 1, 2):
        raise ValueError(f"detail must be 0, 1 or 2, not {detail!r}")
    try:
        for text in printouts(run, every, inputs, detail):
            print(text, file=file, flush=True)
    except BaseException:
        run._pause()
        raise
    solution = run.solution
    print(f"{cycle_table(solution.history, run._setup.inputs.method)}\n\n{solution}", file=file)
    return solution


def cycle_table(history: History, method: Any) -> str:
    heads = ("cycle", _parameter_name(method), "evaluations", "kept", "objective")
    return table(heads, [(number, *row[:4]) for number, row in enumerate(history, 1)])


def printouts(run: Staged, every: int, inputs: bool, detail: int) -> Iterator[str]:
    """The text of all but the summary, a piece at a time, as the run advances."""
    pages = _Pages(run._call, run._setup, detail, run._attempt.earlier_cycles)
    if inputs:
        yield from pages.inputs()
    if resumption := run._take_resumption():
        yield resumption + "\n"
    closed, shown, headed = 0, -1, False
    while True:
        now: Any = run.snapshot
        if run.done or now.cycle > closed:
            history = run.solution.history
            # A history that is full holds the latest cycle in its last row.
            ended = min(now.cycle + run.done, len(history))
            for index in range(closed, ended):
                yield from pages.cycle(history, index, run.done and index == ended - 1, headed)
                headed = False
            closed = now.cycle
        elif every and now.evals and now.iterations // every > shown:
            if not headed:
                yield pages.heading(now.cycle, now.p)
                yield _ITERATION.format("iteration", "evaluations", "objective", "best value", "x")
            yield _iteration(now)
            shown, headed = now.iterations // every, True
        if run.done:
            break
        run.advance(1)
    if detail:
        yield from pages.answer(run.solution)


def _iteration(now: Snapshot) -> str:
    numbers = map(cell_text, (now.iterations, now.evals, now.objective, now.maximum))
    return _ITERATION.format(*numbers, format_tree(now.x))


def _parameter_name(method: Any) -> str:
    return "r" if isinstance(method, FiaccoMcCormick) else "p"


def _functions(traced: Traced, inputs: Inputs, x: Array, p: Array) -> tuple[Array, Array]:
    """The functions that ``Flopt2`` minimises, and their multipliers."""
    problem, _ = traced.flatten(inputs)
    assert isinstance(inputs.method, Flopt2)
    x = x.astype(problem.lower.dtype)
    values = Values(problem.errors(x), *problem.constraints(x))
    functions = BandlerCharalambous(problem, inputs.method).functions(x, values, jnp.int32(0))
    return functions, least_pth.multipliers(functions, p)


class _Pages:
    """The tables for one call."""

    def __init__(self, call: Call, setup: Setup, detail: int, earlier: int) -> None:
        """The ``earlier`` cycles were run by another version of the method, as a series apart."""
        self.call, self.setup, self.detail, self.earlier = call, setup, detail, earlier
        self.method: Any = call.inputs.method
        (self.problem, self.x0), self.layout = setup.flatten(), setup.traced.layout
        self.variables = element_names("x", self.layout.x, self.problem.size)
        stem = "f" if call.solver == "minimize" else "e"
        self.errors = element_names(stem, self.layout.errors, self.problem.errors.size)
        self.ineq, self.eq = (
            element_names(name, getattr(self.layout, name), function.size) if function else []
            for name, function in (("ineq", self.problem.ineq), ("eq", self.problem.eq))
        )

    def inputs(self) -> Iterator[str]:
        call, inputs, problem = self.call, self.setup.inputs, self.problem
        settings = {
            "solver": call.solver + (", of magnitudes" if call.absolute else ""),
            "variables": problem.size,
            "errors": len(self.errors),
            "inequalities": len(self.ineq) or None,
            "equalities": len(self.eq) or None,
            "p": inputs.p,
            "tol": inputs.tol,
            "max_evals": inputs.max_evals,
            "method": type(self.method).__name__ if self.method else "the default",
        }
        for field in dataclasses.fields(self.method) if self.method else ():
            value = getattr(self.method, field.name)
            is_long = field.name in ("hessian", "optimizer") and value is not None
            settings[field.name] = "given" if is_long else value
        yield "Input"
        for name, value in settings.items():
            if value is not None:
                yield f"  {name:13} {value if isinstance(value, str) else format_tree(value)}"
        limits = {"lower": problem.lower, "upper": problem.upper} if problem.bounded else {}
        yield ""
        yield _listing("variable", self.variables, {"start": self.x0, **limits})

    def heading(self, index: int, p: Numeric) -> str:
        return f"Cycle {index + 1}, {_parameter_name(self.method)} = {cell_text(p)}"

    def cycle(self, history: History, index: int, last: bool, headed: bool) -> Iterator[str]:
        row = history[index]
        yield "" if headed else self.heading(index, row.p)
        yield (
            f"  objective {cell_text(row.objective)} after {row.evaluations:.0f} evaluations, "
            f"with {row.kept:.0f} kept\n"
        )
        columns = {"minimiser": row.minimiser}
        if not self.detail or not isinstance(self.method, Flopt2 | FiaccoMcCormick):
            yield _listing("variable", self.variables, columns)
            return
        first = self.earlier if index >= self.earlier else 0
        estimates: Numeric = np.zeros((self.method.order + 1, self.problem.size), self.x0.dtype)
        with self.setup.stepped():
            for cycle, minimiser in enumerate(history.minimiser[first : index + 1]):
                estimates = extrapolation.extend(estimates, minimiser, cycle, self.method.factor)
        orders = range(1, min(index - first, self.method.order) + 1)
        columns |= {f"order {order}": estimates[order] for order in orders}
        yield _listing("variable", self.variables, columns)
        if isinstance(self.method, Flopt2) and len(self._function_names) > 1:
            following = extrapolation.predict(estimates, self.method.factor)
            yield self._functions_after(row, None if last or self.detail < 2 else following)

    def _functions_after(self, row: Cycle, following: Array | None) -> str:
        """At the estimate and, as the report has it, at the next start with the p just used."""
        values = np.asarray(self.setup.values(_functions, row.estimate, row.p)[0])
        columns = {"at estimate": values, "normalised": _normalised(values)}
        if following is not None:
            ahead, multipliers = self.setup.values(_functions, following, row.p)
            columns |= {"at next start": ahead, "normalised ": _normalised(ahead)}
            columns["multiplier"] = multipliers
        return _listing("function", self._function_names, columns, rank=values)

    @functools.cached_property
    def _function_names(self) -> list[str]:
        """In the order of ``BandlerCharalambous.functions``."""
        variables = self.variables if self.problem.bounded else []
        margins = [
            *self.ineq,
            *(f"({name} - lower)" for name in variables),
            *(f"(upper - {name})" for name in variables),
            *self.eq,
        ]
        terms = ["", *(f" - alpha {m}" for m in margins), *(f" + alpha {m}" for m in self.eq)]
        objectives = self.errors if self.problem.p is None else ["U"]
        return [objective + term for objective in objectives for term in terms]

    def answer(self, solution: Solution) -> Iterator[str]:
        errors = self._flat(solution.errors, self.problem.errors)
        errors = np.abs(errors) if self.problem.absolute else errors
        columns = {"value": errors, "normalised": _normalised(errors)}
        if self.detail > 1:
            columns["multiplier"] = self._flat(solution.multipliers, self.problem.errors)
        yield "At the answer"
        yield _listing("function", self.errors, columns, rank=errors)
        if self.detail > 1 and self.problem.num_constraints:
            multipliers = np.concatenate(
                [
                    self._flat(solution.ineq_multipliers, self.problem.ineq),
                    self._flat(solution.eq_multipliers, self.problem.eq),
                ]
            )
            names, columns = self.ineq + self.eq, {"multiplier": multipliers}
            yield _listing("constraint", names, columns, rank=np.abs(multipliers))

    @staticmethod
    def _flat(tree: PyTree, function: Function | None) -> np.ndarray:
        """In the order of the flat problem, which for a sampled function is point by point."""
        if function is None:
            return np.zeros(0)
        points = len(function.points[0]) if function and function.points else 1
        parts = [np.reshape(leaf, (points, -1)) for leaf in jax.tree.leaves(tree)]
        return np.concatenate(parts, axis=1).ravel()


def _normalised(values: Numeric) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(values) / np.max(np.asarray(values))


def _listing(head: str, names: list[str], columns: dict[str, Any], rank: Any = None) -> str:
    """A table with a row for each name; of a long one, the first rows or the highest in rank."""
    places = np.arange(len(names)) if rank is None else np.argsort(-rank, kind="stable")
    if rank is not None:
        places = places[rank[places] != -np.inf]  # what an infinite bound gives
    arrays = [np.asarray(column) for column in columns.values()]
    rows = [(names[i], *(array[i] for array in arrays)) for i in np.sort(places[:_SHOWN])]
    text = table((head, *columns), rows)
    if len(places) > _SHOWN:
        text += f"\nand {len(places) - _SHOWN} {'more' if rank is None else 'lower ones'}"
    return textwrap.indent(text, "  ") + "\n"
