"""Points to try when a simulator has no result at the start."""

from collections.abc import Iterator

import numpy as np

from jaxflopt._core.arrays import irregular

_NEAR = (1e-3, 0.03, 0.1, 0.3)  # relative distances, each tried to both sides
_FAR = np.geomspace(0.5, 5, 24)  # if a third of these would work, all fail once in 17,000 times


def nearby(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Iterator[np.ndarray]:
    """Near ``x``, and then at random within ever larger factors of it. None changes a sign."""
    random = np.random.RandomState(0)  # whose stream never changes
    sizes = np.where(x != 0, np.abs(x), np.minimum(1, upper - lower))
    for seed, distance in enumerate(_NEAR):
        move = distance * sizes * irregular(len(x), float, seed)
        for ahead, behind in ((x + move, x - move), (x - move, x + move)):
            inside = (lower <= ahead) & (ahead <= upper)
            yield np.clip(np.where(inside, ahead, behind), lower, upper).astype(x.dtype)
    for distance in _FAR:
        ends = [np.where(x != 0, x * np.exp(d), d * sizes) for d in (-distance, distance)]
        (low, high), shares = np.clip(ends, lower, upper), random.uniform(size=len(x))
        with np.errstate(all="ignore"):
            far = np.where(x != 0, low * (high / low) ** shares, low + (high - low) * shares)
        yield np.clip(far, lower, upper).astype(x.dtype)
