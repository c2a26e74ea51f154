"""The problem as the methods see it: real functions of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import largest, quotient
from jaxflopt._core.control import for_each, stop_gradient
from jaxflopt._core.executor import always_compiled, xp
from jaxflopt._core.types import Numeric
from jaxflopt._problem import lower_bound
from jaxflopt._problem.function import Function

_MOST_VARIABLES = 500  # for dense matrices, whose cost for a step grows with the cube
_MOST_ENTRIES = 3 * 10**7  # of a Jacobian, of which the dense solver holds several: about 1 GB


class Values(NamedTuple):
    """What the user's functions return at one point, flattened. Errors may be complex."""

    errors: Array
    ineq: Array
    eq: Array


class Linear(NamedTuple):
    """Real functions and their Jacobian at one point."""

    values: Array
    jacobian: Array


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["errors", "ineq", "eq", "lower", "upper", "p"],
    meta_fields=["absolute", "bounded", "eps"],
)
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise the maximum of ``errors``, or with ``p`` their least pth objective.

    The leaves are the parameters with respect to which a solution can be differentiated.
    """

    errors: Function
    ineq: Function | None
    eq: Function | None
    lower: Array
    upper: Array
    p: Array | None
    absolute: bool
    bounded: bool  # whether the caller gave bounds at all
    eps: float  # the precision of the coarsest number involved

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def functions(self) -> tuple[Function, ...]:
        return tuple(f for f in (self.errors, self.ineq, self.eq) if f is not None)

    @property
    def num_rows(self) -> int:
        """The number of one-sided rows that stand for the errors."""
        return self.errors.size * (4 if self.errors.is_complex else 2 if self.absolute else 1)

    @property
    def num_objectives(self) -> int:
        """The length of ``objective_rows``."""
        return self.num_rows if self.p is None else 1

    @property
    def num_ineq(self) -> int:
        return self.ineq.size if self.ineq else 0

    @property
    def num_constraints(self) -> int:
        """The number of one-sided rows that stand for the constraints."""
        return self.num_ineq + (2 * self.eq.size if self.eq else 0)

    @property
    def is_simulated(self) -> bool:
        return any(function.sites for function in self.functions)

    @property
    def gradient_cost(self) -> int:
        """The evaluations that one gradient counts as."""
        if self.is_simulated:
            return self.size + 1
        return 1 if all(f.modes.reverse for f in self.functions) else self.size

    @property
    def jacobian_cost(self) -> int:
        return self.size + 1 if self.is_simulated else self.errors.passes(self.size)

    @property
    def linearisation_cost(self) -> int:
        """The evaluations that the Jacobian of ``objective_rows`` counts as."""
        return self.jacobian_cost if self.p is None else self.gradient_cost

    @property
    def entries(self) -> int:
        """The size of the Jacobian of all the rows."""
        return self.size * (self.num_objectives + self.num_constraints)

    @property
    def is_large(self) -> bool:
        """Whether dense matrices would cost too much time or memory."""
        return self.size > _MOST_VARIABLES or self.entries > _MOST_ENTRIES

    def room(self, x: Array) -> Array:
        """The distances to the lower bounds, then to the upper ones; none without bounds."""
        return xp.concatenate([x - self.lower, self.upper - x]) if self.bounded else x[:0]

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper) if self.bounded else x

    def constraints(self, x: Array) -> tuple[Array, Array]:
        return self.ineq(x) if self.ineq else x[:0], self.eq(x) if self.eq else x[:0]

    def values(self, x: Array) -> Values:
        return Values(self.errors(x), *self.constraints(x))

    def magnitudes(self, errors: Array) -> Array:
        """The numbers whose maximum counts, with a finite derivative where a modulus is 0."""
        if not self.absolute:
            return errors
        zero = errors == 0
        return xp.where(zero, errors.real, xp.abs(xp.where(zero, 1, errors)))

    def value(self, errors: Array) -> Array:
        """The objective that the caller asked for."""
        magnitudes = self.magnitudes(errors)
        if self.p is None:
            return xp.max(magnitudes)
        value = least_pth.objective(magnitudes, self.p)
        return xp.maximum(value, 0) if self.absolute else value

    @property
    def _is_squared(self) -> bool:
        """A p-norm has a kink at 0, so the methods minimise half its square. The next five
        functions are all that know it."""
        return self.p is not None and self.absolute

    def smooth_value(self, errors: Array, p: Array, width: Numeric = None) -> Array:
        """What the methods minimise for a least pth objective, perhaps ``rounded`` near 0."""
        magnitudes = self.magnitudes(errors)
        if width is not None:
            magnitudes = least_pth.rounded(magnitudes, p, width)
        value = least_pth.objective(magnitudes, p)
        return xp.maximum(value, 0) ** 2 / 2 if self._is_squared else value

    def reported(self, minimised: Array) -> Array:
        """The caller's value, from the one that the methods minimise."""
        return xp.sqrt(2 * minimised) if self._is_squared else minimised

    def reported_rise(self, minimised: Array, rise: Array) -> Array:
        """The same for a change of it."""
        if not self._is_squared:
            return rise
        return self.reported(minimised + rise) - self.reported(minimised)

    def reported_slope(self, value: Array) -> Array:
        """The derivative of ``reported``, where the caller's is ``value``."""
        return quotient(1, value) if self._is_squared else xp.ones_like(value)

    def minimised_share(self, share: Array) -> Array:
        """A negligible share of what is minimised, from one of the caller's value. Its square
        would be exact, but out of reach at a zero where the Jacobian is singular."""
        return share**1.5 if self._is_squared else share

    @property
    def takes_magnitudes(self) -> bool:
        return lower_bound.takes_magnitudes(self.errors.jaxpr) and not self.errors.runs_source

    def least_value(self, x: Array) -> Array:
        """A lower bound on what is minimised, from the form of the errors alone."""
        if self.absolute or not self.takes_magnitudes:
            return xp.full((), 0 if self.absolute else -xp.inf, x.dtype)
        return self._least_error(x)

    @always_compiled
    def _least_error(self, x: Array) -> Array:
        ends = self.errors.lower_bounds(x)
        return xp.max(xp.where(xp.isnan(ends), -xp.inf, ends))

    def objective_rows(self, errors: Array) -> Array:
        """The functions whose maximum is minimised, and to which multipliers belong."""
        return self.rows(errors) if self.p is None else self.smooth_value(errors, self.p)[None]

    def rows(self, errors: Array) -> Array:
        """Smooth real functions whose maximum is the worst error.

        A modulus has two sides. A complex one is also fenced in across its phase, by two rows that
        matter only as it nears 0, where they let a step reach the tip of the cone.
        """
        if self.errors.is_complex:
            errors = xp.concatenate([self.magnitudes(errors), (_unphase(errors) * errors).imag])
        return xp.concatenate([errors, -errors]) if self.absolute else errors

    def constraint_rows(self, ineq: Array, eq: Array) -> Array:
        """The constraints, or their Jacobians, as functions that must not be positive."""
        return xp.concatenate([-ineq, eq, -eq])

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """Constraint rows by kind: the inequalities, and the two sides of the equalities."""
        middle = (self.num_ineq + self.num_constraints) // 2
        return rows[: self.num_ineq], rows[self.num_ineq : middle], rows[middle:]

    def net(self, multipliers: Array) -> Array:
        """Multipliers of the constraint rows, less what the two sides of an equality cancel."""
        ineq, above, below = self.split(multipliers)
        return xp.concatenate([ineq, xp.maximum(above - below, 0), xp.maximum(below - above, 0)])

    def violation(self, x: Array, constraint_rows: Array) -> Array:
        """The worst violation of a constraint or a bound, in the caller's units."""
        worst = largest(xp.maximum(constraint_rows, 0))
        return xp.maximum(worst, largest(x - self.clip(x))) if self.bounded else worst

    @always_compiled
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The errors, and the constraints' rows."""
        return self.errors(x), self.constraint_rows(*self.constraints(x))

    @always_compiled
    def lagrangian_gradient(
        self, x: Array, multipliers: tuple[Array, Array]
    ) -> tuple[Array, Array, Array]:
        """After what ``evaluate`` gives. The ``multipliers`` are those of both kinds of row."""

        def lagrangian(x: Array) -> tuple[Array, tuple[Array, Array]]:
            errors, constraints = self.evaluate(x)
            value = multipliers[0] @ self.objective_rows(errors) + multipliers[1] @ constraints
            return value, (errors, constraints)

        gradient, (errors, constraints) = jax.grad(lagrangian, has_aux=True)(x)
        return errors, constraints, gradient

    @always_compiled
    def linearise(
        self, x: Array, p: Array | None, width: Numeric = None
    ) -> tuple[Array, Linear, Linear]:
        """The errors, the objective's rows and the constraints' rows. A least pth objective is
        taken for the given ``p`` and ``width``."""
        smooth = self.p is not None
        errors, objective = self._linearise_u(x, p, width) if smooth else self._linearise_rows(x)
        return errors, objective, self._linearise_constraints(x)

    def _linearise_rows(self, x: Array) -> tuple[Array, Linear]:
        errors, jacobian = self.errors.linearise(x)
        if self.errors.is_complex:
            jacobian = _unphase(errors)[:, None] * jacobian
            jacobian = xp.concatenate([jacobian.real, jacobian.imag])
        if self.absolute:
            jacobian = xp.concatenate([jacobian, -jacobian])
        return errors, Linear(self.rows(errors), jacobian)

    def _linearise_u(self, x: Array, p: Numeric, width: Numeric) -> tuple[Array, Linear]:
        def row(x: Array) -> tuple[Array, Array]:
            errors = self.errors(x)
            return self.smooth_value(errors, p, width).reshape(1), errors

        value, pull, errors = self.pullback(row, x)
        return errors, Linear(value, pull(xp.ones_like(value))[None])

    def _linearise_constraints(self, x: Array) -> Linear:
        none = (x[:0], xp.zeros((0, len(x)), x.dtype))
        ineq, eq = (f.linearise(x) if f else none for f in (self.ineq, self.eq))
        return Linear(*map(self.constraint_rows, ineq, eq))

    def pullback(
        self, function: Callable[[Array], tuple[Array, Any]], x: Array
    ) -> tuple[Array, Callable[[Array], Array], Any]:
        """As ``jax.vjp`` with ``has_aux``, in a mode that all the functions allow."""
        if all(f.modes.reverse for f in self.functions):
            values, pull, aux = jax.vjp(function, x, has_aux=True)
            return values, lambda weights: pull(weights)[0], aux
        values, push, aux = jax.linearize(function, x, has_aux=True)

        def pull_forwards(weights: Array) -> Array:
            def component(axis: Array) -> Array:
                return weights @ push((xp.arange(len(x)) == axis).astype(x.dtype))

            return for_each(component, xp.arange(len(x)))

        return values, pull_forwards, aux


def _unphase(errors: Array) -> Array:
    """The constant factors that turn complex errors on to the positive real axis."""
    errors = stop_gradient(xp.where(errors == 0, 1, errors))
    return xp.conj(errors) / xp.abs(errors)
