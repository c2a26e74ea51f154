"""Names for the elements of a pytree."""

import jax
import numpy as np

from jaxflopt._core.types import PyTree


def element_names(stem: str, shapes: PyTree, count: int) -> list[str]:
    """Names such as ``x['gain'][2]`` for the ``count`` elements of a flattened pytree.

    If ``shapes`` hold fewer than that, they are those at one point of a sampled function.
    """
    names = [
        jax.tree_util.keystr(place) + (str(list(index)) if index else "")
        for place, leaf in jax.tree.leaves_with_path(shapes)
        for index in np.ndindex(np.shape(leaf))
    ]
    if len(names) == count:
        return [stem + name for name in names]
    return [f"{stem}[{point}]{name}" for point in range(count // len(names)) for name in names]
