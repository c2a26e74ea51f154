"""``review``. Its libraries are optional, and are imported when it is called."""

import importlib.resources
import importlib.util
import math
import os
import platform
from pathlib import Path
from typing import Any

import numpy as np

from jaxflopt._core import versions
from jaxflopt._design.results import data_sheet
from jaxflopt._design.results.result import DesignResult, SpecResult, TradeOff, YieldResult
from jaxflopt._design.results.sheet import Table, sheet_of
from jaxflopt._design.statement.variables import flat

_SAME = 1e-6  # between two designs, relatively: more than single precision loses
_NAMED = 3  # parts that matter most to each specification


def review(
    result: DesignResult | YieldResult | TradeOff,
    path: str | os.PathLike[str],
    *,
    sampled: YieldResult | None = None,
    title: str = "Design review",
) -> None:
    """Write one HTML page about a result. It needs no other file, no network and no script.

    It has the verdict, the tables, the responses against their limits, the sensitivities and the
    versions used. For the sensitivities a simulator may be run again. It needs the ``plot`` extra.

    Args:
        result: Of any design call.
        path: The file, which is replaced if it is there.
        sampled: The yield of that result, from ``estimate_yield``, to show beside it. That of
            another design is refused.
        title: Of the page.
    """
    if not isinstance(result, DesignResult | YieldResult | TradeOff):
        raise TypeError(f"review takes the result of a design call, not a {type(result).__name__}")
    if not isinstance(sampled, YieldResult | None):
        raise TypeError(f"sampled must be a YieldResult, not a {type(sampled).__name__}")
    if sampled and not any(_is_same(sampled, own) for own in getattr(result, "results", [result])):
        raise ValueError(
            "sampled is the yield of another design, since its parts differ from those of the "
            "result; pass estimate_yield(specs, result, ...)"
        )
    check(path)
    import jinja2

    from jaxflopt._review import figures

    fields: dict[str, Any] = {"title": title, "versions": _versions(), "verdict": _verdict(result)}
    if isinstance(result, DesignResult):
        result.specs[0]._on_demand.prices(may_simulate=True)
    fields |= {"sheet": sheet_of(result), "figures": figures.of(result)}
    if not isinstance(result, TradeOff):
        fields["parts"] = data_sheet.parts_table(result, in_full=True)
    if isinstance(result, DesignResult):
        fields |= {"chart": figures.sensitivities(result), "matter": _parts_that_matter(result)}
    if sampled:
        fields |= {"sampled": sheet_of(sampled), "histogram": figures.histogram(sampled)}
    # A yield has more builds to show than a design's own check.
    blamed = next(
        (own for own in (sampled, result) if own and "spreads" in sheet_of(own).tables), None
    )
    if blamed and not isinstance(blamed, TradeOff):
        fields |= {"spread": sheet_of(blamed).tables["spreads"], "spreads": figures.spreads(blamed)}
    source = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    text = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source).render(fields)
    Path(path).write_bytes(text.encode("utf-8", "backslashreplace"))


def _is_same(one: YieldResult, other: DesignResult | YieldResult) -> bool:
    ours, theirs = ({part.name: part.value for part in own._parts} for own in (one, other))
    return ours.keys() == theirs.keys() and all(
        math.isclose(ours[name], theirs[name], rel_tol=_SAME) for name in ours
    )


def check(path: Any) -> None:
    """What would fail only after all the work."""
    for library in ("matplotlib", "jinja2"):
        if importlib.util.find_spec(library) is None:
            raise ImportError(f'a review needs {library}; in the clone, run: pip install ".[plot]"')
    check_path(path)


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}")
    if Path(path).is_dir():
        raise IsADirectoryError(f"{os.fspath(path)!r} is a folder; name a file")
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")


def _verdict(result: DesignResult | YieldResult | TradeOff) -> tuple[str, str]:
    """Its class, and its text."""
    if isinstance(result, YieldResult):
        return "", f"Yield {data_sheet.yield_text(result.value)}"
    if isinstance(result, TradeOff):
        met = sum(own.met for own in result.results)
        return "", f"{met} of {len(result.results)} designs meet every specification."
    if result.met:
        return "pass", "PASS: the design meets every specification."
    if data_sheet.is_undecided(result):
        return "fail", "NOT CHECKED: the budget ran out before every corner had been checked."
    if not (missed := sum(data_sheet.verdict(spec) == "FAIL" for spec in result.specs)):
        return "fail", "FAIL: the design breaks a constraint."
    return "fail", f"FAIL: the design misses {missed} of {len(result.specs)} specifications."


def _parts_that_matter(result: DesignResult) -> Table:
    def row(spec: SpecResult) -> tuple[str, ...]:
        changes = np.nan_to_num(flat(spec.sensitivities))
        order = [k for k in np.argsort(-np.abs(changes), kind="stable")[:_NAMED] if changes[k]]
        texts = [
            f"{result._parts[k].name}: "
            + "+" * int(changes[k] > 0)
            + spec._curves.quantity(changes[k], 3)
            for k in order
        ]
        return spec.name, *texts, *[""] * (_NAMED - len(texts))

    return Table(("spec", "matters most", "next", "then"), [*map(row, result.specs)])


def _versions() -> str:
    names = ("jaxflopt", "jax", "jaxlib", "numpy", "scipy", "matplotlib")
    return ", ".join([*map(versions.named, names), f"Python {platform.python_version()}"])
