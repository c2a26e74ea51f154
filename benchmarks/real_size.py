"""Jobs of the size that engineers bring, written as they would write them.

No optimum of these is published, so ``best`` is NaN and solvers are compared with each other.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.literature.build import problem
from jaxflopt.problems import Problem

_UNKNOWN = {"best": np.nan, "source": "jaxflopt's benchmarks"}


def antennas() -> Problem:
    """Complex weights of 48 antennas at random spacings, for the least side lobes."""
    places = np.cumsum(np.random.default_rng(0).uniform(0.4, 0.6, 48))
    degrees = np.linspace(-90, 90, 1441)
    degrees = np.append(20, degrees[np.abs(degrees - 20) > 4])
    phases = np.exp(2j * np.pi * np.outer(np.sin(np.radians(degrees)), places))
    beam, sides = phases[0], phases[1:]

    def gain(x: jax.Array) -> list[jax.Array]:
        field = beam @ (x[:48] + 1j * x[48:])
        return [field.real - 1, field.imag]

    x0 = np.concatenate([beam.real, -beam.imag]) / 48
    lobes = lambda x: jnp.abs(sides @ (x[:48] + 1j * x[48:]))  # noqa: E731
    return problem("Antennas", lobes, x0=x0, eq=gain, **_UNKNOWN)


def low_delay() -> Problem:
    """A low-pass of 101 real taps with a delay of only 30."""
    w = np.pi * np.concatenate([np.linspace(0, 0.3, 400), np.linspace(0.36, 1, 800)])
    matrix, target = np.exp(-1j * np.outer(w, np.arange(101))), np.exp(-30j * w) * (w < 1)
    error = lambda taps: jnp.abs(matrix @ taps - target)  # noqa: E731
    return problem("Low-delay filter", error, x0=np.zeros(101), **_UNKNOWN)


def pendulum() -> Problem:
    """The least peak torque that swings a damped pendulum up in 6 s, by trapezoidal steps."""

    def motion(x: jax.Array) -> jax.Array:
        angle, speed, torque = x.reshape(3, 61)
        states = jnp.stack([angle, speed])
        rates = jnp.stack([speed, torque - jnp.sin(angle) - 0.1 * speed])
        defects = jnp.diff(states) - 0.05 * (rates[:, 1:] + rates[:, :-1])
        ends = jnp.array([angle[0], speed[0], angle[-1] - np.pi, speed[-1]])
        return jnp.concatenate([defects.ravel(), ends])

    x0 = np.concatenate([np.linspace(0, np.pi, 61), np.full(61, np.pi / 6), np.zeros(61)])
    return problem("Pendulum", lambda x: x[122:], x0=x0, absolute=True, eq=motion, **_UNKNOWN)


def packing() -> Problem:
    """25 points in a square, as far apart as they can be."""
    first, second = np.triu_indices(25, 1)

    def nearness(x: jax.Array) -> jax.Array:
        points = x.reshape(25, 2)
        return -jnp.sum((points[first] - points[second]) ** 2, axis=1)

    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), -1).ravel()
    x0 = grid + np.random.default_rng(0).uniform(-0.05, 0.05, 50)
    return problem("Packing", nearness, x0=x0, lower=0, upper=1, **_UNKNOWN)


def equaliser(bands: int = 10) -> Problem:
    """Peaking filters, by the logarithms of their centres and Qs, fitted to a wavy curve."""
    hertz = np.geomspace(20, 20e3, 400)
    octaves = np.log2(hertz / 20)
    target = 4 * np.sin(1.3 * octaves) + 2 * np.cos(2.9 * octaves + 1)

    def miss(x: jax.Array) -> jax.Array:
        centre, q, gain = x.reshape(3, bands, 1)
        ratio, root, q = hertz / jnp.exp(centre), 10 ** (gain / 40), jnp.exp(q)
        detuning = (1 - ratio**2) ** 2
        power = (detuning + (ratio * root / q) ** 2) / (detuning + (ratio / root / q) ** 2)
        return jnp.sum(10 * jnp.log10(power), axis=0) - target

    centres = np.log(np.geomspace(30, 15e3, bands))
    x0 = np.concatenate([centres, np.zeros(bands), np.full(bands, 0.5)])
    lower, upper = np.repeat([[np.log(10), -2, -18], [np.log(40e3), 3, 18]], bands, axis=1)
    return problem("Equaliser", miss, x0=x0, absolute=True, lower=lower, upper=upper, **_UNKNOWN)


def coating() -> Problem:
    """The thicknesses of 30 layers on glass, for a reflectance that ramps from 10 to 90 %."""
    nanometres, indices = np.linspace(420, 680, 131), np.resize([2.3, 1.45], 30)
    target = np.linspace(0.1, 0.9, 131)

    def miss(thicknesses: jax.Array) -> jax.Array:
        def through(admittance: jax.Array, layer: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            index, thickness = layer
            tangent = 1j * jnp.tan(2 * np.pi * index * thickness / nanometres)
            return index * (admittance + index * tangent) / (index + admittance * tangent), None

        seen, _ = jax.lax.scan(through, np.full(131, 1.52 + 0j), (indices, thicknesses))
        return jnp.abs((1 - seen) / (1 + seen)) ** 2 - target

    x0 = np.linspace(620, 820, 30) / (4 * indices)
    return problem("Coating", miss, x0=x0, absolute=True, lower=5, upper=300, **_UNKNOWN)


def truss() -> Problem:
    """The areas of a cantilever's 50 bars, for the least stress under three loads."""
    nodes = np.array([(bay, level) for bay in range(11) for level in (0, 1)], float)
    shape = [(0, 2), (1, 3), (2, 3), (0, 3), (1, 2)]
    bars = np.array([(2 * bay + a, 2 * bay + b) for bay in range(10) for a, b in shape])
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths, strains = np.hypot(*spans.T), np.zeros((50, 22, 2))
    for end, sign in ((0, -1), (1, 1)):
        strains[np.arange(50), bars[:, end]] = sign * spans / lengths[:, None] ** 2
    strains, loads = strains[:, 2:].reshape(50, 40), np.zeros((40, 3))
    loads[[37, 17, 38], [0, 1, 2]] = -1, -2, 3

    def stresses(areas: jax.Array) -> jax.Array:
        stiffness = strains.T @ (strains * (areas * lengths)[:, None])
        return (strains @ jnp.linalg.solve(stiffness, loads)).ravel()

    spare = lambda areas: [1 - areas @ lengths / lengths.sum()]  # noqa: E731
    limits = {"lower": 0.05, "upper": 10, "ineq": spare}
    return problem("Truss", stresses, x0=np.ones(50), absolute=True, **limits, **_UNKNOWN)


