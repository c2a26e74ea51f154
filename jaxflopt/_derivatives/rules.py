"""The derivative rules. Each returns the solve's own numbers, so it costs nothing until it is
differentiated, and each is written with the others, so it can be differentiated again.

``value`` has a rule of its own, the envelope theorem, which needs no second derivatives.
"""

import copy
import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxflopt._core import executor
from jaxflopt._core.arrays import irregular, largest, quotient
from jaxflopt._core.types import PyTree, TreeDef
from jaxflopt._derivatives import conditions, existence, linear, tangents
from jaxflopt._derivatives.conditions import Optimum
from jaxflopt._methods.common import Multipliers, Result
from jaxflopt._problem.problem import Problem


def attach(problem: Problem, result: Result) -> Result:
    """``result``, as a differentiable function of the problem's parameters."""
    x, by_kind = _solution(problem, result)
    multipliers = Multipliers(*by_kind[:-1])
    best = result.best._replace(
        x=x, errors=_errors(problem, result, x), value=_value(problem, result)
    )
    return result._replace(best=best, multipliers=multipliers)


@jax.custom_jvp
def _solution(problem: Problem, result: Result) -> tuple[Array, tuple[Array, ...]]:
    return result.best.x, (*result.multipliers, conditions.kink_multipliers(problem, result))


@jax.custom_jvp
def _errors(problem: Problem, result: Result, x: Array) -> Array:
    return result.best.errors


@jax.custom_jvp
def _value(problem: Problem, result: Result) -> Array:
    return result.best.value


class _Change:
    """The parameters that are being differentiated, apart from those that are not."""

    def __init__(self, primals: tuple[PyTree, ...], changes: tuple[PyTree, ...]) -> None:
        self.problem, result = primals[:2]
        self.x, self.multipliers = _solution(self.problem, result)
        self.facts = conditions.read(self.problem, result)
        self._structure: TreeDef
        self._leaves, self._structure = jax.tree.flatten(self.problem)
        leaves = self._structure.flatten_up_to(changes[0])
        self.tangents = {
            place: leaf
            for place, leaf in enumerate(leaves)
            if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
        }
        self.parameters = {place: self._leaves[place] for place in self.tangents}

    def problem_at(self, parameters: dict[int, Array]) -> Problem:
        leaves = [parameters.get(place, leaf) for place, leaf in enumerate(self._leaves)]
        return self._structure.unflatten(leaves)

    def rows(self, point: tuple[Array, dict[int, Array]]) -> Array:
        return conditions.rows(self.problem_at(point[1]), self.facts, point[0])

    def lagrangian(self, point: tuple[Array, dict[int, Array]]) -> Array:
        return jnp.concatenate(self.multipliers) @ self.rows(point)

    def through(self, function: Callable[..., Any], *others: Array, releases: bool = False) -> Any:
        """A linear ``function`` of the tangents; NaN if one is not 0 and there is no derivative.

        The NaN takes a path of its own and never meets a product, so that a failed lane which the
        caller leaves out cannot spoil a parameter that it shares with the others.
        """
        failed = self.facts.failed
        harmful = {} if others else _harmful(self.frozen(), releases)
        ambiguities = {place: failed | harmful.get(place, False) for place in self.tangents}
        mute = partial(jax.tree.map, lambda leaf: jnp.where(failed, 0, leaf))
        alarm = sum(
            jnp.sum(_alarm(self.tangents[i], ambiguity)).real
            for i, ambiguity in ambiguities.items()
        )
        doubted = functools.reduce(jnp.logical_or, map(jnp.any, ambiguities.values()), failed)

        def sounded(leaf: Array) -> Array:
            return leaf + _alarm(jnp.broadcast_to(alarm, leaf.shape).astype(leaf.dtype), doubted)

        return jax.tree.map(sounded, mute(function(*mute((self.tangents, *others)))))

    def frozen(self) -> "_Change":
        """For what is decided once, and not differentiated again."""
        twin = copy.copy(self)
        names = ("problem", "x", "multipliers", "_leaves", "parameters")
        vars(twin).update(jax.lax.stop_gradient({name: getattr(self, name) for name in names}))
        return twin


def _harmful(change: _Change, releases: bool) -> dict[int, Array]:
    """The parameters that part tied rows; with ``releases``, also those that move the multiplier of
    a weakly active row from 0, which leaves the value smooth but not the optimum."""
    problem, facts, x = change.problem, change.facts, change.x
    push = tangents.linearised(problem, change.rows, (x, change.parameters))
    still = jax.tree.map(jnp.zeros_like, change.parameters)
    tied, per_row = existence.dependence(problem, facts, lambda move: push((move, still)))
    pull = jax.linear_transpose(lambda moved: push((jnp.zeros_like(x), moved)), still)
    parting = existence.harmed(lambda weights: pull(weights)[0], tied, per_row)
    if not releases:
        return parting
    untied = facts.weak & (jnp.abs(tied) <= problem.eps**0.5 * per_row)

    def releasing() -> dict[int, Array]:
        solve, right = _system(change)
        weights = quotient(untied * irregular(len(untied), x.dtype), per_row)
        response = solve(Optimum(jnp.zeros_like(x), jnp.zeros((), x.dtype), weights))
        response, pull = jax.tree.map(jnp.nan_to_num, response), jax.linear_transpose(right, still)
        return existence.harmed(lambda weights: pull(weights)[0], response, response)

    released = jax.lax.cond(jnp.any(untied), releasing, lambda: parting)
    return jax.tree.map(jnp.logical_or, parting, released)


