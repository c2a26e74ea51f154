"""What to solve: one of the report's examples, or a user's file."""

import difflib
import re
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._cli.deck import Deck, read_deck
from jaxflopt._cli.files import Mistake, read_bytes
from jaxflopt._cli.streams import warn
from jaxflopt._core.encodings import unmarked, wide_encoding
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.spec import is_measurement, read_specs
from jaxflopt._design.worst_case.programs import accepts
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2
from jaxflopt._problem.by_name import listed
from jaxflopt._problem.inputs import read_start
from jaxflopt._problem.ranges import centre
from jaxflopt._solve.layout import unravel
from jaxflopt.problems import EXAMPLES
from jaxflopt.problems._settings import EXAMPLE_METHODS

_SOLVERS = {"errors": "minimax", "objective": "minimize", "specs": "design"}
_COMMON = ("args", "bounds", "ineq", "eq", "method", "tol", "max_evals")
_ONLY_WITH = {"absolute": "errors", "tolerances": "specs"}
# Beside errors, these are the file's own names. So they are beside specs, for any other command.
_FOR_DESIGN = {
    "design": ("objective", "tolerances", "abs_tolerances", "max_nodes", "until_met", *_COMMON),
    "check_design": ("args", "tolerances", "abs_tolerances"),
    "estimate_yield": ("args", "tolerances", "abs_tolerances", "max_evals"),
    "maximize_yield": ("args", "tolerances", "abs_tolerances", "bounds", "ineq", "eq", "max_evals"),
    "assign_tolerances": (
        "cost",
        "choices",
        "abs_tolerances",
        "max_nodes",
        "args",
        "bounds",
        "ineq",
        "eq",
        "max_evals",
    ),
}
_FOR_DESIGN["trade_off"] = _FOR_DESIGN["design"]
_WITH_VALUES = ("design", "assign_tolerances", "trade_off", "maximize_yield")
_WITH_SIGMA = ("design", "check_design", "trade_off")
_EXPLORING = ("design", "trade_off")
NETLIST_EXAMPLES = {"op-amp": Path(__file__).parents[1] / "spice" / "examples" / "op-amp.toml"}
_SYNONYMS = {
    "constraint": "ineq",
    "constraints": "ineq",
    "inequalities": "ineq",
    "equalities": "eq",
}
_MODULE = "__jaxflopt_problem__"  # not __main__, so that the file's own main block stays idle


class Job(NamedTuple):
    """The call ``solver(function, x0, **keywords)``."""

    solver: str
    function: Any
    x0: PyTree  # None if the bounds are to be explored
    keywords: dict[str, Any]
    title: str = ""  # which a design does without, so that its verdict is the first line
    value_name: str | None = None  # what the value means to an engineer
    circuit: Any = None  # that a TOML file has named

    @property
    def has_specs(self) -> bool:
        return self.solver not in ("minimax", "least_pth", "minimize")


def example(name: str) -> Job:
    problem = EXAMPLES[name]
    keywords = {"method": EXAMPLE_METHODS[name], "ineq": problem.ineq, "absolute": problem.absolute}
    value_name = "reflection coefficient" if name == "transformer" else None
    title = f"{name}: {problem.source}"
    return Job(problem.kind, problem.function, problem.x0, keywords, title, value_name)


def from_netlist(paths: list[str], call: str, values: str | None, workers: int | None) -> Job:
    """A TOML file, and perhaps the netlist that it is for."""
    from jaxflopt._cli import sizing_file

    path, *others = sorted(paths, key=lambda own: not own.lower().endswith(".toml"))
    circuit, names = sizing_file.read(path, others[0] if others else None, workers)
    # A Python file may have a max_time of its own, so only a TOML file is read for these.
    exploring = ("explore", "max_time") if call in _EXPLORING else ()
    wanted = (*_FOR_DESIGN[call], "conditions", *exploring, *["sigma"] * (call in _WITH_SIGMA))
    keywords = {name: names[name] for name in wanted if name in names}
    if call in _WITH_VALUES:
        keywords["values"] = names.get("values") if values in (None, "file") else values
        keywords["steps"] = names.get("steps")
        _warn_of_unbounded(path, names)
    return Job(call, names["specs"], names["x0"], keywords, circuit=circuit)


