"""A call, read and checked: the specifications, the box, the constraints, and what it has cost."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._design import working_set
from jaxflopt._design.box import Box, Toleranced, flat, read_widths
from jaxflopt._design.programs import Programs, admit
from jaxflopt._design.response import Response
from jaxflopt._design.spec import read_specs, refuse_traced
from jaxflopt._design.subproblem import Cost, Nominal
from jaxflopt._design.violation import real
from jaxflopt._external.session import Session, Spent
from jaxflopt._problem.inputs import as_arrays, check_count
from jaxflopt._solve import driver
from jaxflopt._solve.call import read_call
from jaxflopt._solve.layout import unravel
from jaxflopt._solve.setup import Setup
from jaxflopt._solve.solution import Solution

Bounds = tuple[Any, Any]  # flat NumPy arrays

_TOLERANCES = (1e-9, 0.01, 0.99)  # that are sought: the least, the first, and the greatest


class Round(NamedTuple):
    """One row of a design's history."""

    value: float  # the worst violation over the bands, at the corners surveyed
    working_value: float  # the worst over the working set
    evaluations: int
    corners: int  # surveyed


class Options(NamedTuple):
    """The keywords that the public calls share."""

    tolerances: Any = None
    abs_tolerances: Any = None
    objective: Any = None
    cost: Any = None  # of tolerances; with one, those are variables too
    bounds: Any = None
    ineq: Any = None
    eq: Any = None
    method: Any = None
    tol: Any = None
    max_evals: Any = None
    progress: bool = False
    seed: int = 0
    jit: bool | None = None


