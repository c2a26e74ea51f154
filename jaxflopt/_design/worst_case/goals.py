"""The objective and the constraints, which hold the nominal design and know nothing of bands."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import Numeric, PyTree, UserFunction
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.variables import Toleranced, nominal
from jaxflopt._design.statement.variation import Variation
from jaxflopt._design.statement.violation import real
from jaxflopt._design.worst_case.programs import Differentiate, Programs, admit, called_as
from jaxflopt._external.oracle import Oracle
from jaxflopt._external.session import Session
from jaxflopt._problem.inputs import as_arrays
from jaxflopt._solve.layout import ravel

_pytree = jax.tree_util.register_dataclass


class Rows(NamedTuple):
    objective: Numeric  # under each condition
    ineq: Numeric
    eq: Numeric


class Goals:
    def __init__(self, request: Request, session: Session) -> None:
        self._request, self._session, options = request, session, request.options
        self.version: list[object] = []
        self.simulated = False
        if options.objective is None:
            objectives = [self._admitted("cost", _one_number)]
        else:
            objectives = [
                self._admitted("objective", _one_number, c.args) for c in request.conditions
            ]
        has_several = options.objective is not None and options.conditions is not None
        self.objective = UnderEach(tuple(objectives)) if has_several else objectives[0]
        self.ineq, self.eq = (self._admitted(name, as_arrays) for name in ("ineq", "eq"))
        self._programs: list[Programs] = []  # by condition, if the objective gets them
        twins, used = dict[Any, Programs](), session if self.simulated else None
        for objective, condition in zip(objectives, request.conditions, strict=False):
            if objective or self.ineq or self.eq:
                own, twin = _Own(objective, self.ineq, self.eq), twins.get(condition.form)
                twins[condition.form] = Programs(own, request.args, used, self.version, twin)
                self._programs.append(twins[condition.form])

    def _admitted(
        self, name: str, read: Callable[[Any], PyTree], condition: tuple[PyTree, ...] = ()
    ) -> UserFunction | None:
        request = self._request
        if (function := getattr(request.options, name)) is None:
            return None
        inputs, args = (request.x0,), request.args + condition
        words = ["x", *["*args"] * bool(request.args), *["condition"] * len(condition)]
        if name == "cost":
            inputs, args, words = tuple(request.variables.start), (), ["x", "tolerances"]
        if name == "objective":
            draws = request.variation.draws_for(function)
            args, words = args + draws, words + ["draws"] * len(draws)
        with called_as(function, name, words, len(inputs + args)):
            found = admit(name, function, read, inputs, args, self._session, request.near_x0)
        self.simulated |= found.simulated
        self.version.append(found.version)
        if name == "cost":
            return Cost(found.function)
        return Nominal(found.function, condition, request.variation, name == "objective")

    def on(self, oracle: Oracle) -> "Goals":
        """The same, with any simulators answered by that oracle."""
        other = copy.copy(self)
        other._programs = [programs.on(oracle) for programs in self._programs]
        return other

    def rows(self, z: PyTree, condition: int | None = None) -> Rows:
        chosen = self._programs
        if condition is not None and len(chosen) > 1:
            chosen = [chosen[condition]]
        return _joined([programs(_rows, z) for programs in chosen])

    def slopes(self, z: PyTree, differentiate: Differentiate) -> Rows:
        return _joined([differentiate(programs, _rows, z) for programs in self._programs])

    def objective_and_violation(self, z: PyTree) -> tuple[float | None, float]:
        """Each at its worst. The violation is that of ``ineq`` and ``eq``."""
        objective, ineq, eq = self.rows(z)
        violation = np.max(np.append(-ineq, np.abs(eq)), initial=0) + 0.0
        return float(objective.max()) if self.objective else None, float(violation)


def _joined(by_condition: list[Rows]) -> Rows:
    if not by_condition:
        return Rows(*np.zeros((3, 0)))
    objective = np.concatenate([rows.objective for rows in by_condition])
    return by_condition[0]._replace(objective=objective)


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Nominal:
    """A function of the user's, which knows nothing of tolerances as variables."""

    function: UserFunction
    condition: tuple[PyTree, ...]  # its value, if it gets one
    variation: Variation
    gets_draws: bool = dataclasses.field(metadata={"static": True})  # at their means

    def __call__(self, z: PyTree, *args: PyTree) -> PyTree:
        given, own = (*args, *self.condition), self.variation
        return own.call(self.function, nominal(z), np.zeros(0), *given, with_draws=self.gets_draws)


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class UnderEach:
    """An objective under each condition, as errors whose maximum is minimised."""

    objectives: tuple[Any, ...]

    def __call__(self, z: PyTree, *args: PyTree) -> Array:
        return jnp.stack([_one_number(own(z, *args)).reshape(()) for own in self.objectives])


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Cost:
    """Of tolerances, as an objective."""

    function: UserFunction

    def __call__(self, z: Toleranced, *_: PyTree) -> PyTree:
        return self.function(z.x, z.tolerances)


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Own:
    objective: UserFunction | None
    ineq: UserFunction | None
    eq: UserFunction | None

    def __call__(self, z: PyTree, *args: PyTree) -> tuple[PyTree, ...]:
        return tuple(f and as_arrays(f(z, *args)) for f in (self.objective, self.ineq, self.eq))


def _rows(own: _Own, args: PyTree, z: PyTree) -> Rows:
    return Rows(*(ravel(tree, jnp.result_type(float)) for tree in own(z, *args)))


def _one_number(output: Any) -> Array:
    if (value := real("the objective or cost", output)).size != 1:
        raise ValueError(f"the objective or cost must return one number, not shape {value.shape}")
    return value
