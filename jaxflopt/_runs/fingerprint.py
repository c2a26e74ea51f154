"""What tells one problem from another, in a form that survives a change of machine."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxflopt._core.arrays import irregular
from jaxflopt._solve.call import Call, Inputs, Task
from jaxflopt._solve.layout import flatten

Fingerprint = dict[str, np.ndarray]

_MOST_NUMBERS = 4096  # kept of one array
_REACH = 0.05  # of the second point from the start, relative to each variable
_CAUSES = {
    "solver": "the solver, or absolute, is different",
    "precision": "the precision is different (is 64-bit mode on in one run only?)",
    "start": "the start is different",
    "args": "args are different",
    "bounds": "the bounds are different",
    "p": "p is different",
    "method": "the method or its settings are different",
    "tol": "tol is different",
    "constraints": "the constraints are different",
    "function": "the function gives different values",
}


def fingerprint(call: Call, starts: Any = None) -> Fingerprint:
    """Names begin with a key of ``_CAUSES``. This evaluates the user's functions twice."""
    task, inputs = call
    method: Any = inputs.method
    fields = dataclasses.fields(method) if method else ()
    measured = _measure(task, inputs)
    parts = {
        "solver": [task.solver, task.absolute],
        "precision": [measured["function"].real.dtype.name],
        "start": inputs.x0 if starts is None else starts,
        "args": task.functions(inputs.arrays)[-1],
        "bounds": inputs.bounds,
        "p": inputs.p,
        "method": [type(method).__name__, *(getattr(method, field.name) for field in fields)],
        "tol": inputs.tol,
    }
    found = {
        f"{name}/{place}": _summary(leaf)
        for name, part in parts.items()
        for place, leaf in enumerate(jax.tree.leaves(part))
    }
    return found | {name: np.stack([*map(_summary, rows)]) for name, rows in measured.items()}


def difference(saved: Fingerprint, own: Fingerprint) -> str | None:
    """The first way in which two problems differ, if there is one."""
    eps = float(np.finfo(str(own["precision/0"])).eps)
    for part, cause in _CAUSES.items():
        for name in (name for name in saved.keys() | own.keys() if name.split("/")[0] == part):
            if name not in saved or name not in own or not _agree(saved[name], own[name], eps):
                return cause
    return None


@partial(jax.jit, static_argnums=0)
def _measure(task: Task, inputs: Inputs) -> dict[str, Array]:
    """Each function at the start and at a point near it, as two rows."""
    problem, x0, _ = flatten(Call(task, inputs))
    x = problem.clip(x0)
    direction = jnp.asarray(irregular(len(x), x.dtype))
    step = _REACH * direction * jnp.where(x != 0, jnp.abs(x), 1)
    blocked = problem.clip(x + step) == x
    points = jnp.stack([x, problem.clip(jnp.where(blocked, x - step, x + step))])
    named = {
        "function": problem.errors,
        "constraints/ineq": problem.ineq,
        "constraints/eq": problem.eq,
    }
    measured = {name: jax.lax.map(f.__call__, points) for name, f in named.items() if f}
    if optimizer := getattr(inputs.method, "optimizer", None):
        measured["method/steps"] = _first_steps(optimizer, direction)
    return measured


def _first_steps(optimizer: Any, u: Array) -> Array:
    """An Optax optimiser hides its settings in closures, so it too is known by what it does."""
    optimizer = optax.with_extra_args_support(optimizer)

    def bowl(u: Array) -> Array:
        return jnp.sum(u**4)

    state, steps = optimizer.init(u), []
    for _ in range(2):
        value, gradient = jax.value_and_grad(bowl)(u)
        step, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=bowl
        )
        u = u + step
        steps.append(step)
    return jnp.stack(steps)


def _summary(leaf: Any) -> np.ndarray:
    """Text for a flag or a name, and flat numbers for an array: block sums, if it is long."""
    if isinstance(leaf, str | bool):
        return np.asarray(str(leaf))
    if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | Array):
        return np.asarray("an object")  # known only by its effect on the functions
    if np.asarray(leaf).dtype.kind in "OSU":
        return np.asarray("an object")
    flat = np.ravel(np.asarray(leaf))
    flat = np.concatenate([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat
    flat = flat.astype(np.float64)
    if flat.size <= _MOST_NUMBERS:
        return flat
    # The signs are summed apart, so that nothing cancels; the weights make order matter.
    flat = np.where(np.isfinite(flat), flat, 0) * np.abs(irregular(flat.size, flat.dtype))
    edges = np.arange(_MOST_NUMBERS // 2) * flat.size // (_MOST_NUMBERS // 2)
    sums = [np.add.reduceat(np.maximum(sign * flat, 0), edges) for sign in (1, -1)]
    return np.concatenate([[flat.size], *sums])


def _agree(saved: np.ndarray, own: np.ndarray, eps: float) -> bool:
    if saved.shape != own.shape or saved.dtype.kind != own.dtype.kind:
        return False
    if own.dtype.kind == "U":
        return bool(saved == own)
    sizes = np.where(np.isfinite(own), np.abs(own), 0)
    allowed = eps**0.75 * sizes
    if own.ndim == 2:  # measured values, any of which may be all rounding
        allowed = eps**0.6 * sizes.max(axis=0) + 16 * eps * sizes.max()
    return bool(np.isclose(saved, own, rtol=0, atol=allowed, equal_nan=True).all())
