"""A smoothed count of the builds that pass.

A fixed set of builds moves with the design. Each counts as a product of sigmoids, one for each
specification, of its margin over a *width*. The logarithm of their mean has a slope even where no
build passes.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.violation import Violation
from jaxflopt._design.worst_case.family import Family, families
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.yields import importance, sampling

_POINTS, _FREE_POINTS = 24, 96  # of each grid; a simulator's sweep gives more for nothing
_SHARPNESS = 10.0  # of the smooth maximum over those, beside the sigmoid


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    families: tuple[Family, ...]
    grids: tuple[Numeric, ...]  # by family and member, as are the widths
    widths: tuple[Numeric, ...]
    sample: importance.Sample

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        """1 less the logarithm of the smoothed yield. The 1 lets ``tol`` hold near 100 %."""

        def log_passes(violation: Violation, own: tuple[Array, Array]) -> Array:
            grid, width = own
            errors = sampling.by_point(violation, args, x, grid, self.sample.deviates) / width
            errors = jnp.clip(jnp.nan_to_num(errors, nan=1e9), -1e9, 1e9)
            return jax.nn.log_sigmoid(-logsumexp(_SHARPNESS * errors, axis=(0, 2)) / _SHARPNESS)

        members = zip(self.families, self.grids, self.widths, strict=True)
        logs = sum(family.map(log_passes, tuple(own)).sum(axis=0) for family, *own in members)
        return 1 - logsumexp(logs + jnp.log(self.sample.shares))


def loss(
    responses: list[Response],
    x: PyTree,
    deviates: np.ndarray,
    share: float,
    sampled: int,
    is_near: bool,
) -> Loss:
    """On that many ``sampled`` builds, with widths that are a ``share`` of the margins' spread.
    Where x ``is_near`` the answer, it is known which builds will matter."""
    grids, spreads, margins = [], [], []
    for response in responses:
        pilot = response.scan(x, deviates[: sampling.PILOT])
        heights = sampling.worst_by_sample(response, pilot)
        count = _FREE_POINTS if response.simulated and not response.is_costly else _POINTS
        grids.append(response.domain.grid[sampling.telling_samples(response, heights, count)])
        spreads.append(_spread(heights.max(axis=1)))
        if is_near:
            worst = sampling.Screen.of(response, pilot).rough_violations(x, deviates)
            margins.append(-worst / spreads[-1])
    sample = importance.first(deviates, sampled)
    if is_near:
        sample = importance.near_limits(deviates, np.min(margins, axis=0), sampled)
    groups = families(dict(enumerate(responses)), lambda place: grids[place].shape)
    return Loss(
        tuple(Family.of([responses[place] for place in group]) for group in groups),
        tuple(np.array([grids[place] for place in group]) for group in groups),
        tuple(share * np.array(spreads)[group] for group in groups),
        sample,
    )


def _spread(worst: np.ndarray) -> float:
    worst = worst[np.isfinite(worst)] if np.isfinite(worst).any() else np.zeros(1)
    return float(worst.std() or np.abs(worst).max() or 1)
