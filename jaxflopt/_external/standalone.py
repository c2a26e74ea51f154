"""A simulator outside any solve, as under the user's own ``jit`` or ``grad``."""

import numpy as np

from jaxflopt._core.types import Numeric
from jaxflopt._external.call_site import CallSite, Orders
from jaxflopt._external.ledger import Ledger
from jaxflopt._external.session import Session
from jaxflopt._external.signature import Flat, Signature
from jaxflopt._external.simulation import Simulation
from jaxflopt._external.steps import Formula


def call(signature: Signature, inputs: np.ndarray) -> tuple[Flat, np.ndarray]:
    """Where the simulator fails, its results are NaN in the shape that they last had."""
    ledger = Ledger()
    ledger.learn(signature, inputs)
    outputs = signature.simulator.outputs.get(signature.inputs, Flat.of(0.0))
    (result,) = ledger.results.values()
    return outputs, result if len(result) else np.full(sum(outputs.sizes), np.nan)


def answer(site: CallSite, orders: Orders, rows: np.ndarray) -> np.ndarray:
    """The outputs or a derivative, for each row of inputs."""
    session, known = Session(), ~np.isnan(rows).any(axis=1)
    session.adopt([site])
    found = np.full((len(rows), *site.shape(orders)), np.nan)
    outputs = session.results([(site.signature, inputs, False) for inputs in rows[known]])
    for row, values in zip(np.flatnonzero(known), outputs, strict=True):
        found[row] = _derivative(session, site, orders, rows[row]) if orders else values
    return found


def _derivative(session: Session, site: CallSite, orders: Orders, inputs: np.ndarray) -> np.ndarray:
    """Central differences. Those of a derivative need longer steps, since it has more noise."""
    places, twin = orders[-1], CallSite(site.signature, site.outputs, answer)
    if not len(places):
        return np.zeros(site.shape(orders))

    def at(x: np.ndarray) -> np.ndarray:
        moved = inputs.copy()
        moved[places] = x
        return moved

    def program(x: np.ndarray) -> Numeric:
        return twin.answer((), at(x))

    x, session.steps = inputs[places], None
    simulation = Simulation(
        session, [twin], program, x, (np.full_like(x, -np.inf), np.full_like(x, np.inf))
    )
    simulation.measure_noise(x)
    if len(orders) == 1:
        simulation.linearise(x, Formula.CENTRAL)
        return simulation.run(lambda: twin.answer(orders, inputs))
    lengths = simulation.steps.level ** (1 / (2 + len(orders))) * simulation.steps.sizes(x)
    ahead, behind = (
        [_derivative(session, site, orders[:-1], at(x + side * move)) for move in np.diag(lengths)]
        for side in (1, -1)
    )
    return (np.stack(ahead, axis=-1) - np.stack(behind, axis=-1)) / (2 * lengths)
