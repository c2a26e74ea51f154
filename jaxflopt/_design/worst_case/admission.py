"""The first look at the functions of each specification, which traces them."""

from collections.abc import Hashable
from functools import partial

import jax
import numpy as np

from jaxflopt._design.statement import spec as _spec
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.cases import Case
from jaxflopt._design.statement.domain import Domain
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.violation import PROFILES, real, traceable
from jaxflopt._design.worst_case import pool, sweeps
from jaxflopt._design.worst_case.programs import Admitted, admit, called_as
from jaxflopt._external.session import Session

Key = tuple[int, Hashable]  # cases that share this differ only in numbers, and so share a trace


def key(request: Request, case: Case) -> Key:
    return case.number, request.conditions[case.condition].form


def admitted(request: Request, session: Session) -> dict[Key, list[Admitted]]:
    """For each case: its response, and then those of its limits and weight that are functions."""
    found: dict[Key, list[Admitted]] = {}
    alike: dict[Hashable, list[Key]] = {}
    for case in request.cases:
        if (own := key(request, case)) in found:
            continue
        domain = Domain(case.spec)
        response = _response(request, case, domain, session)
        found[own] = [response, *_profiles(case, domain, session)]
        if _may_join(case, response):
            alike.setdefault((own[1], _shapes(request, case, domain, response)), []).append(own)
    for keys in alike.values():
        if len({id(found[own][0].function) for own in keys}) > 1:
            members = pool.joined([found[own][0] for own in keys])
            found |= {own: [new, *found[own][1:]] for own, new in zip(keys, members, strict=True)}
    return found


def _response(request: Request, case: Case, domain: Domain, session: Session) -> Admitted:
    spec, x, condition = case.spec, request.x0, request.conditions[case.condition]
    draws, w = request.variation.draws_for(spec.response), _first_point(domain)
    args = request.args + condition.args + draws
    words = ["x", *["w"] * len(w), *["*args"] * bool(request.args)]
    words += ["condition"] * len(condition.args) + ["draws"] * len(draws)
    hint = "" if w else "; if it takes a w, give the Spec either a band or at"
    read, examine = partial(real, "response"), partial(sweeps.examined, x=x, w=w)
    with called_as(spec.response, f"the response of {spec.name!r}", words, 1 + len(w + args), hint):
        inputs, others = (x, *w), request.near_x0
        return admit("response", spec.response, read, inputs, args, session, others, examine)


def _profiles(case: Case, domain: Domain, session: Session) -> list[Admitted]:
    found, point = [], jax.tree.map(np.asarray, _first_point(domain))
    for name in PROFILES:
        if callable(profile := getattr(case.spec, name)):
            with traceable(name):
                found.append(admit(name, profile, partial(real, name), point, (), session, None))
    return found


def _first_point(domain: Domain) -> tuple[object, ...]:
    return domain.coordinates.arguments(domain.grid[0])


def _may_join(case: Case, response: Admitted) -> bool:
    """A debugger must see the user's own code run."""
    is_debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
    is_adaptive = isinstance(case.spec.response, Adaptive)
    return response.trace is not None and not (is_debugging or is_adaptive)


def _shapes(request: Request, case: Case, domain: Domain, response: Admitted) -> Hashable:
    """All that a compiled program rests on, beside the response's code and the condition."""
    profiles = _spec.limits_and_weight(case.spec)
    return (
        domain.shape,
        str(jax.tree.map(jax.typeof, (domain.coordinates, response.shapes))),
        response.facts,
        request.options.sigma and _spec.sides_of(case.spec),
        *(id(profile) if callable(profile) else np.shape(profile) for profile in profiles),
    )
