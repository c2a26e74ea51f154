"""Squared distances from x to some centres, in forms that allow only one mode of derivative."""

import jax
import jax.numpy as jnp
import numpy as np


@jax.custom_vjp
def outside_distances(x, centres):
    def simulate(x, centres):
        return np.sum((np.asarray(x) - np.asarray(centres)) ** 2, axis=1)

    return jax.pure_callback(simulate, jax.ShapeDtypeStruct(centres.shape[:1], x.dtype), x, centres)


def _backward(inputs, weights):
    def adjoint(x, centres, weights):
        pulls = 2 * np.asarray(weights)[:, None] * (np.asarray(x) - np.asarray(centres))
        return pulls.sum(axis=0), -pulls

    shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs)
    return jax.pure_callback(adjoint, shapes, *inputs, weights)


outside_distances.defvjp(lambda *inputs: (outside_distances(*inputs), inputs), _backward)


def by_while_loop(x, centres):
    def add_axis(carry):
        axis, total = carry
        return axis + 1, total + (x[axis] - centres[:, axis]) ** 2

    return jax.lax.while_loop(lambda c: c[0] < len(x), add_axis, (0, jnp.zeros(len(centres))))[1]
