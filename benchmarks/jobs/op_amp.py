"""A two-stage CMOS op-amp with Miller compensation, in BSIM3 models."""

import re
from typing import Any

import numpy as np

import jaxflopt as jf
from benchmarks.jobs.programs import output_of

_NETLIST = """op-amp
.model n nmos level=8 version=3.3.0 tox=7.6n vth0={vtn} u0={un} k1=0.55 {shared}
.model p pmos level=8 version=3.3.0 tox=7.6n vth0={vtp} u0={up} k1=0.45 {shared}
Vdd vdd 0 {vdd}
Vin inp 0 DC {middle} AC 1
Ib vdd b {Ib}
M8 b b 0 0 n W=5u L=1u
M5 t b 0 0 n W={W5} L=1u
M1 d1 inn t 0 n W={W1} L={L1}
M2 d2 inp t 0 n W={W1} L={L1}
M3 d1 d1 vdd vdd p W={W3} L={L3}
M4 d2 d1 vdd vdd p W={W3} L={L3}
M6 out d2 vdd vdd p W={W6} L={L3}
M7 out b 0 0 n W={W7} L=1u
Rz d2 z {Rz}
Cc z out {Cc}
CL out 0 5p
Lf out inn 1G
Cf inn 0 1
.temp {celsius}
.control
set num_threads=1
op
let power = -i(Vdd) * {vdd}
let slew = @m5[id] / {Cc}
print power slew
ac dec 20 10 10G
let margin = 180 + cph(out) * 180 / pi
meas ac gain find vdb(out) at=10
meas ac unity when vdb(out)=0
meas ac phase find margin when vdb(out)=0
quit
.endc
.end
"""
_SHARED = "nch=1.7e17 cgso=2e-10 cgdo=2e-10 pclm=1.3 xj=1.5e-7"

_PARTS = {  # the start, and the bounds
    "W1": (10e-6, 1e-6, 200e-6),
    "W3": (10e-6, 1e-6, 200e-6),
    "W5": (10e-6, 1e-6, 200e-6),
    "W6": (40e-6, 1e-6, 500e-6),
    "W7": (20e-6, 1e-6, 200e-6),
    "L1": (1e-6, 0.35e-6, 4e-6),
    "L3": (1e-6, 0.35e-6, 4e-6),
    "Cc": (2e-12, 0.3e-12, 10e-12),
    "Rz": (1e3, 10, 20e3),
    "Ib": (10e-6, 2e-6, 100e-6),
}
START, LOWER, UPPER = np.array(list(_PARTS.values())).T
DEAD_START = np.array(
    [{"W6": 1e-6, "W7": 200e-6, "Ib": 100e-6}.get(name, row[0]) for name, row in _PARTS.items()]
)

CONDITIONS = {  # vtn, un, vtp, up, vdd and the temperature
    "nominal": (0.55, 400.0, -0.7, 150.0, 3.3, 27.0),
    "slow and hot": (0.63, 360.0, -0.78, 135.0, 3.0, 125.0),
    "slow and cold": (0.63, 360.0, -0.78, 135.0, 3.0, -40.0),
    "fast": (0.47, 440.0, -0.62, 165.0, 3.6, -40.0),
    "skewed": (0.63, 360.0, -0.62, 165.0, 3.6, 125.0),
}

MEASURES = ("gain", "unity", "phase", "power", "slew")
LIMITS = np.array([75, 40e6, 60, 1e-3, 25e6])
SIDES = np.array([-1, -1, -1, 1, -1])  # 1 for an upper limit


def measure(x: np.ndarray, condition: tuple[float, ...] = CONDITIONS["nominal"]) -> np.ndarray:
    """NaN for a measurement that fails."""
    values = dict(zip(("vtn", "un", "vtp", "up", "vdd", "celsius"), condition, strict=True))
    values |= dict(zip(_PARTS, x, strict=True), middle=values["vdd"] / 2)
    printed = output_of(["ngspice", "-b", "in"], _NETLIST.format(shared=_SHARED, **values))
    found = dict(re.findall(r"^(\w+)\s*=\s*([-+.\de]+)", printed, re.MULTILINE))
    return np.array([float(found.get(name, "nan")) for name in MEASURES])


def violations(measured: Any) -> Any:
    return SIDES * (measured / LIMITS - 1)


@jf.external
def simulate(parts: dict[str, float], condition: tuple[float, ...]) -> dict[str, float]:
    return dict(
        zip(MEASURES, measure(np.array([parts[name] for name in _PARTS]), condition), strict=True)
    )


def stated(least_gain: float = 75) -> jf.DesignResult:
    """Under its five conditions, as an engineer would write it."""

    def spec(name: str, **limit: float) -> jf.Spec:
        return jf.Spec(
            lambda parts, condition: simulate(parts, condition)[name], name=name, **limit
        )

    specs = [
        spec("gain", lower=least_gain),
        spec("unity", lower=40e6),
        spec("phase", lower=60),
        spec("power", upper=1e-3),
        spec("slew", lower=25e6),
    ]
    bounds = {"W*": (1e-6, 200e-6), "W6": (1e-6, 500e-6), "L*": (0.35e-6, 4e-6)}
    bounds |= {"Cc": (0.3e-12, 10e-12), "Rz": (10, 20e3), "Ib": (2e-6, 100e-6)}
    return jf.design(
        specs, dict(zip(_PARTS, START, strict=True)), bounds=bounds, conditions=CONDITIONS
    )
