"""Minimax and least pth optimisation in JAX."""

import importlib as _importlib
from typing import Any as _Any

from jaxflopt._api.explore import ExploreResult, explore
from jaxflopt._api.gradient_check import check_gradients
from jaxflopt._api.multistart import MultistartResult, multistart
from jaxflopt._api.report import report
from jaxflopt._api.run import Run
from jaxflopt._api.scipy_method import scipy_method
from jaxflopt._api.solvers import least_pth, least_pth_objective, minimax, minimize
from jaxflopt._api.starts import sample_starts
from jaxflopt._design.api import check_design, design
from jaxflopt._design.production import assign_tolerances, estimate_yield, maximize_yield
from jaxflopt._design.results.result import DesignResult, ToleranceResult, TradeOff, YieldResult
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.statement.tolerance import Tolerance
from jaxflopt._design.trading import trade_off
from jaxflopt._external.wrapper import external
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2, LimitedMemory
from jaxflopt._problem.sampled import sampled
from jaxflopt._problem.status import Status
from jaxflopt._review.page import review
from jaxflopt._solve.solution import Solution

__all__ = [
    "DesignResult",
    "ExploreResult",
    "FiaccoMcCormick",
    "Flopt2",
    "LimitedMemory",
    "MultistartResult",
    "Run",
    "Solution",
    "Spec",
    "Status",
    "Tolerance",
    "ToleranceResult",
    "TradeOff",
    "YieldResult",
    "assign_tolerances",
    "check_design",
    "check_gradients",
    "design",
    "estimate_yield",
    "explore",
    "external",
    "least_pth",
    "least_pth_objective",
    "maximize_yield",
    "minimax",
    "minimize",
    "multistart",
    "report",
    "review",
    "sample_starts",
    "sampled",
    "scipy_method",
    "trade_off",
]


def __getattr__(name: str) -> _Any:
    """These are imported on first use: matplotlib is optional, and not all need the others."""
    if name in ("plot", "problems", "spice"):
        return _importlib.import_module(f"jaxflopt.{name}")
    raise AttributeError(f"module 'jaxflopt' has no attribute {name!r}")
