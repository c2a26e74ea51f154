"""How much work a design spends on each thing. An evaluation of a JAX function costs microseconds,
and a run of a simulator may cost minutes, so there is one column for each."""

from typing import NamedTuple


class Allowance(NamedTuple):
    listed_parts: int  # toleranced parts up to which every corner is surveyed
    interior_builds: int  # inside the tolerance box, which test whether its corners are the worst
    nodes: int  # of the search over allowed values, by default
    tol: float  # the relative rise of a peak that is worth another round of the exchange
    builds: int  # for a yield, by default
    builds_at_once: int  # that are drawn and counted together
    first_builds: int  # that show whether the start of a search for the best yield has any
    start_factors: tuple[float, ...]  # on the parts, that are tried if no build passes


FOR_JAX = Allowance(
    listed_parts=16,  # the time doubles with each
    interior_builds=128,
    nodes=5000,  # about a minute
    tol=0.0,  # so that it is left to rounding
    builds=200_000,  # to within 0.2 %
    builds_at_once=2**16,
    first_builds=256,
    start_factors=(1, 2, 0.5, 4, 0.25),
)
FOR_SIMULATORS = Allowance(
    listed_parts=5,  # a search for the worst corners takes about as many runs as 32
    interior_builds=8,
    nodes=200,  # one or two thousand runs
    tol=1e-6,
    builds=200,  # to within 7 %
    builds_at_once=32,
    first_builds=32,
    start_factors=(1,),
)
