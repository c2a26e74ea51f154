"""A design call, read and checked. None of the user's functions is called here."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import Numeric, PyTree, UserFunction
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.adaptive import Adaptive, Job
from jaxflopt._design.statement.allowed import Allowed, hull, outermost, read_allowed, with_steps
from jaxflopt._design.statement.cases import Case, Condition, cases_of, check_names, read_conditions
from jaxflopt._design.statement.extremes import Extremes
from jaxflopt._design.statement.reading_variation import Asked, Entry, read_variation
from jaxflopt._design.statement.spec import Spec, named, read_specs, refuse_traced
from jaxflopt._design.statement.steps import read_steps
from jaxflopt._design.statement.variables import Bounds, Toleranced, Variables, flat, nominal
from jaxflopt._design.statement.variation import Variation
from jaxflopt._external.managed import Fidelity, Varying
from jaxflopt._problem.inputs import check_count
from jaxflopt._problem.nearby import nearby
from jaxflopt._simulated.scaling import rounded
from jaxflopt._solve.call import is_array, read_call
from jaxflopt._solve.layout import unravel

_TOLERANCES = (1e-9, 0.01, 0.99)  # that are sought: the least, the first, and the greatest
_MOST_SIGMA = 8  # beyond which one build in 1e15 would fail


class Options(NamedTuple):
    """The keywords that the public calls share."""

    conditions: Any = None
    tolerances: PyTree = None
    abs_tolerances: PyTree = None
    draws: Any = None
    sigma: float | None = None
    distribution: Any = None  # of a yield call
    steps: PyTree = None
    objective: UserFunction | None = None
    cost: UserFunction | None = None  # of tolerances; with one, those are variables too
    choices: Any = None  # of those
    bounds: Any = None
    ineq: UserFunction | None = None
    eq: UserFunction | None = None
    method: Any = None
    tol: Numeric = None
    max_evals: int | None = None
    until_met: bool = False
    progress: bool | None = False
    seed: int = 0
    jit: bool | None = None
    explore: bool = False
    max_time: float | None = None
    fidelity: Fidelity = Fidelity()  # which is no keyword; a second look may raise it


class Request(NamedTuple):
    specs: tuple[Spec, ...]
    conditions: tuple[Condition, ...]
    args: tuple[PyTree, ...]
    options: Options
    variables: Variables
    variation: Variation
    entries: Sequence[Entry | None] = ()  # for each part that has a ``Tolerance``
    extremes: Mapping[Any, Extremes] = MappingProxyType({})  # by the numbers of spec and condition
    has_start: bool = True  # whether the user gave x0; if not, that is the middle of the bounds
    remarks: tuple[str, ...] = ()  # on what was asked, for the message of the result

    @property
    def cases(self) -> list[Case]:
        return cases_of(self.specs, self.conditions)

    @property
    def x0(self) -> PyTree:
        """The parts at the start."""
        return nominal(self.variables.start)

    @property
    def num_parts(self) -> int:
        return self.variation.num_parts

    @property
    def has_draws(self) -> bool:
        """Or a ``Tolerance`` with a distribution, which ``sigma`` counts among them."""
        tolerances = (own for entry in self.entries if entry for own in entry.tolerances)
        return bool(self.variation.num_draws or any(own.distribution for own in tolerances))

    @property
    def bounds_of_parts(self) -> Bounds:
        lower, upper = self.variables.bounds
        return lower[: self.num_parts], upper[: self.num_parts]

    def allowed(self, values: Any) -> Allowed:
        """For each part, by those and by its step."""
        x0, bounds = self.x0, self.bounds_of_parts
        listed = read_allowed(values, x0, bounds, "values", labels.part_names(x0))
        return with_steps(listed, values, self.options.steps, x0, bounds)

    def within(self, allowed: Allowed) -> "Request":
        """With its bounds drawn in to the outermost of those values."""
        if all(own is None for own in allowed):
            return self
        bounds = hull(allowed, self.variables.bounds)
        start = _within(bounds, self.variables.start)
        variables = self.variables._replace(start=start, bounds=bounds, are_bounded=True)
        return self._replace(variables=variables)

    def adapted(self, x: PyTree, fidelity: Fidelity) -> "Request":
        """With any responses that can do so adapted to the specifications, by a look at ``x``."""
        options = self.options._replace(fidelity=fidelity)
        functions = [own.response for own in self.specs] + [
            options.objective,
            options.ineq,
            options.eq,
        ]
        adaptive: list[Any] = [own for own in functions[:-2] if isinstance(own, Adaptive)]
        if not adaptive:
            return self._replace(options=options)
        conditions = {own.name: own.args[0] if own.args else None for own in self.conditions}
        has_functions = len(adaptive) < sum(own is not None for own in functions)
        job = Job(self.specs, options.objective, x, conditions, fidelity, has_functions)
        job = adaptive[0].adapt(job)
        options = options._replace(objective=job.objective)
        return self._replace(specs=job.specs, options=options, remarks=job.remarks)

    def with_variation(self, netlists: Sequence[Varying] | None) -> "Request":
        """The ``netlists`` are those that the responses run, once that is known."""
        options, is_sought = self.options, self.options.cost is not None
        asked = Asked(
            tolerances=_TOLERANCES[1] if is_sought else options.tolerances,
            abs_tolerances=options.abs_tolerances,
            draws=options.draws,
            distribution=options.distribution,
            has_sigma=options.sigma is not None,
            choices=options.choices,
        )
        variation, entries = read_variation(self.x0, asked, netlists)
        return self._replace(variation=variation, entries=entries)

    def near_x0(self) -> Iterator[PyTree]:
        steps = self.variables.whole_steps[: self.num_parts]
        points = nearby(flat(self.x0), *self.bounds_of_parts)
        return (unravel(self.x0, rounded(x, steps), True) for x in points)


def read_request(specs: Any, x0: PyTree, args: PyTree, options: Options) -> Request:
    specs = read_specs(specs)
    check_count("seed", options.seed, 0)
    if options.objective is not None and not callable(options.objective):
        raise TypeError(f"objective must be a function, not {type(options.objective).__name__}")
    shared = ("bounds", "ineq", "eq", "method", "tol", "max_evals", "jit")
    solver = "minimize" if options.objective and options.conditions is None else "minimax"
    x0 = x0.x if getattr(x0, "_is_design", False) else x0
    keywords = {name: getattr(options, name) for name in shared}
    inputs = read_call(solver, specs[0].response, x0, args, **keywords).inputs
    conditions = tuple(
        c._replace(args=_copied(c.args)) for c in read_conditions(options.conditions)
    )
    refuse_traced((inputs, options.tolerances, options.abs_tolerances, options.steps, conditions))
    x0 = _within(inputs.bounds, inputs.x0)
    if not np.isfinite(flat(x0)).all():
        raise ValueError("x0 must be finite")
    check_names(specs, conditions)
    variables = _variables(x0, inputs.bounds, options.steps)
    request = Request(
        specs=specs,
        conditions=conditions,
        args=_copied(args if isinstance(args, tuple) else (args,)),
        options=options._replace(max_evals=inputs.max_evals, sigma=_read_sigma(options.sigma)),
        variables=variables,
        variation=None,  # type: ignore[arg-type]
    )
    request = request.with_variation(None).adapted(variables.start, options.fidelity)
    request = request._replace(specs=named(request.specs))
    return request if options.cost is None else _with_tolerances_sought(request)


def _read_sigma(given: Any) -> float | None:
    if given is None:
        return None
    if np.ndim(given) or np.asarray(given).dtype.kind not in "iuf":
        raise TypeError(f"sigma must be a number of standard deviations, such as 3, not {given!r}")
    if not 0 < given <= _MOST_SIGMA:
        raise ValueError(f"sigma must be above 0 and at most {_MOST_SIGMA}, not {given}")
    return float(given)


def _variables(x0: PyTree, bounds: Bounds | None, steps: PyTree) -> Variables:
    everywhere = np.full(len(z := flat(x0)), np.inf)
    lower, upper = (np.array(own) for own in bounds or (-everywhere, everywhere))
    whole = np.zeros(len(z))
    for part, multiples in enumerate(read_steps(steps, x0, (lower, upper))):
        if multiples and multiples.step.is_integer():
            whole[part] = multiples.step
            lower[part], upper[part] = outermost(multiples, lower[part], upper[part])
    if whole.any():
        x0 = unravel(x0, np.clip(rounded(z, whole), lower, upper), restore_dtypes=True)
    return Variables(x0, (lower, upper), bool(bounds), whole)


def _copied(args: PyTree) -> PyTree:
    """A result may be asked for its slopes after the user has filled these arrays again."""
    return jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray and is_array(a) else a, args)


def _with_tolerances_sought(request: Request) -> Request:
    x0, (lower, upper) = request.x0, request.variables.bounds
    least, first, greatest = (np.full(request.num_parts, t, flat(x0).dtype) for t in _TOLERANCES)
    start = Toleranced(x0, unravel(x0, first, True))
    bounds = np.append(lower, least), np.append(upper, greatest)
    whole_steps = np.append(request.variables.whole_steps, np.zeros(request.num_parts))
    return request._replace(variables=Variables(start, bounds, True, whole_steps))


def _within(bounds: Bounds | None, x0: PyTree) -> PyTree:
    """``x0`` inside its bounds, in the types that a solve returns."""
    x0 = jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), x0)
    return x0 if bounds is None else unravel(x0, np.clip(flat(x0), *bounds), restore_dtypes=True)