def _warn_of_unbounded(path: str, names: dict[str, Any]) -> None:
    """A user who gives a part only a tolerance probably expects it to keep its value."""
    limited = {part for name in ("bounds", "values", "steps") for part in names.get(name, {})}
    if free := [part for part in names["x0"] if part not in limited]:
        warn(
            f"jaxflopt: {path}: no bounds are given for {listed(free)}, which may be sized to any "
            "value; to keep a part as it is, add fixed = true to its table"
        )


def from_file(
    path: str, call: str = "design", values: str | None = None, conditions: bool = False
) -> Job:
    """``call`` and the flags after it are for a file with specs."""
    names = {name: value for name, value in _execute(path).items() if value is not None}
    given = [name for name in _SOLVERS if name in names]
    if given == ["objective", "specs"]:
        given = ["specs"]
    if "specs" not in given and (call != "design" or values or conditions):
        raise Mistake(
            f"{path} does not define specs{_near(names, 'specs')}, which this command needs"
        )
    if not given:
        raise Mistake(
            f"{path} defines none of errors, objective and specs{_near(names, *_SOLVERS)}; add a "
            "function such as 'def errors(x): return [x[0] - 1, 2 - x[0]]'"
        )
    if len(given) > 1:
        raise Mistake(f"{path} defines {' and '.join(given)}; keep one, and rename the rest")
    if "x0" not in names and ("bounds" not in names or call not in _EXPLORING):
        raise Mistake(
            f"{path} does not define x0{_near(names, 'x0')}; add the start at the top level, such "
            "as 'x0 = [1.0, 2.0]'" + ", or bounds to explore" * (call in _EXPLORING)
        )
    if "x0" not in names:
        note = f"it defines no x0{_near(names, 'x0')}, so all of the bounds are explored"
        warn(f"jaxflopt: {path}: {note}")
        names["x0"] = None
    (kind,) = given
    if kind != "specs" and not callable(names[kind]):
        raise Mistake(f"{path}: {kind} must be a function, not {type(names[kind]).__name__}")
    for name, owner in _ONLY_WITH.items():
        if name in names and kind != owner:
            raise Mistake(f"{path} defines {name}, which goes with {owner} and not with {kind}")
    _warn_of_near_misses(path, names, (*_FOR_DESIGN[call], "conditions") if kind == "specs" else ())
    if kind == "specs":
        keywords = {name: names[name] for name in _FOR_DESIGN[call] if name in names}
        keywords["conditions"] = _conditions(path, names, conditions)
        keywords |= _variation(names, call)
        if call in _WITH_VALUES:
            keywords["values"] = _values(path, names, values)
            keywords["steps"] = _steps(path, names, values)
        return Job(call, names[kind], names["x0"], keywords)
    keywords = {name: names[name] for name in (*_COMMON, *_ONLY_WITH) if name in names}
    if kind == "errors" and "p" in names:
        title = f"{path}: least_pth, since the file sets p = {names['p']}"
        return Job("least_pth", names[kind], names["x0"], keywords | {"p": names["p"]}, title)
    return Job(_SOLVERS[kind], names[kind], names["x0"], keywords, f"{path}: {_SOLVERS[kind]}")


def _variation(names: dict[str, Any], call: str) -> dict[str, Any]:
    """A file may well have a ``sigma`` or ``draws`` of its own, such as a conductivity. So draws
    are read only if a response asks for them, and a sigma only beside those."""
    draws, args = names.get("draws"), names.get("args", ())
    if not isinstance(draws, dict):
        return {}
    count = 1 + (len(args) if isinstance(args, tuple) else 1)
    specs = names["specs"] = read_specs(names["specs"])
    if all(accepts(spec.response, count + (not is_measurement(spec))) for spec in specs):
        return {}
    return {"draws": draws} | ({"sigma": names.get("sigma")} if call in _WITH_SIGMA else {})


def _values(path: str, names: dict[str, Any], flag: str | None) -> Any:
    """A file may well have numbers of its own by this name, so those need the flag."""
    own = names.get("values")
    if flag == "file" and own is None and "steps" not in names:
        raise Mistake(
            f"{path} does not define values{_near(names, 'values')}, which --values asks for"
        )
    if flag is not None:
        return own if flag == "file" else flag
    leaves = jax.tree.leaves(own)
    if any(isinstance(leaf, str) and re.fullmatch(r"[Ee]\d+", leaf.strip()) for leaf in leaves):
        return own
    if own is not None and not callable(own):
        hint = "to choose the parts from them, add --values file"
        warn(f"jaxflopt: {path}: values is not read; {hint}")
    return None


