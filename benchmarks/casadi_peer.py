"""CasADi's SQP on the epigraph form, with its functions compiled to C.

The problems are translated from their jaxprs, with NumPy arrays of scalar expressions.
"""

import contextlib
import operator
import tempfile
from typing import Any

import casadi
import jax
import numpy as np

from benchmarks.peers import Outcome, Solve
from jaxflopt.problems import Problem

HESSIANS: dict[str, dict[str, Any]] = {
    "limited-memory": {"hessian_approximation": "limited-memory"},
    "full-memory": {"hessian_approximation": "limited-memory", "lbfgs_memory": 1000},
    "regularised": {"hessian_approximation": "exact", "convexify_strategy": "regularize"},
    "reflected": {"hessian_approximation": "exact", "convexify_strategy": "eigen-reflect"},
}

_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(casadi, name) for name in ("cos", "exp", "sin", "sqrt")},
    "div": operator.truediv,
    "abs": lambda a: a.modulus() if isinstance(a, _Complex) else casadi.fabs(a),
    "convert_element_type": lambda a: a,
}
_MOVES = {"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "transpose"}


class _Complex:
    """CasADi has real numbers only."""

    def __init__(self, real: Any, imag: Any = 0.0) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "_Complex") -> "_Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return _Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "_Complex") -> "_Complex":
        square = other.real**2 + other.imag**2
        return self * _Complex(other.real / square, -other.imag / square)

    def modulus(self) -> Any:
        return casadi.sqrt(self.real**2 + self.imag**2)


def _objects(items: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object).reshape(shape)


def _constants(value: Any) -> np.ndarray:
    kind = (lambda a: _Complex(a.real, a.imag)) if np.iscomplexobj(value) else float
    return _objects(map(kind, np.ravel(value).tolist()), np.shape(value))


def _applied(equation: Any, inputs: list[np.ndarray]) -> np.ndarray:
    name, params, kind = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in _MOVES:  # JAX itself says where each element goes
        firsts = np.cumsum([0] + [a.size for a in inputs])
        places = [
            k + np.arange(a.size).reshape(a.shape) for k, a in zip(firsts, inputs, strict=False)
        ]
        moved = np.asarray(equation.primitive.bind(*places, **params))
        return _objects(np.concatenate([a.ravel() for a in inputs])[moved.ravel()], kind.shape)
    if name == "reduce_sum":
        return np.sum(inputs[0], params["axes"], keepdims=True).reshape(kind.shape)
    if name == "dot_general" and not any(params["dimension_numbers"][1]):
        return np.tensordot(*inputs, params["dimension_numbers"][0])
    function = (lambda a: a ** params["y"]) if name == "integer_pow" else _ELEMENTWISE[name]
    results = map(function, *(np.broadcast_to(a, kind.shape).ravel() for a in inputs))
    if kind.dtype.kind == "c":
        results = (a if isinstance(a, _Complex) else _Complex(a) for a in results)  # type: ignore[assignment]
    return _objects(results, kind.shape)


def translated(problem: Problem, x: Any) -> Any:
    """The errors, as expressions in ``x``."""
    closed = jax.make_jaxpr(problem.function)(problem.x0)
    known = dict(zip(closed.jaxpr.constvars, map(_constants, closed.consts), strict=True))
    known[closed.jaxpr.invars[0]] = _objects(casadi.vertsplit(x), problem.x0.shape)
    for equation in closed.jaxpr.eqns:
        inputs = [_constants(v.val) if hasattr(v, "val") else known[v] for v in equation.invars]
        known[equation.outvars[0]] = _applied(equation, inputs)
    return casadi.vertcat(*known[closed.jaxpr.outvars[0]])


def sqp(problem: Problem, tol: float, hessian: str, compiled: bool = True) -> Solve:
    """For unconstrained minimax. The level at the start is worked out inside the same call."""
    x, level = casadi.SX.sym("x", problem.x0.size), casadi.SX.sym("t")
    errors = casadi.cse(translated(problem, x))
    errors = casadi.vertcat(errors, -errors) if problem.absolute else errors
    quiet = dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False)
    options = {"qpsol": "daqp", "qpsol_options": {"error_on_fail": False}, "max_iter": 500}
    options |= quiet | HESSIANS[hessian] | {"tol_pr": tol, "tol_du": tol, "calc_lam_p": False}
    options |= {"show_eval_warnings": False, "jit": compiled, "compiler": "shell"}
    options |= {"jit_options": {"flags": ["-O1"], "cleanup": False}, "jit_cleanup": False}
    programme = {"x": casadi.vertcat(x, level), "f": level, "g": errors - level}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver = casadi.nlpsol("sqp", "sqpmethod", programme, options)
    start = casadi.MX.sym("x0", problem.x0.size)
    first = casadi.Function("first", [x], [casadi.vertcat(x, casadi.mmax(errors))])(start)
    whole = casadi.Function("whole", [start], [solver(x0=first, lbg=-np.inf, ubg=0)["x"]])

    def solve(x0: np.ndarray) -> Outcome:
        try:
            return Outcome(whole(x0).full()[:-1, 0], True, 0, 0)  # its verdict is not read
        except RuntimeError:
            return Outcome(x0 * np.nan, False, 0, 0)

    return solve
