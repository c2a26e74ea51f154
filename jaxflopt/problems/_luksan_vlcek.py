"""The 25 unconstrained minimax problems of Lukšan and Vlček.

The problems, starts and data are from L. Lukšan and J. Vlček, *Test Problems for Nonsmooth
Unconstrained and Linearly Constrained Optimization*, report V-798, Institute of Computer Science,
Academy of Sciences of the Czech Republic, 2000. The best values are recomputed to 12 digits. Those
of GAMMA and Watson are below the published ones, and double precision resolves them only to about
1e-11. Most of the problems are not convex, so a best value is not a proven global minimum.
"""

import numpy as np

from jaxflopt.problems import _analytic, _sampled
from jaxflopt.problems._problem import Function, Problem

_FUNCTIONS: dict[str, Function] = {
    "CB2": _analytic.cb2,
    "WF": _analytic.wf,
    "SPIRAL": _analytic.spiral,
    "EVD52": _analytic.evd52,
    "RosenSuzuki": _analytic.rosen_suzuki,
    "Polak6": _analytic.polak6,
    "PBC3": _sampled.pbc3,
    "Bard": _sampled.bard,
    "KowalikOsborne": _sampled.kowalik_osborne,
    "Davidon2": _sampled.davidon2,
    "OET5": _sampled.oet5,
    "OET6": _sampled.oet6,
    "GAMMA": _sampled.gamma,
    "EXP": _sampled.exp,
    "PBC1": _sampled.pbc1,
    "EVD61": _sampled.evd61,
    "Transformer": _sampled.transformer,
    "Filter": _sampled.recursive_filter,
    "Wong1": _analytic.wong1,
    "Wong2": _analytic.wong2,
    "Wong3": _analytic.wong3,
    "Polak2": _analytic.polak2,
    "Polak3": _analytic.polak3,
    "Watson": _sampled.watson,
    "Osborne2": _sampled.osborne2,
}

LUKSAN_VLCEK: dict[str, Problem] = {
    name: Problem(
        name,
        _FUNCTIONS[name],
        x0=np.array(record["x0"]),
        best=record["best"],
        kind="minimax",
        absolute=record["absolute"],
        also_local=tuple(record.get("also_local", ())),
        source=f"Lukšan and Vlček, report V-798, 2000, minimax problem {number}",
    )
    for number, (name, record) in enumerate(_sampled.RECORDS.items(), start=1)
}
