"""Problems with known answers, beyond those that ship with the package.

Best values are closed forms, published values refined to 12 digits with SciPy, or the optima of
linear programmes.
"""

from benchmarks.literature import (
    constrained_minimax,
    designs,
    hock_schittkowski,
    hock_schittkowski_applied,
    hock_schittkowski_plants,
    unconstrained,
)
from jaxflopt.problems import Problem

__all__ = ["LITERATURE"]

LITERATURE: dict[str, Problem] = {
    problem.name: problem
    for module in (
        hock_schittkowski,
        hock_schittkowski_applied,
        hock_schittkowski_plants,
        constrained_minimax,
        unconstrained,
        designs,
    )
    for problem in module.PROBLEMS
}
