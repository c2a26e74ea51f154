"""Minimax and least pth optimisation in JAX."""

from jaxflopt._api import least_pth, least_pth_objective, minimax, minimize
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2, LimitedMemory
from jaxflopt._multistart import MultistartResult, multistart
from jaxflopt._sampled import sampled
from jaxflopt._solution import Solution
from jaxflopt._starts import sample_starts
from jaxflopt._status import Status

__all__ = [
    "FiaccoMcCormick",
    "Flopt2",
    "LimitedMemory",
    "MultistartResult",
    "Solution",
    "Status",
    "least_pth",
    "least_pth_objective",
    "minimax",
    "minimize",
    "multistart",
    "sample_starts",
    "sampled",
]
