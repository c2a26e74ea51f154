"""What the tests of long runs share. One problem serves them all, to spare compilations."""

import jax
import numpy as np
from data.make_checkpoints import BEST, METHODS, STARTS, X0, errors

__all__ = ["BEST", "METHODS", "STARTS", "X0", "as_bytes", "errors"]


def as_bytes(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]
