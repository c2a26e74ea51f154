"""The user's functions in a request, traced and ready to be evaluated at any design."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.tolerances import Toleranced, flat, nominal
from jaxflopt._design.statement.violation import real
from jaxflopt._design.worst_case.box import Box
from jaxflopt._design.worst_case.programs import Programs, admit
from jaxflopt._design.worst_case.response import Response
from jaxflopt._external.models.models import Calls, Models, distinct
from jaxflopt._external.session import Session, Spent
from jaxflopt._problem.inputs import as_arrays
from jaxflopt._solve.progress import Report

_RECENT = 8


class Evaluator:
    """A ``Response`` for each specification; the objective and the constraints; and the corners."""

    def __init__(
        self, request: Request, session: Session | None = None, report: Report | None = None
    ) -> None:
        """One that shares the ``report`` of another runs within that."""
        self.request, self.session = request, session or Session()
        ledger, self._is_outermost = self.session.ledger, report is None
        self.report = report or Report(request.options.progress, lambda: len(ledger.results))
        self.session.may_model = False  # in a solve: the models of a design are its own
        self._blank, self._recent = Models(self.session), dict[Any, Calls]()
        options, z0, simulated = request.options, request.z0, []
        self.responses = [Response(spec, request, self.session) for spec in request.specs]

        self.version: list[object] = [response.version for response in self.responses]

        def admitted(name: str, read: Callable[[Any], PyTree]) -> UserFunction | None:
            if (function := getattr(options, name)) is None:
                return None
            inputs, args = (tuple(z0), ()) if name == "cost" else ((request.x0,), request.args)
            function, _, calls, version, _ = admit(
                name, function, read, inputs, args, self.session, request.near_x0
            )
            simulated.append(calls)
            self.version.append(version)
            return (Cost if name == "cost" else Nominal)(function)

        self.objective = admitted("cost", _one_number) or admitted("objective", _one_number)
        self.ineq, self.eq = admitted("ineq", as_arrays), admitted("eq", as_arrays)
        own = _Own(self.objective, self.ineq, self.eq)
        self._programs = Programs(
            own, request.args, self.session if any(simulated) else None, self.version
        )
        swept = any(response.simulated for response in self.responses)
        self.simulated = swept or any(simulated)
        self.box = Box(request.widths, sum(len(r.domain.grid) for r in self.responses), swept)
        # An optimum rests on up to one more peak than there are variables; rivals need room too.
        self.num_peaks = (2 * request.size + 12) * (2 if self.box.count > 1 else 1)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within the budget, if it is one of calls. It begins with a look at the start."""
        budget = self.request.options.max_evals
        with self.session.within(math.inf if budget is None else budget):
            try:
                if self.simulated:
                    self.session.ledger.on_change = self.report.refresh
                    self.report.refresh()
                for response in self.responses:
                    response.begin(self.request.z0)
                yield
            except Spent:
                raise ValueError(
                    f"max_evals is {budget}, which is too few calls even to survey the start"
                ) from None
            finally:
                if self._is_outermost:
                    self.report.close()

    def touch(self, z: PyTree, signs: np.ndarray | None = None) -> None:
        """Make every call that these builds of a design need; by default, the nominal one."""
        for response in self.responses:
            if response.simulated:
                response.scan(z, np.zeros((1, self.box.size)) if signs is None else signs)
        self.objective_and_violation(z)

    def calls(self, z: PyTree, signs: np.ndarray | None = None) -> Calls:
        """Those, without making them. A search asks often about its last few points."""
        key = flat(z).tobytes(), None if signs is None else signs.tobytes()
        if (found := self._recent.pop(key, None)) is None:
            found = distinct(self._blank.noted(lambda: self.touch(z, signs)))
        self._recent = dict([*self._recent.items(), (key, found)][-_RECENT:])
        return found

    @functools.cached_property
    def _calls(self) -> Calls:
        return self.calls(self.request.z0)

    @property
    def calls_per_build(self) -> int:
        return len(self._calls) if self.simulated else 0

    @property
    def suits_models(self) -> bool:
        """A peak between the samples would be a call that no model stands for."""
        costly = any(r.is_costly and r.domain.is_continuous for r in self.responses)
        if not self.simulated or costly or self.request.options.method is not None:
            return False
        return not any(signature.simulator.jacobian for signature, _ in self._calls)

    def objective_and_violation(self, z: PyTree) -> tuple[float | None, float]:
        """The violation is the worst of ``ineq`` and ``eq``."""
        if not (self.objective or self.ineq or self.eq):
            return None, 0.0
        objective, violation = self._programs(_objective_and_violation, z)
        return None if objective is None else float(objective), float(violation)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Nominal:
    """A function of the user's, which knows nothing of tolerances as variables."""

    function: UserFunction

    def __call__(self, z: PyTree, *args: PyTree) -> PyTree:
        return self.function(nominal(z), *args)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Cost:
    """Of tolerances, as an objective."""

    function: UserFunction

    def __call__(self, z: Toleranced, *_: PyTree) -> PyTree:
        return self.function(z.x, z.tolerances)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Own:
    objective: UserFunction | None
    ineq: UserFunction | None
    eq: UserFunction | None

    def __call__(self, z: PyTree, *args: PyTree) -> tuple[PyTree, ...]:
        return tuple(f and as_arrays(f(z, *args)) for f in (self.objective, self.ineq, self.eq))


def _objective_and_violation(own: _Own, args: PyTree, z: PyTree) -> tuple[Array | None, Array]:
    objective, ineq, eq = own(z, *args)
    rows = [-jnp.ravel(leaf) for leaf in jax.tree.leaves(ineq)]
    rows += [jnp.abs(jnp.ravel(leaf)) for leaf in jax.tree.leaves(eq)]
    worst = jnp.max(jnp.concatenate([jnp.zeros(1), *rows]))
    return None if objective is None else jnp.reshape(objective, ()), worst


def _one_number(output: Any) -> Array:
    if (value := real("the objective or cost", output)).size != 1:
        raise ValueError(f"the objective or cost must return one number, not shape {value.shape}")
    return value
