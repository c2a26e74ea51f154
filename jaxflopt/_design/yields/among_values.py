"""The best yield among allowed values: branch and bound, with a smoothed count as its objective."""

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.exchange import Outcome
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.statement.allowed import Allowed
from jaxflopt._design.statement.request import Options, read_request
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.yields.smoothed import Loss


def best(evaluator: Evaluator, x: PyTree, loss: Loss, allowed: Allowed) -> Outcome:
    """From ``x``, the best centre if any value were allowed."""
    request, given = evaluator.request, evaluator.request.options
    shared = {name: getattr(given, name) for name in ("ineq", "eq", "max_evals", "jit", "fidelity")}
    options = Options(objective=loss, tol=evaluator.allowance.choice_tol, **shared)
    asked = read_request(Spec(_nothing, upper=1.0), x, request.args, options)
    asked = asked._replace(variables=request.variables._replace(start=x))
    own = Evaluator(asked, evaluator.session, evaluator.report)
    with own.running():
        return Plan(own, Budget(own)).run([x], allowed)[0]


def _nothing(*_: PyTree) -> Array:
    """A design needs a specification, and here the objective has them all."""
    return jnp.zeros(())
