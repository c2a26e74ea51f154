"""Sums of ``.meas`` results, such as ``high - low``. ngspice only prints those results, so its own
expressions cannot use them."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxflopt.spice import _numbers

_NUMBER, _NAME = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?[a-z]*", r"[a-z_][\w.]*+"
_TOKEN = re.compile(rf"(?<![\w.])(?:({_NUMBER})|({_NAME})(?!\s*\())")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "log10": np.log10,
    "db": lambda value: 20 * np.log10(np.abs(value)),
}


def names_in(expression: str) -> set[str]:
    return {name for _, name in _TOKEN.findall(expression) if name}


def value_of(expression: str, values: Mapping[str, float]) -> float | None:
    """Of names that are all in ``values``. None if it is no such sum."""
    operands: list[float | None] = []

    def placeholder(match: re.Match[str]) -> str:
        operands.append(_numbers.read(match[1]) if match[1] else values.get(match[2]))
        return f" _{len(operands) - 1} "

    def evaluated(node: ast.AST) -> Any:
        match node:
            case ast.Name(name) if (operand := operands[int(name[1:])]) is not None:
                return operand
            case ast.UnaryOp(operator, one):
                return _OPERATORS[type(operator)](evaluated(one))
            case ast.BinOp(left, operator, right):
                return _OPERATORS[type(operator)](evaluated(left), evaluated(right))
            case ast.Call(ast.Name(name), [one], []):
                return FUNCTIONS[name](evaluated(one))
        raise SyntaxError

    try:
        text = _TOKEN.sub(placeholder, expression).replace("^", "**").strip()
        with np.errstate(all="ignore"):
            return float(evaluated(ast.parse(text, mode="eval").body))
    except (SyntaxError, KeyError, ValueError, RecursionError):
        return None