def cascade() -> Problem:
    """The impedances and lengths of 20 lines from 1 to 10 ohms, over a band of 12 to 1."""
    frequencies = np.linspace(2 / 13, 24 / 13, 201)

    def reflection(x: jax.Array) -> jax.Array:
        load = 10.0
        for line, length in zip(x[19::-1], x[:19:-1], strict=True):
            tangent = 1j * jnp.tan(np.pi / 2 * length * frequencies)
            load = line * (load + line * tangent) / (line + load * tangent)
        return jnp.abs((load - 1) / (load + 1))

    x0 = np.concatenate([np.geomspace(1.06, 9.4, 20), np.full(20, 0.99)])
    return problem("Cascade", reflection, x0=x0, **_UNKNOWN)


def surface() -> Problem:
    """A polynomial of degree 10 in two variables, fitted to a bump on a grid of 41 by 41."""
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 41)] * 2))
    matrix = np.column_stack([u**i * v**j for i in range(11) for j in range(11 - i)])
    target = np.exp(-3 * (u - 0.2) ** 2 - 2 * v**2) * np.cos(2 * u * v + v)
    miss = lambda x: matrix @ x - target  # noqa: E731
    return problem("Surface", miss, x0=np.zeros(66), absolute=True, **_UNKNOWN)


JOBS: dict[str, Callable[[], Problem]] = {
    job.__name__: job
    for job in (antennas, low_delay, pendulum, packing, equaliser, coating, truss, cascade, surface)
}
