"""The five examples of the FLOPT2 report."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt.problems._analytic import rosen_suzuki_constraints, rosen_suzuki_objective
from jaxflopt.problems._luksan_vlcek import LUKSAN_VLCEK
from jaxflopt.problems._problem import Problem

_REPORT = "Bandler and Chu, McMaster University report SOC-84, 1975, example {}"


def rosenbrock(x: jax.Array) -> jax.Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def beale_objective(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return 9 - 8 * x1 - 6 * x2 - 4 * x3 + 2 * x1**2 + 2 * x2**2 + x3**2 + 2 * x1 * (x2 + x3)


def beale_constraints(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return jnp.array([x1, x2, x3, 3 - x1 - x2 - 2 * x3])


def reported_rosen_suzuki_constraints(x: jax.Array) -> jax.Array:
    """The third has 2 x1^2 where Lukšan and Vlček have x1^2; the minimiser is the same."""
    return rosen_suzuki_constraints(x) - jnp.array([0, 0, x[0] ** 2])


EXAMPLES: dict[str, Problem] = {
    problem.name: problem
    for problem in (
        Problem(
            "rosenbrock",
            rosenbrock,
            x0=np.array([-1.2, 1.0]),
            best=0.0,
            kind="minimize",
            source=_REPORT.format(1),
        ),
        Problem(
            "beale",
            beale_objective,
            x0=np.array([1.0, 2.0, 1.0]),
            best=1 / 9,
            kind="minimize",
            ineq=beale_constraints,
            source=_REPORT.format(2),
        ),
        replace(LUKSAN_VLCEK["CB2"], name="three-functions", source=_REPORT.format(3)),
        Problem(
            "rosen-suzuki",
            rosen_suzuki_objective,
            x0=np.zeros(4),
            best=-44.0,
            kind="minimize",
            ineq=reported_rosen_suzuki_constraints,
            source=_REPORT.format(4),
        ),
        replace(LUKSAN_VLCEK["Transformer"], name="transformer", source=_REPORT.format(5)),
    )
}
