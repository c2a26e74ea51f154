"""Filters, antenna arrays and polynomial fits. Each is linear, so its optimum is certain."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.polynomial import polyvander

from benchmarks.literature.linear import Affine, LinearDesign


def _amplitude(taps: int, frequencies: np.ndarray) -> np.ndarray:
    """Map half the taps of a symmetric filter to its amplitude, at cycles a sample."""
    delays = (taps - 1) / 2 - np.arange((taps + 1) // 2)
    return np.where(delays == 0, 1, 2) * np.cos(2 * np.pi * np.outer(frequencies, delays))


def _bands(taps: int, density: int, *bands: tuple[float, float, float, float]) -> Affine:
    """Sample bands (low, high, gain, weight) at ``density`` points for each unit of frequency."""
    matrices, targets = [], []
    for low, high, gain, weight in bands:
        frequencies = np.linspace(low, high, round(density * (high - low)) + 1)
        matrices.append(weight * _amplitude(taps, frequencies))
        targets.append(np.full(frequencies.size, float(weight * gain)))
    return np.vstack(matrices), np.concatenate(targets)


def _within(errors: Affine, limit: float) -> Affine:
    matrix, target = errors
    return np.vstack([matrix, -matrix]), np.concatenate([target - limit, -target - limit])


def _pattern(positions: np.ndarray, degrees: np.ndarray, gain: float = 0.0) -> Affine:
    """The pattern, less a gain, of equally fed pairs of elements at +-positions, in wavelengths."""
    matrix = 2 * np.cos(2 * np.pi * np.outer(np.sin(np.radians(degrees)), positions))
    return matrix, np.full(len(degrees), gain)


_GRID = np.linspace(-1, 1, 201)
_DENSE_GRID = np.linspace(-1, 1, 5001)
_EVEN_ARRAY = 0.25 + 0.5 * np.arange(10)
_UNEVEN_ARRAY = np.array([0.25, 0.7, 1.2, 1.75, 2.3, 2.9, 3.55, 4.25])

DESIGNS = [
    LinearDesign(
        "Exp5",
        "exp on [-1, 1] by a polynomial of degree 5",
        best=4.5199166334e-05,
        errors=(polyvander(_GRID, 5), np.exp(_GRID)),
    ),
    LinearDesign(
        "Monomial15",
        "sqrt|t - 0.2| on [-1, 1] by the monomials up to degree 15",
        best=0.0920867739067,
        errors=(polyvander(_GRID, 15), np.sqrt(np.abs(_GRID - 0.2))),
    ),
    LinearDesign(
        "Monomial10-unit",
        "sqrt on [0, 1] by the monomials up to degree 10, a basis of condition 2e7",
        best=0.0137115202604,
        errors=(polyvander((_GRID + 1) / 2, 10), np.sqrt((_GRID + 1) / 2)),
    ),
    LinearDesign(
        "Runge-dense",
        "Runge's function on 5001 points by Chebyshev polynomials up to degree 10",
        best=0.065922753803,
        errors=(chebvander(_DENSE_GRID, 10), 1 / (1 + 25 * _DENSE_GRID**2)),
    ),
    LinearDesign(
        "FIR31",
        "31-tap linear-phase low-pass filter",
        best=0.0149050200337,
        errors=_bands(31, 500, (0, 0.2, 1, 1), (0.26, 0.5, 0, 1)),
    ),
    LinearDesign(
        "FIR16-narrow",
        "16-tap linear-phase low-pass filter with a very narrow pass band",
        best=0.158431729152,
        errors=_bands(16, 1000, (0, 0.005, 1, 1), (0.05, 0.5, 0, 1)),
    ),
    LinearDesign(
        "FIR51-bandpass",
        "51-tap linear-phase band-pass filter, with the stop bands weighted by 10",
        best=0.0136989302413,
        errors=_bands(51, 800, (0, 0.1, 0, 10), (0.15, 0.3, 1, 1), (0.35, 0.5, 0, 10)),
    ),
    LinearDesign(
        "FIR200",
        "200-tap linear-phase low-pass filter",
        best=0.00161642409306,
        errors=_bands(200, 1600, (0, 0.2, 1, 1), (0.215, 0.5, 0, 1)),
    ),
    LinearDesign(
        "FIR41-constrained",
        "stop band of a 41-tap filter with pass band ripple 0.01, gain 1 at 0 and a null at 0.3",
        best=0.0115866252128,
        errors=_bands(41, 500, (0.2, 0.5, 0, 1)),
        ineq=_within(_bands(41, 500, (0, 0.15, 1, 1)), 0.01),
        eq=(_amplitude(41, np.array([0, 0.3])), np.array([1.0, 0.0])),
    ),
    LinearDesign(
        "Array20",
        "side lobes of 20 elements half a wavelength apart, Dolph's problem on a grid",
        best=0.0303600107819,
        errors=_pattern(_EVEN_ARRAY, np.linspace(8, 90, 165)),
        eq=_pattern(_EVEN_ARRAY, np.zeros(1), gain=1),
    ),
    LinearDesign(
        "Array16-notch",
        "side lobes of 16 uneven elements, with a notch of 50 dB from 30 to 34 degrees",
        best=0.0325379778853,
        errors=_pattern(_UNEVEN_ARRAY, np.linspace(9, 90, 163)),
        ineq=_within(_pattern(_UNEVEN_ARRAY, np.linspace(30, 34, 9)), 10**-2.5),
        eq=_pattern(_UNEVEN_ARRAY, np.zeros(1), gain=1),
    ),
]

PROBLEMS = [design.as_problem() for design in DESIGNS]
