"""The merit function, and the rules for its penalty parameters (section 18.5).

The merit is Bandler and Charalambous's exact penalty: the worst error plus a weight times the worst
violation, with each constraint in its own units. The quadratic programme has a second, higher
weight, so that a step meets the linearised constraints whenever it can.
"""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import largest, select
from jaxflopt._core.executor import xp
from jaxflopt._methods.default.model import Point

_WEIGHT_MARGIN = 1.5  # over the multipliers: above 1 for exactness, and low for long steps
_ELASTIC_MARGIN = 100.0  # over them too, since the next point's may be far larger
_ELASTIC_FACTOR = 10.0  # by which the elastic weight rises or falls in one step
_ENOUGH_REDUCTION = 0.1  # a step that leaves a larger share of the violation raises it


class Penalty(NamedTuple):
    units: Array  # of each constraint
    weight: Array  # of the violation in the merit: as low as keeps the penalty exact
    elastic: Array  # its weight in the quadratic programme

    def violation(self, point: Point) -> Array:
        return largest(xp.maximum(point.constraints.values / self.units, 0))

    def merit(self, point: Point) -> Array:
        return point.value + self.weight * self.violation(point)

    def reset(self, point: Point, sizes: Array, variation: Array, restarted: Array) -> "Penalty":
        """For a new cycle. If an earlier attempt lost the constraints, they now come first."""
        elastic, (values, jacobian) = _ELASTIC_MARGIN * variation, point.constraints
        units = xp.maximum(xp.abs(values), xp.abs(jacobian) @ sizes)
        return Penalty(
            units=xp.where(units > 0, units, self.units),
            weight=xp.where(restarted & ~point.feasible, elastic, variation),
            elastic=elastic,
        )

    def steered(
        self, point: Point, multipliers: Array, left: Array, variation: Array, eps: float
    ) -> "Penalty":
        """After a programme whose step has these ``multipliers``, and has ``left`` a violation."""
        demand = multipliers @ self.units
        needed = _WEIGHT_MARGIN * demand
        met = self._replace(  # Powell's rule, by which a weight that is too high comes down
            weight=xp.minimum(xp.maximum(needed, (self.weight + needed) / 2), self.elastic),
            elastic=xp.maximum(
                _ELASTIC_MARGIN * xp.maximum(variation, demand), self.elastic / _ELASTIC_FACTOR
            ),
        )
        too_low = left > _ENOUGH_REDUCTION * self.violation(point)
        may_rise = (
            self.elastic < variation / eps**0.75
        )  # the objective keeps a quarter of its digits
        rise = xp.where(too_low & may_rise, _ELASTIC_FACTOR, 1)
        unmet = self._replace(weight=self.elastic, elastic=self.elastic * rise)
        return select(left > 100 * eps, unmet, met)  # less is the programme's own rounding