class Job:
    """Its variables ``z`` are the user's x, or with a cost x and its tolerances."""

    def __init__(
        self, specs: Any, x0: Any, args: Any, options: Options, session: Session | None = None
    ):
        self.specs, self.session = read_specs(specs), session or Session()
        check_count("seed", options.seed, 0)
        if options.objective is not None and not callable(options.objective):
            raise TypeError(f"objective must be a function, not {type(options.objective).__name__}")
        shared = ("bounds", "ineq", "eq", "method", "tol", "max_evals", "jit")
        solver = "minimax" if options.objective is None else "minimize"
        x0 = x0.x if getattr(x0, "_is_design", False) else x0
        keywords = {name: getattr(options, name) for name in shared}
        inputs = read_call(solver, self.specs[0].response, x0, args, **keywords).inputs
        refuse_traced((inputs, options.tolerances, options.abs_tolerances))
        self.args, self.options = args, options._replace(max_evals=inputs.max_evals)
        self.x0, self.bounded = _within(inputs.bounds, inputs.x0), inputs.bounds is not None
        if not np.isfinite(flat(self.x0)).all():
            raise ValueError("x0 must be finite")
        self.size = len(flat(self.x0))
        self.z0, everywhere = self.x0, np.full(self.size, np.inf)
        self.bounds: Bounds = inputs.bounds or (-everywhere, everywhere)
        self.widths = read_widths(self.x0, options.tolerances, options.abs_tolerances)
        if options.cost is not None:
            self._seek_tolerances()
        self.history: list[Round] = []
        self._evaluations = 0
        self._admit()

    def _seek_tolerances(self) -> None:
        least, first, greatest = (np.full(self.size, t, flat(self.x0).dtype) for t in _TOLERANCES)
        self.z0, self.bounded = Toleranced(self.x0, unravel(self.x0, first, True)), True
        self.bounds = (np.append(self.bounds[0], least), np.append(self.bounds[1], greatest))
        self.widths = read_widths(self.x0, _TOLERANCES[1], self.options.abs_tolerances)

    def _admit(self) -> None:
        options, z0, simulated = self.options, self.z0, []
        self.responses = [
            Response(spec, z0, self.args, self.widths, self.session, options.jit)
            for spec in self.specs
        ]

        def admitted(name: str, read: Any) -> Any:
            if (function := getattr(options, name)) is None:
                return None
            inputs, args = (tuple(z0), ()) if name == "cost" else ((self.x0,), self.args)
            function, _, calls = admit(name, function, read, inputs, args, self.session)
            simulated.append(calls)
            return (Cost if name == "cost" else Nominal)(function)

        self.objective = admitted("cost", _one_number) or admitted("objective", _one_number)
        self.ineq, self.eq = admitted("ineq", as_arrays), admitted("eq", as_arrays)
        own = _Own(self.objective, self.ineq, self.eq)
        self._programs = Programs(own, self.args, self.session if any(simulated) else None)
        self.simulated = any(simulated) or any(response.simulated for response in self.responses)
        samples = sum(len(response.domain.grid) for response in self.responses)
        self.box = Box(self.widths, samples, any(response.simulated for response in self.responses))
        self.kept = working_set.num_peaks(self.size, self.box.count > 1)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within the budget, if it is one of calls. It begins with a look at the start."""
        budget = self.options.max_evals
        with self.session.within(math.inf if budget is None else budget):
            try:
                for response in self.responses:
                    response.begin(self.z0)
                yield
            except Spent:
                raise ValueError(
                    f"max_evals is {budget}, which is too few calls even to survey the start"
                ) from None

    @property
    def evaluations(self) -> int:
        return self.session.calls if self.simulated else self._evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._evaluations = count

    @property
    def is_spent(self) -> bool:
        """Whether not even the passes of one Jacobian are left."""
        budget = self.options.max_evals
        return (
            budget is not None
            and self.evaluations > 0
            and budget - self.evaluations < len(self.specs)
        )

    def tree(self, z: np.ndarray) -> Any:
        return unravel(self.z0, z, restore_dtypes=True)

    def own_values(self, z: Any) -> tuple[float | None, float]:
        """The objective, and the worst violation of ``ineq`` and ``eq``."""
        if not (self.objective or self.ineq or self.eq):
            return None, 0.0
        objective, violation = self._programs(_own_values, z)
        return None if objective is None else float(objective), float(violation)

    def solve(
        self,
        solver: str,
        function: Any,
        z: Any,
        bounds: Bounds | None,
        memory: Any = None,
        **keywords: Any,
    ) -> Solution:
        """With the user's constraints and settings, unless ``keywords`` has others."""
        options = self.options
        budget = options.max_evals and max(options.max_evals - self.evaluations, 1)
        given = dict(
            ineq=self.ineq, eq=self.eq, method=options.method, tol=options.tol, jit=options.jit
        )
        call = read_call(solver, function, z, self.args, max_evals=budget, **given | keywords)
        call = call._replace(inputs=call.inputs._replace(bounds=bounds, memory=memory))
        self.session.settle()
        solution = driver.solve(call, Setup.of(call, self.session))
        self._evaluations += int(solution.num_evals)
        return solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Own:
    objective: Any
    ineq: Any
    eq: Any

    def __call__(self, z: Any, *args: Any) -> tuple[Any, ...]:
        return tuple(f and as_arrays(f(z, *args)) for f in (self.objective, self.ineq, self.eq))


def _own_values(own: _Own, args: Any, z: Any) -> tuple[Any, Any]:
    objective, ineq, eq = own(z, *args)
    rows = [-jnp.ravel(leaf) for leaf in jax.tree.leaves(ineq)]
    rows += [jnp.abs(jnp.ravel(leaf)) for leaf in jax.tree.leaves(eq)]
    worst = jnp.max(jnp.concatenate([jnp.zeros(1), *rows]))
    return None if objective is None else jnp.reshape(objective, ()), worst


def _one_number(output: Any) -> Any:
    if (value := real("the objective or cost", output)).size != 1:
        raise ValueError(f"the objective or cost must return one number, not shape {value.shape}")
    return value


def _within(bounds: Any, x0: Any) -> Any:
    """``x0`` inside its bounds, in the types that a solve returns."""
    x0 = jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), x0)
    return x0 if bounds is None else unravel(x0, np.clip(flat(x0), *bounds), restore_dtypes=True)
