"""A response that knows more about itself than a function can."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.spec import Spec
from jaxflopt._external.managed import Fidelity


class Job(NamedTuple):
    """What a design asks of its responses."""

    specs: tuple[Spec, ...]
    objective: Any
    x: PyTree  # the start, or the answer so far
    conditions: Mapping[Any, PyTree]  # their values by name; without any, None under the name None
    fidelity: Fidelity
    has_functions: bool  # whether anything is a plain function, which may call whatever it likes
    remarks: tuple[str, ...] = ()  # for the message of the result


class Adaptive:
    """It adapts itself to what a design asks, before anything is traced. It takes any condition."""

    name = ""  # as the user would call it
    definition = ""  # how it is measured, for a review
    grid: np.ndarray | None = None  # the points of its band at which it can be worst
    is_range = False  # whether its two elements are the greatest and least of one trace near w
    precision = 1e-5  # the share of its size by which two right answers may differ
    may_have_draws = False  # of its own, which it then brings along
    cure_for_noise = ""  # a sentence that names the setting, if there is one

    def adapt(self, job: Job) -> Job:
        """With the specifications and the objective made anew, for all responses of its kind."""
        return job
