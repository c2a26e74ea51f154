"""The one place that chooses the answer of a solve with a simulator.

It sees every point that is simulated, a difference too, so none of them beats the answer.
"""

from typing import Any

import numpy as np

from jaxflopt._core import control, executor
from jaxflopt._external.simulation import Simulation
from jaxflopt._methods.common import Best, Result
from jaxflopt._methods.rough.poll import Poll, rounding
from jaxflopt._methods.rough.seen import Point, Seen
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._problem.problem import Problem


def simulated(problem: Problem, simulation: Simulation, x: np.ndarray) -> Point:
    return _point(problem, x, simulation.values(x))


class Referee(Seen):
    def __init__(self, problem: Problem, simulation: Simulation, start: Point) -> None:
        super().__init__(start, lambda point: point.violation)
        self.problem, self.simulation = problem, simulation
        self.bounds = np.asarray(problem.lower), np.asarray(problem.upper)
        self.grains = np.zeros(problem.size)  # the lengths of the rounded variables' steps
        self._offered = start.x
        simulation.has_crashed = self._has_crashed

    def offer(self, best: Best) -> None:
        """A method's own."""
        if best.finite and not np.array_equal(best.x, self._offered):
            self._has_crashed(x := np.asarray(best.x))
            self._offered = x

    def best_beside(self, own: Best) -> Best:
        """A method's ``own`` may count as feasible within a tolerance."""
        x, errors, _, rows = self.best
        other = Best.at(self.problem, x, errors, rows, np.all(rows <= 0))  # type: ignore[arg-type]
        return own.offer(control.conformed(other, own))

    def beats(self, claim: Result) -> bool:
        return bool(self.best_beside(claim.best).value < claim.best.value - claim.accuracy)  # type: ignore[operator]

    def chart(self, x: np.ndarray) -> Chart:
        """No variable's size is less than it was at the start."""
        chart = Chart(x, self.bounds)
        chart.sizes = np.maximum(chart.sizes, Chart(self.start.x, self.bounds).sizes)
        return chart

    def poll(self, x: np.ndarray, variables: np.ndarray, noise: float) -> bool:
        """Returns whether any acts in steps that exceed that relative ``noise``."""
        if not (variables.any() and self.simulation.is_differenced):
            return False
        problem, chart = self.problem, self.chart(x)

        def simulate(move: np.ndarray) -> Point | None:
            return self.note(simulated(problem, self.simulation, chart.moved(x, move, self.bounds)))

        centre = simulated(problem, self.simulation, x)
        blur = rounding(centre, max(noise, problem.eps))
        steps = Poll(simulate, centre, blur).steps(variables * problem.eps**0.5, self.grains > 0)
        for step in steps:
            self.grains[step.variable] = step.length
        return bool(steps)

    def _has_crashed(self, x: np.ndarray) -> bool:
        values = self.simulation.known(x)
        if values is None or not np.array_equal(x, np.clip(x, *self.bounds)):
            return False
        return self.note(_point(self.problem, x, values)) is None


def _point(problem: Problem, x: np.ndarray, values: Any) -> Point:
    with executor.stepped():
        rows = problem.objective_rows(values.errors), problem.constraint_rows(*values[1:])
    return Point(x, values.errors, *map(np.asarray, rows))
