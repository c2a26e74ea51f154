"""Seeded problems with known optima that are as rough as real simulators, and an audit of each
claim. They are the smooth families of ``generated``, spoilt in one way or in two."""

import itertools
import zlib
from collections import Counter
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxflopt as jf
from benchmarks import generated
from benchmarks.timing import on_all_cores, table

KINDS = (
    "nulls",
    "far optimum",
    "crashes",
    "random NaN",
    "rounded inputs",
    "rounded outputs",
    "noise",
    "redundancy",
)
MIXES = [*((kind,) for kind in KINDS), *itertools.combinations(KINDS, 2)]

_TRACEABLE = {"nulls", "far optimum", "redundancy"}
_FAMILIES = ("kinks", "linear fits", "curved valleys", "degenerate constraints")
_SIZES = (2, 3, 2, 3, 4)
_USEFUL = 0.1  # an accuracy, where the value's scale is 1


class Box:
    """One problem as a simulator, which keeps the best value that it has given."""

    def __init__(self, kinds: tuple[str, ...], seed: int) -> None:
        self.kinds = kinds
        random = self._random = np.random.default_rng([seed, *map(KINDS.index, kinds)])
        self.name, n = _FAMILIES[seed % len(_FAMILIES)], _SIZES[seed % len(_SIZES)]
        self.case = case = generated.FAMILIES[self.name].draw(random, n)
        if self.name == "curved valleys":
            self.case = case._replace(data=(case.data[0] ** 0.5, case.best))
        self._units = 10.0 ** (random.integers(-6, 7, n) * random.integers(2))
        self._basis = generated.random_basis(random, n, random.choice([1, 10]))
        distance = 10 ** random.uniform(3, 6) if "far optimum" in kinds else random.choice([0, 3])
        self._origin = distance * random.normal(size=n)
        self.start = (self._origin + np.linalg.solve(self._basis, case.start)) * self._units
        self._shared = random.choice([0, 0.7])  # the part that a redundant variable takes
        if "redundancy" in kinds:
            self.start[0] -= self._shared * self._units[0]
            self.start = np.append(self.start, self._units[0])
        self._steps = np.where(random.random(n) < 0.5, 10.0 ** -random.integers(2, 6), 0)
        self._steps[random.integers(n)] = 10.0 ** -random.integers(2, 6)
        self._digits, self._noise = random.integers(4, 8), 10 ** random.uniform(-7, -3)
        self._crash, self._failing = random.choice([1e6, 1e10, 1e30]), random.uniform(0.1, 0.3)
        self._normal = generated.random_basis(random, n, 1)[0]
        self._edge = max(self._normal @ case.start, 0) + 10 ** random.uniform(-2, 0)
        self.first, self.least = self._plain(self.start), np.inf

    def _plain(self, x: np.ndarray) -> np.ndarray:
        if "redundancy" in self.kinds:
            x = np.append(x[0] + self._shared * x[-1], x[1:-1])
        x = x / self._units
        if "rounded inputs" in self.kinds:
            x = np.where(
                self._steps, np.round(x / np.where(self._steps, self._steps, 1)) * self._steps, x
            )
        return self._basis @ (x - self._origin)

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The plain coordinates are ``matrix @ x - offset``, if nothing is rounded."""
        matrix = self._basis / self._units
        if "redundancy" in self.kinds:
            matrix = np.column_stack([matrix, self._shared * matrix[:, 0]])
        return matrix, self._basis @ self._origin

    def exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and the inequalities."""
        errors, ineq, _ = generated.plain_rows(self.name, self.case, self._plain(x), 0)
        return errors, ineq

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, (errors, ineq) = self._plain(x), self.exact(x)
        if "nulls" in self.kinds:  # at the start, and always below the optimum
            decibels = 20 * np.log10(np.abs(np.sin(np.pi * (1 + u - self.first))) + 1e-300)
            errors = np.append(errors, decibels + self.case.best - 1)
        rows = np.append(errors, ineq)
        if "noise" in self.kinds:
            rows = rows + self._random.normal(0, self._noise, len(rows))
        if "rounded outputs" in self.kinds:
            rows = np.array([float(f"{row:.{self._digits - 1}e}") for row in rows])
        is_start = np.array_equal(x, self.start)
        if "random NaN" in self.kinds and zlib.crc32(x) / 2**32 < self._failing and not is_start:
            rows = rows * np.nan
        errors, ineq = np.split(rows, [len(errors)])
        if "crashes" in self.kinds and self._normal @ u > self._edge:
            errors = np.full_like(errors, self._crash)
        if np.all(ineq >= 0):
            self.least = np.fmin(self.least, errors.max())
        return errors, ineq


