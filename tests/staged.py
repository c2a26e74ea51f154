"""What the tests of long runs share. One problem serves them all, to spare compilations."""

import jax
import numpy as np
from data.make_checkpoints import BEST, LIMITS, METHODS, STARTS, X0, errors

__all__ = ["BEST", "LIMITS", "METHODS", "STARTS", "X0", "as_bytes", "errors", "rewrite"]


def as_bytes(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


def rewrite(path, **changes):
    """Change entries of a checkpoint, or with None remove them."""
    with np.load(path) as file:
        arrays = {**file, **changes}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
