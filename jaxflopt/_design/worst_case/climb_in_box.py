"""The climb to a peak of a violation over several axes, by comparing values, in NumPy.

Each array has a row for each peak. ``heights`` takes any number of points for each, stacked.
"""

import itertools
from collections.abc import Callable

import numpy as np

Heights = Callable[[np.ndarray], np.ndarray]

_REACH = 4.0  # steps, within which a quadratic is trusted
_MISFIT = 0.01  # of the range of some heights, by which a quadratic misses them only at an edge
_FLAT = 1e-3  # of the first slope: at a smooth top, less is left

_DRAWS, _SELECTED = 64, 8  # in a generation, for each axis but one
_LEARNING = 0.5  # the weight of a generation in the cloud's shape; 0.4 to 0.7 did equally well
_GENERATIONS = 30  # for each axis, which reach about ten digits of the height
_DIGITS = 0.7  # the share of w's digits to seek, so that rounding moves no point across an edge


def by_quadratics(
    heights: Heights,
    w: np.ndarray,
    step: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    halvings: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each ``w`` moved uphill; and whether it has stopped at an edge, where it may not be on top.

    A ridge may run between the axes, so a quadratic is fitted to three points along each.
    The next point is the best of those, and of the quadratic's tops on each face of a trust region.
    """
    block = np.array(list(itertools.product((-1, 0, 1), repeat=w.shape[1])))
    top, least, slopes = np.full(len(w), -np.inf), step * 0.5 ** (2 * halvings // 3), []
    for _ in range(2 * halvings):
        centre = np.clip(w, low + step, high - step)
        points = np.clip(centre + block[:, None] * step, low, high).astype(w.dtype)
        around = heights(points)
        with np.errstate(all="ignore"):
            ends = [
                np.nan_to_num((end - centre) / step).clip(-_REACH, _REACH) for end in (low, high)
            ]
            slopes.append(np.ptp(around, axis=0) / step.max(axis=1))
        tops = np.clip(centre + _tops(block, around, *ends) * step, low, high).astype(w.dtype)
        points, values = np.concatenate([points, tops]), np.concatenate([around, heights(tops)])
        best, top = _highest(points, values, w, top)
        far = np.any(np.abs(best - w) > 1.01 * step, axis=1, keepdims=True)
        w, step = best, np.where(far, step, np.maximum(step / 3, least))
        if np.all(step <= least):
            break
    is_flat = np.isfinite(slopes[0]) & (slopes[-1] <= _FLAT * slopes[0])
    return w, np.isfinite(top) & ~is_flat & ~_fits(block, around)


def along_edges(
    heights: Heights, w: np.ndarray, step: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Each ``w`` moved to the top of an edge: a kink or a jump, as where a weight falls to 0.

    Only a narrow wedge of directions leads uphill there, and a fixed pattern of points misses it.
    So a random cloud takes the shape of its highest points, as in Hansen's evolution strategy.
    """
    axes, random, top = w.shape[1], np.random.default_rng(0), heights(w[None])[0]
    centre, shapes = w.astype(float), np.tile(np.eye(axes), (len(w), 1, 1))  # the latter, in steps
    draws, kept, peaks = _DRAWS * (axes - 1), _SELECTED * (axes - 1), np.arange(len(w))
    sizes = np.max(np.abs(w) / np.where(step > 0, step, np.inf), axis=1) + 1
    for _ in range(_GENERATIONS * axes):
        narrowest = np.linalg.svd(shapes, compute_uv=False)[:, -1]
        if not (goes_on := narrowest > np.finfo(w.dtype).eps ** _DIGITS * sizes).any():
            break
        normals = random.normal(size=(draws, axes))
        points = centre + step * np.einsum("pij,kj->kpi", shapes, normals)
        inside = np.clip(points, low, high).astype(w.dtype)
        values = np.where(np.all((points >= low) & (points <= high), 2), heights(inside), -np.inf)
        order = np.argsort(-values, axis=0)[:kept]
        # The very highest may be so near the edge that another program rounds it across.
        lowest = np.where(goes_on, values[order[-1], peaks], -np.inf)
        w, top = _highest(inside[order[-1], peaks][None], lowest[None], w, top)
        chosen = normals[order]
        centre = centre + step * np.einsum("pij,pj->pi", shapes, chosen.mean(axis=0))
        spread = np.einsum("kpi,kpj->pij", chosen, chosen) / kept
        changes = np.linalg.cholesky((1 - _LEARNING) * np.eye(axes) + _LEARNING * spread)
        shapes = np.where(goes_on[:, None, None], shapes @ changes, shapes)
    return w


def _highest(
    points: np.ndarray, values: np.ndarray, w: np.ndarray, top: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of some points and an earlier one, with its height. NaN is above any number."""
    values = np.where(np.isnan(values), np.inf, values)
    best, highest = points[values.argmax(axis=0), np.arange(len(w))], values.max(axis=0)
    return np.where((highest > top)[:, None], best, w), np.maximum(top, highest)


def _terms(block: np.ndarray) -> np.ndarray:
    """Of a quadratic at each point: 1, the coordinates, and half of each product of two."""
    squares = (block[:, :, None] * block[:, None]).reshape(len(block), -1) / 2
    return np.column_stack([np.ones(len(block)), block, squares])


def _fits(block: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether the values lie on a quadratic."""
    finite, terms = np.isfinite(values).all(axis=0), _terms(block)
    values = np.where(finite, values, 0)
    values = values - values[0]
    misses = np.abs(values - terms @ np.linalg.pinv(terms) @ values).max(axis=0)
    return finite & (misses <= _MISFIT * np.ptp(values, axis=0))


def _tops(block: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of the quadratics through the ``values``, in steps from the block's centre. Each row of the
    block names a face: an axis is at its low end, free, or at its high end."""
    axes = block.shape[1]
    fit = np.linalg.pinv(_terms(block))
    finite = np.isfinite(values).all(axis=0)
    terms = (fit @ np.where(finite, values, 0)).T
    slopes, hessians = terms[:, 1 : 1 + axes], terms[:, 1 + axes :].reshape(-1, axes, axes)
    free, held = (block == 0)[:, None], np.where(block[:, None] < 0, low, high)
    held = np.where(free, 0, held)
    inverses = np.linalg.pinv(hessians * free[..., None] * free[..., None, :], hermitian=True)
    moves = inverses @ (slopes[..., None] + hessians @ held[..., None])
    return np.clip(held - moves[..., 0], low, high)
