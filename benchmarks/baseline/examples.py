"""The report's five examples for the NumPy baseline: analytic gradients, and its settings."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.baseline.cycles import (
    Result,
    Settings,
    bandler_charalambous,
    fiacco_mccormick,
    minimax,
    minimize,
)

_FREQUENCIES = np.array([0.5, 0.6, 0.7, 0.77, 0.9, 1.0, 1.1, 1.23, 1.3, 1.4, 1.5])
_LOAD = 10.0
_BEALE_JACOBIAN = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [-1, -1, -2]])
_BEALE_OFFSET = np.array([0.0, 0, 0, 3])
_ROSEN_SUZUKI_SQUARES = np.array([[1.0, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
_ROSEN_SUZUKI_LINEAR = np.array([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
_ROSEN_SUZUKI_LIMITS = np.array([8.0, 10, 5])


def rosenbrock(x: np.ndarray) -> tuple[float, np.ndarray]:
    x1, x2 = x.tolist()
    valley, rest = x2 - x1 * x1, 1 - x1
    gradient = np.array([-400 * x1 * valley - 2 * rest, 200 * valley])
    return 100 * valley * valley + rest * rest, gradient


def beale(x: np.ndarray) -> tuple[float, np.ndarray]:
    x1, x2, x3 = x.tolist()
    value = 9 + 2 * x1 * (x1 + x2 + x3 - 4) + 2 * x2 * (x2 - 3) + x3 * (x3 - 4)
    return value, np.array([4 * x1 + 2 * (x2 + x3) - 8, 2 * x1 + 4 * x2 - 6, 2 * (x1 + x3) - 4])


def beale_constraints(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _BEALE_JACOBIAN @ x + _BEALE_OFFSET, _BEALE_JACOBIAN


def three_functions(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x1, x2 = x
    third = 2 * np.exp(x2 - x1)
    errors = np.array([x1**2 + x2**4, (2 - x1) ** 2 + (2 - x2) ** 2, third])
    return errors, np.array([[2 * x1, 4 * x2**3], [2 * x1 - 4, 2 * x2 - 4], [-third, third]])


def rosen_suzuki(x: np.ndarray) -> tuple[float, np.ndarray]:
    x1, x2, x3, x4 = x.tolist()
    value = x1 * (x1 - 5) + x2 * (x2 - 5) + x3 * (2 * x3 - 21) + x4 * (x4 + 7)
    return value, np.array([2 * x1 - 5, 2 * x2 - 5, 4 * x3 - 21, 2 * x4 + 7])


def rosen_suzuki_constraints(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = _ROSEN_SUZUKI_SQUARES * x
    secant = scaled + _ROSEN_SUZUKI_LINEAR
    return _ROSEN_SUZUKI_LIMITS - secant @ x, -(secant + scaled)


def transformer(
    x: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """Return the modulus of the reflection coefficient and its Jacobian, by the adjoint method.

    The network is reciprocal, so it is its own adjoint, and one analysis gives every derivative.
    With V and I at the ports of a section of impedance Z and angle a, and a source voltage E,
    d rho / da = 2j (Z I^2 - V^2 / Z) / E^2 at either port, and d rho / dZ = 2 [V I] / (Z E^2),
    where the bracket is the value at the source's side less that at the load's.
    """
    phase = np.pi / 2 * _FREQUENCIES[rows]
    angles, impedances = x[0::2, None] * phase, x[1::2, None]
    cosines, sines = np.cos(angles), 1j * np.sin(angles)
    series, shunt = sines * impedances, sines / impedances
    voltage, current = np.empty((2, len(angles) + 1, phase.size), complex)
    voltage[-1], current[-1] = _LOAD, 1
    for k in reversed(range(len(angles))):
        voltage[k] = cosines[k] * voltage[k + 1] + series[k] * current[k + 1]
        current[k] = cosines[k] * current[k + 1] + shunt[k] * voltage[k + 1]
    source = voltage[0] + current[0]
    reflection = (voltage[0] - current[0]) / source
    modulus = np.abs(reflection)

    products = voltage * current
    sensitivity = np.empty((x.size, phase.size), complex)
    sensitivity[0::2] = 1j * phase * (impedances * current[1:] ** 2 - voltage[1:] ** 2 / impedances)
    sensitivity[1::2] = (products[:-1] - products[1:]) / impedances
    return modulus, (sensitivity * (2 * reflection.conj() / (modulus * source**2))).real.T


BASELINE_EXAMPLES: dict[str, Callable[[], Result]] = {
    "rosenbrock": partial(minimize, rosenbrock, [-1.2, 1]),
    "beale": partial(
        fiacco_mccormick, beale, [1, 2, 1], Settings(factor=5, cycles=5), ineq=beale_constraints
    ),
    "three-functions": partial(minimax, three_functions, [2, 2], Settings(cycles=5, eta=5e-4)),
    "rosen-suzuki": partial(
        bandler_charalambous,
        rosen_suzuki,
        [0, 0, 0, 0],
        Settings(factor=3, cycles=6, eta=1e-4, estimate=-100),
        ineq=rosen_suzuki_constraints,
    ),
    "transformer": partial(
        minimax,
        transformer,
        [0.8, 1.5, 1.2, 3, 0.8, 6],
        Settings(p0=8, factor=6, cycles=4, eta=5e-4),
        some_errors=transformer,
    ),
}