def _alarm(tangent: Array, failed: Array) -> Array:
    """NaN where ``failed`` and ``tangent`` is not 0, else 0; and the same when transposed."""

    def sound(_: PyTree, tangent: Array) -> Array:
        return jnp.where(failed & (tangent != 0), jnp.nan, jnp.zeros_like(tangent))

    return jax.lax.custom_linear_solve(lambda a: a, tangent, sound, symmetric=True)


def _move(change: _Change, parameters: dict[int, Array]) -> Optimum:
    """The tangent of the optimum, for a tangent of the parameters."""
    solve, right = _system(change)
    return solve(right(parameters))


def _system(change: _Change) -> tuple[linear.Operator, Callable[[Any], Optimum]]:
    """The solver of the linearised conditions, and their right side for a tangent."""
    problem, facts, x = change.problem, change.facts, change.x
    point = (x, change.parameters)
    push = tangents.linearised(problem, change.rows, point)
    curve = tangents.linearised_gradient(problem, change.lagrangian, point, facts.sizes)
    zero_parameters = jax.tree.map(jnp.zeros_like, change.parameters)
    pull = jax.linear_transpose(lambda move: push((move, zero_parameters)), x)
    multipliers = jnp.concatenate(change.multipliers)

    def operator(move: Optimum) -> Optimum:
        gradient = curve((move.x, zero_parameters)) + pull(move.multipliers)[0]
        return conditions.assemble(problem, facts, move, gradient, push((move.x, zero_parameters)))

    def right(parameters: PyTree) -> Optimum:
        moved = (jnp.zeros_like(x), parameters)
        return Optimum(-curve(moved), jnp.zeros((), x.dtype), -push(moved))

    residual = jax.lax.stop_gradient(jnp.abs(pull(multipliers)[0]) @ facts.sizes)
    return partial(linear.solve, problem, facts, operator, residual=residual), right


def _balancing(change: _Change) -> Array | float:
    """The change of multipliers that makes the Lagrangian stationary. Those of the kinks need it,
    since each is the slope at an error that is little more than its own rounding."""
    problem, facts, x = change.problem, change.facts, change.x
    if problem.p is None or problem.is_large:
        return 0.0
    push = tangents.linearised(problem, lambda x: change.rows((x, change.parameters)), x)
    slopes = jnp.nan_to_num(jax.vmap(push)(jnp.diag(facts.sizes)))
    per_row = quotient(1, largest(slopes[:, 1:], axis=0))
    residual = slopes @ jnp.concatenate(change.multipliers)
    shift = per_row * jnp.linalg.lstsq(slopes[:, 1:] * per_row, -residual)[0]
    return jnp.where(jnp.any(facts.kinks) & ~facts.exact, jnp.pad(shift, (1, 0)), 0)


@partial(_solution.defjvp, symbolic_zeros=True)
@executor.compiled()
def _solution_jvp(primals: PyTree, changes: PyTree) -> tuple[PyTree, PyTree]:
    change = _Change(primals, changes)
    move = change.through(partial(_move, change), releases=True)
    ends = np.cumsum([len(part) for part in change.multipliers[:-1]])
    return (change.x, change.multipliers), (move.x, tuple(jnp.split(move.multipliers, ends)))


@partial(_errors.defjvp, symbolic_zeros=True)
@executor.compiled()
def _errors_jvp(primals: PyTree, changes: PyTree) -> tuple[Array, Array]:
    change = _Change(primals, changes)
    push = tangents.linearised(
        change.problem,
        lambda point: change.problem_at(point[1]).errors(point[0]),
        (change.x, change.parameters),
    )
    move = jnp.zeros_like(change.x) if isinstance(changes[2], SymbolicZero) else changes[2]
    tangent = change.through(lambda parameters, move: push((move, parameters)), move)
    return _errors(*primals), tangent


@partial(_value.defjvp, symbolic_zeros=True)
@executor.compiled()
def _value_jvp(primals: PyTree, changes: PyTree) -> tuple[Array, Array]:
    change, value = _Change(primals, changes), _value(*primals)
    multipliers = jnp.concatenate(change.multipliers) + _balancing(change.frozen())
    push = tangents.linearised(
        change.problem,
        lambda parameters: (multipliers @ change.rows((change.x, parameters)))[None],
        change.parameters,
    )
    slope = change.problem.reported_slope(value)
    if change.problem.p is not None:  # a norm has no derivative at 0
        slope = jnp.where(change.facts.exact, 0, slope)
    return value, change.through(lambda parameters: push(parameters)[0] * slope)
