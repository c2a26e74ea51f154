"""The problem as the methods see it: real functions of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import largest
from jaxflopt._problem.function import Function

_MOST_VARIABLES = 500
_MOST_ENTRIES = 3 * 10**7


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
    def gradient_cost(self) -> int:
        """The evaluations that one gradient counts as."""
        return 1 if all(f.modes.reverse for f in self.functions) else self.size

    @property
    def jacobian_cost(self) -> int:
        return self.errors.passes(self.size)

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
        return jnp.concatenate([x - self.lower, self.upper - x]) if self.bounded else x[:0]

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def constraints(self, x: Array) -> tuple[Array, Array]:
        return self.ineq(x) if self.ineq else x[:0], self.eq(x) if self.eq else x[:0]

    def magnitudes(self, errors: Array) -> Array:
        """The numbers whose maximum counts, with a finite derivative where a modulus is 0."""
        if not self.absolute:
            return errors
        zero = errors == 0
        return jnp.where(zero, errors.real, jnp.abs(jnp.where(zero, 1, errors)))

    def value(self, errors: Array) -> Array:
        """The objective that the caller asked for."""
        magnitudes = self.magnitudes(errors)
        if self.p is None:
            return jnp.max(magnitudes)
        value = least_pth.objective(magnitudes, self.p)
        return jnp.maximum(value, 0) if self.absolute else value

    def smooth_value(self, errors: Array, p: Array) -> Array:
        """The least pth objective; for magnitudes half its square, which is smooth at 0 too."""
        value = least_pth.objective(self.magnitudes(errors), p)
        return jnp.maximum(value, 0) ** 2 / 2 if self.absolute else value

    def objective_rows(self, errors: Array) -> Array:
        """The functions whose maximum is minimised, and to which multipliers belong."""
        return self.rows(errors) if self.p is None else self.smooth_value(errors, self.p)[None]

    def rows(self, errors: Array) -> Array:
        """Smooth real functions whose maximum is the worst error.

        A modulus has two sides. A complex one is also fenced in across its phase, by two rows that
        matter only as it nears 0, where they let a step reach the tip of the cone.
        """
        if self.errors.is_complex:
            errors = jnp.concatenate([self.magnitudes(errors), (_unphase(errors) * errors).imag])
        return jnp.concatenate([errors, -errors]) if self.absolute else errors

    def constraint_rows(self, ineq: Array, eq: Array) -> Array:
        """The constraints, or their Jacobians, as functions that must not be positive."""
        return jnp.concatenate([-ineq, eq, -eq])

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """Constraint rows by kind: the inequalities, and the two sides of the equalities."""
        middle = (self.num_ineq + self.num_constraints) // 2
        return rows[: self.num_ineq], rows[self.num_ineq : middle], rows[middle:]

    def net(self, multipliers: Array) -> Array:
        """Multipliers of the constraint rows, less what the two sides of an equality cancel."""
        ineq, above, below = self.split(multipliers)
        return jnp.concatenate([ineq, jnp.maximum(above - below, 0), jnp.maximum(below - above, 0)])

    def violation(self, x: Array, constraint_rows: Array) -> Array:
        """The worst violation of a constraint or a bound, in the caller's units."""
        worst = largest(jnp.maximum(constraint_rows, 0))
        return jnp.maximum(worst, largest(x - self.clip(x))) if self.bounded else worst

    def linearise(self, x: Array) -> tuple[Array, Linear]:
        """The errors, and their rows with the Jacobian."""
        errors, jacobian = self.errors.linearise(x)
        if self.errors.is_complex:
            jacobian = _unphase(errors)[:, None] * jacobian
            jacobian = jnp.concatenate([jacobian.real, jacobian.imag])
        if self.absolute:
            jacobian = jnp.concatenate([jacobian, -jacobian])
        return errors, Linear(self.rows(errors), jacobian)

    def linearise_smooth(
        self, x: Array, objective: Callable[[Array], Array]
    ) -> tuple[Array, Linear]:
        """The errors, and one row, a function of them, with its gradient."""

        def row(x: Array) -> tuple[Array, Array]:
            errors = self.errors(x)
            return objective(errors).reshape(1), errors

        value, pull, errors = self.pullback(row, x)
        return errors, Linear(value, pull(jnp.ones_like(value))[None])

    def linearise_constraints(self, x: Array) -> Linear:
        none = (x[:0], jnp.zeros((0, len(x)), x.dtype))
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
                return weights @ push((jnp.arange(len(x)) == axis).astype(x.dtype))

            return jax.lax.map(component, jnp.arange(len(x)))

        return values, pull_forwards, aux


def _unphase(errors: Array) -> Array:
    """The constant factors that turn complex errors on to the positive real axis."""
    errors = jax.lax.stop_gradient(jnp.where(errors == 0, 1, errors))
    return jnp.conj(errors) / jnp.abs(errors)