_current: list[Box] = []


@cache
def _posed(*shapes: Any) -> tuple[Any, Any]:
    """Problems of the same shapes share what is compiled."""
    simulate = jf.external(lambda x: _current[0](x))
    return lambda x: simulate(x)[0], lambda x: simulate(x)[1]


class Verdict(NamedTuple):
    solved: bool  # with success, to an accuracy that is of use
    false_success: bool
    beaten: bool  # by a point that it saw, beyond its accuracy
    solution: jf.Solution


def attempt(kinds: tuple[str, ...], seed: int) -> Verdict:
    _current[:] = [box := Box(kinds, seed)]
    errors, ineq = _posed(box.name, len(box.first), "nulls" in kinds)
    with np.errstate(all="ignore"):
        solution = jf.minimax(errors, box.start, ineq=ineq)
    return _verdict(box, solution, float(solution.accuracy))


def _verdict(box: Box, solution: jf.Solution, accuracy: float) -> Verdict:
    (rows, slacks), success = box.exact(np.asarray(solution.x)), bool(solution.success)
    allowed = accuracy * success + generated.TOLERANCE
    if len(slacks):  # some are copies of another in other units, so each counts by its slope
        slacks = slacks / np.maximum(np.linalg.norm(box.case.data[0], axis=1), 1)
    is_right = rows.max() <= box.case.best + allowed and np.all(slacks >= -allowed)
    beaten = float(solution.value) > box.least + accuracy * success + 1e-12
    return Verdict(
        success and is_right and accuracy < _USEFUL, success and not is_right, beaten, solution
    )


@cache
def _traceable(name: str, has_nulls: bool) -> tuple[Any, Any]:
    family = generated.FAMILIES[name]

    def errors(x: Any, matrix: Any, offset: Any, first: Any, best: Any, data: Any) -> Any:
        rows = family.errors(u := matrix @ x - offset, data)
        rows = jnp.append(rows, -rows) if family.absolute else rows
        decibels = 20 * jnp.log10(jnp.abs(jnp.sin(jnp.pi * (1 + u - first))))
        return jnp.append(rows, decibels + best - 1) if has_nulls else rows

    return errors, family.ineq and (
        lambda x, matrix, offset, *rest: family.ineq(matrix @ x - offset, rest[-1])
    )


def attempt_in_jax(kinds: tuple[str, ...], seed: int) -> Verdict:
    """With exact derivatives. The only point known to have been seen is the start."""
    box = Box(kinds, seed)
    box(box.start)
    errors, ineq = _traceable(box.name, "nulls" in kinds)
    args = (*box.affine(), box.first, box.case.best, box.case.data)
    solution = jf.minimax(errors, box.start, args, ineq=ineq, jit=False)
    return _verdict(box, solution, 0)


def _summary(task: tuple[bool, tuple[str, ...], int]) -> tuple[bool, bool, bool, str]:
    verdict = (attempt_in_jax if task[0] else attempt)(*task[1:])
    return *verdict[:3], verdict.solution.status.name


def rough() -> None:
    """Problems with known optima, each spoilt in one way or two, with every claim audited."""
    smooth = [kinds for kinds in MIXES if set(kinds) <= _TRACEABLE]
    tasks = [
        *itertools.product([False], MIXES, range(28)),
        *itertools.product([True], smooth, range(168)),
    ]
    found = dict(zip(tasks, on_all_cores(_summary, tasks), strict=True))

    def row(label: str, in_jax: bool | None, kind: str | None = None) -> list[Any]:
        own = [
            flags[:3]
            for task, flags in found.items()
            if in_jax in (task[0], None) and kind in (*task[1], None)
        ]
        return [label, len(own), *np.sum(own, axis=0)]

    rows = [row(f"black boxes with {kind}", False, kind) for kind in KINDS]
    rows += [row("all black boxes", False), row("JAX functions", True), row("all", None)]
    table(["Alone or in a pair", "Problems", "Solved", "False successes", "Beaten"], rows)
    print("Not solved:", dict(Counter(flags[3] for flags in found.values() if not flags[0])), "\n")
