"""Problems solved, false successes and evaluations, beside SciPy's and NLopt's SLSQP."""

import dataclasses
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from benchmarks import check, peers
from benchmarks.generated import random_basis
from benchmarks.literature import LITERATURE
from benchmarks.solving import Rescaled, Units, rescalings, solve
from benchmarks.timing import geometric_mean, table
from jaxflopt.problems import LUKSAN_VLCEK, Problem

PEERS = {"SciPy SLSQP": peers.scipy_slsqp, "NLopt SLSQP": peers.nlopt_slsqp}


class Verdict(NamedTuple):
    name: str
    solved: bool
    success: bool
    false_success: bool  # claimed at a point that is infeasible or not a first-order optimum
    points: int


def _judge(problem: Problem, x: Any, success: Any, points: int, tol: float = 1e-6) -> Verdict:
    false = bool(success) and not check.stationary(problem, x)
    return Verdict(problem.name, check.solved(problem, x, tol), bool(success), false, points)


def _points(problem: Problem, solution: Any) -> int:
    """The default solver takes one Jacobian at each point, in the fewer passes."""
    return int(solution.num_evals) // min(problem.x0.size, np.size(solution.errors))


def _in_units(problem: Problem, units: Units) -> Problem:
    rescaled = Rescaled(problem)
    split = problem.absolute and bool(units.shift)
    function = rescaled.two_sided if split else rescaled.errors
    return dataclasses.replace(
        problem,
        function=lambda y: function(y, units),
        x0=problem.x0 * units.variables,
        absolute=problem.absolute and not split,
    )


def _mixed(problem: Problem, group: dict[str, list[Verdict]]) -> None:
    """In variables y, where x = basis @ y."""
    basis = random_basis(np.random.default_rng(0), problem.x0.size, 1e6)
    posed = dataclasses.replace(
        problem,
        function=lambda y: problem.function(basis @ y),
        x0=np.linalg.solve(basis, problem.x0),
    )
    solution = solve(posed, jit=False)
    x, points = basis @ np.asarray(solution.x), _points(problem, solution)
    group["jaxflopt"].append(_judge(problem, x, solution.success, points))
    for name, peer in PEERS.items():
        outcome = peer(posed)(posed.x0)
        group[name].append(_judge(problem, basis @ outcome.x, outcome.success, outcome.evaluations))


def reliability() -> None:
    """The 25 problems in other units and in a poor basis, and those from the literature."""
    verdicts: dict[str, dict[str, list[Verdict]]] = defaultdict(lambda: defaultdict(list))
    for problem in LUKSAN_VLCEK.values():
        ours = Rescaled(problem, jit=False)
        for label, units in rescalings(problem).items():
            tol = 1e-8 if label == "as given" else 1e-6
            group = verdicts[f"25 problems, {label}, to {tol:g}"]
            x, solution = ours(units)
            points = _points(problem, solution)
            group["jaxflopt"].append(_judge(problem, x, solution.success, points, tol))
            posed = _in_units(problem, units)
            for name, peer in PEERS.items():
                outcome = peer(posed)(posed.x0)
                x = outcome.x / units.variables
                group[name].append(_judge(problem, x, outcome.success, outcome.evaluations, tol))
        _mixed(problem, verdicts["25 problems, variables mixed with condition 1e6, to 1e-06"])
    group = verdicts[f"{len(LITERATURE)} from the literature, to 1e-06"]
    for problem in LITERATURE.values():
        solution = solve(problem, jit=False)
        points = _points(problem, solution)
        group["jaxflopt"].append(_judge(problem, solution.x, solution.success, points))
        for name, peer in PEERS.items():
            outcome = peer(problem)(problem.x0)
            group[name].append(_judge(problem, outcome.x, outcome.success, outcome.evaluations))

    print("Each cell: solved / false successes / points evaluated (geometric mean when solved).\n")
    table(
        ["Problems", "jaxflopt", *PEERS],
        ([label, *map(_cell, group.values())] for label, group in verdicts.items()),
    )
    for label, group in verdicts.items():
        for verdict in group["jaxflopt"]:
            if not (verdict.solved and verdict.success):
                print(f"{label}: {verdict}")


def _cell(verdicts: list[Verdict]) -> str:
    points = [verdict.points for verdict in verdicts if verdict.solved]
    effort = f"{geometric_mean(points):.0f}" if points else "-"
    return f"{len(points)} / {sum(verdict.false_success for verdict in verdicts)} / {effort}"
