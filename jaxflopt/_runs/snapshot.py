"""What ``Run.snapshot`` returns."""

from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import Numeric
from jaxflopt._methods import common


class _Fields(NamedTuple):
    cycle: int
    p: float
    iterations: int
    evals: int
    kept: int
    objective: float
    maximum: float
    x: np.ndarray


class Snapshot(_Fields):
    """Programs unpack the tuple, so ``stage`` and ``step_length`` are attributes beside it."""

    stage: str = ""
    step_length: float = np.nan

    @classmethod
    def of(cls, now: common.Snapshot, stage: str) -> "Snapshot":
        x = np.array(now.x)
        x.flags.writeable = False
        numbers: list[Numeric] = [
            np.asarray(getattr(now, name)).item() for name in cls._fields[:-1]
        ]
        snapshot = cls._make([*numbers, x])
        snapshot.stage, snapshot.step_length = stage, float(now.step_length)
        return snapshot

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, stage={self.stage!r}, step_length={self.step_length})"