def _steps(path: str, names: dict[str, Any], flag: str | None) -> Any:
    """Many a file has a number of time steps by this name. So they need the flag; and beside the
    file's values, they must also name their parts."""
    own = names.get("steps")
    if flag == "file":
        return own if isinstance(own, dict) or "values" not in names else None
    if isinstance(own, dict):
        hint = "to keep the parts to them, add --values file"
        warn(f"jaxflopt: {path}: steps is not read; {hint}")
    return None


def _conditions(path: str, names: dict[str, Any], flag: bool) -> Any:
    """A file may loop over conditions of its own, so they need the flag or a response that asks."""
    own, args = names.get("conditions"), names.get("args", ())
    if flag and own is None:
        raise Mistake(
            f"{path} does not define conditions{_near(names, 'conditions')}, "
            "which --conditions asks for"
        )
    if flag or own is None or callable(own):
        return own if flag else None
    count = 1 + (len(args) if isinstance(args, tuple) else 1)
    specs = names["specs"] = read_specs(names["specs"])
    if any(_asks_for_more(spec.response, count + (not is_measurement(spec))) for spec in specs):
        return own
    hint = "no response needs one; to pass them all the same, add --conditions"
    warn(f"jaxflopt: {path}: conditions is not read, since {hint}")
    return None


def _asks_for_more(response: Any, count: int) -> bool:
    """Than that many arguments."""
    return isinstance(response, Adaptive) or not accepts(response, count)


def with_deck(job: Job, path: str) -> tuple[Job, Deck]:
    """The job's own ``x0`` gives only the shape of the start."""
    base = job.keywords.get("method", Flopt2())
    if not isinstance(base, Flopt2 | FiaccoMcCormick):
        raise Mistake("--deck sets up Flopt2 or FiaccoMcCormick; remove the file's other method")
    x0 = start_of(job)
    constrained = any(job.keywords.get(name) is not None for name in ("bounds", "ineq", "eq"))
    uses_p = constrained or job.solver not in ("minimize", "least_pth")
    deck = read_deck(path, sum(map(np.size, jax.tree.leaves(x0))), base, uses_p)
    flat: Numeric = deck.x
    x0 = unravel(x0, flat, restore_dtypes=True)
    return job._replace(x0=x0, keywords=job.keywords | {"method": deck.method}), deck


def start_of(job: Job) -> PyTree:
    if job.x0 is None:
        return centre(job.keywords["bounds"])
    return read_start(job.x0.x if hasattr(job.x0, "message") else job.x0)


def _execute(path: str) -> dict[str, Any]:
    """Run the file as Python would, with its own folder first on the import path."""
    data = read_bytes(path, "problem file")
    encoding = wide_encoding(data)
    source = unmarked(data.decode(encoding, errors="replace")) if encoding else data
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(Path(path).absolute())
    sys.path.insert(0, str(Path(path).resolve().parent))
    sys.argv = [path]
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except SystemExit:
        raise Mistake(
            f"{path} exits while it is read; put that under 'if __name__ == \"__main__\":'"
        ) from None
    return vars(module)


def _warn_of_near_misses(path: str, names: dict[str, Any], more: tuple[str, ...]) -> None:
    """A misspelt setting would be ignored, and the answer would look better than it is."""
    settings = {*_COMMON, *_ONLY_WITH, *more}
    unset = sorted(settings - names.keys())
    for name in sorted(names.keys() - settings - {"abs_tolerances"}):
        spelling = _SYNONYMS.get(name.lower(), name.lower())
        if close := difflib.get_close_matches(spelling, unset, 1, 0.85):
            warn(f"jaxflopt: {path}: {name} is not read; is {close[0]} meant?")


def _near(names: dict[str, Any], *wanted: str) -> str:
    own = {name.lower(): name for name in names if not name.startswith("_")}
    for name in wanted:
        if close := difflib.get_close_matches(name, own, 1, 0.75):
            return f" (is {own[close[0]]} meant to be {name}?)"
    return ""
