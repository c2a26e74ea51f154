"""A low-pass filter of two Sallen-Key stages, with op-amps of 1 MHz."""

import io
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxflopt as jf
from benchmarks.jobs.programs import output_of

# Ra, Rb, Ca and Cb of each stage.
START = np.array([10e3, 10e3, 1.5e-9, 1.2e-9, 10e3, 10e3, 3.9e-9, 0.47e-9])
IS_RESISTOR = np.tile([True, True, False, False], 2)
LOWER, UPPER = np.where(IS_RESISTOR, 1e3, 100e-12), np.where(IS_RESISTOR, 100e3, 47e-9)
HERTZ = np.logspace(3, 5, 41)

_GAIN, _BANDWIDTH = 1e5, 1e6
_NETLIST = """active filter
V1 in 0 AC 1
.subckt stage in out ra=1 rb=1 ca=1 cb=1
Ra in a {{ra}}
Rb a b {{rb}}
Ca a out {{ca}}
Cb b 0 {{cb}}
G1 0 pole b out 1
Rp pole 0 {gain}
Cp pole 0 {farads}
E1 out 0 pole 0 1
.ends
X1 in middle stage ra={} rb={} ca={} cb={}
X2 middle out stage ra={} rb={} ca={} cb={}
.control
set num_threads=1
set numdgt=6
ac dec 20 1k 100k
wrdata out vdb(out)
quit
.endc
.end
"""


def measure(x: np.ndarray) -> np.ndarray:
    """The gain in decibels, to seven digits."""
    netlist = _NETLIST.format(*x, gain=_GAIN, farads=1 / (2 * np.pi * _BANDWIDTH))
    return np.loadtxt(io.StringIO(output_of(["ngspice", "-b", "in"], netlist, "out")))[:, 1]


def formula(x: Any, numpy: Any = np) -> Any:
    """The same in closed form, by which answers are checked."""
    s, transfer = 2j * np.pi * HERTZ, 1
    follower = 1 / (1 + 1 / _GAIN + s / (2 * np.pi * _BANDWIDTH))
    for ra, rb, ca, cb in (x[:4], x[4:]):
        damping = cb * (ra + rb) + ra * ca * (1 - follower)
        transfer = transfer * follower / (1 + s * damping + s * s * ra * rb * ca * cb)
    return 20 * numpy.log10(abs(transfer))


def violations(gain: Any) -> Any:
    """Of the ``specs``."""
    places = np.r_[:21, :21, 30:41]
    weights, limits = (np.repeat(own, [21, 21, 11]) for own in ([3, -3, 1], [1, -1, -38]))
    return weights * (gain[places] - limits)


def specs(sweep: Any) -> list[jf.Spec]:
    def gain(x: Any, hertz: Any) -> Any:
        return jnp.interp(jnp.log(hertz), np.log(HERTZ), sweep(x))

    return [
        jf.Spec(gain, at=HERTZ[:21], upper=1, lower=-1, weight=3, name="pass band"),
        jf.Spec(gain, at=HERTZ[30:], upper=-38, name="stop band"),
    ]
