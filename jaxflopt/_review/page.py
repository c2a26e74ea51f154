"""``review``. Its libraries are optional, and are imported when it is called."""

import errno
import importlib.resources
import importlib.util
import math
import os
from pathlib import Path
from typing import Any

from jaxflopt._core import files
from jaxflopt._design.results import advice, data_sheet, verdicts
from jaxflopt._design.results.result import DesignResult, TradeOff, YieldResult
from jaxflopt._design.results.sheet import sheet_of
from jaxflopt._review import tables

_SAME = 1e-6  # between two designs, relatively: more than single precision loses
_COLOURS = {verdicts.PASS: "pass", verdicts.FAIL: "fail", verdicts.UNDECIDED: "fail"}


def review(
    result: DesignResult | YieldResult | TradeOff,
    path: str | os.PathLike[str],
    *,
    sampled: YieldResult | None = None,
    title: str = "Design review",
) -> None:
    """Write one HTML page about a result. It needs no other file, no network and no script.

    The page has the verdict, every spec under every condition, the responses against their limits,
    the parts and their sensitivities. For a netlist it also has the waveforms that the measurements
    came from. A simulator is run again for those, and may be for the sensitivities. It needs the
    ``plot`` extra.

    Args:
        result: The result of any design call.
        path: The file to write. An earlier one is replaced only once the new one is whole.
        sampled: The yield of that result, from ``estimate_yield``, to show beside it. The yield of
            another design is refused.
        title: The title of the page.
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

    source = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    text = template.render(_fields(result, sampled), title=title)
    files.replace(path, text.encode("utf-8", "backslashreplace"))


def _fields(
    result: DesignResult | YieldResult | TradeOff, sampled: YieldResult | None
) -> dict[str, Any]:
    """What ``page.html`` shows. It leaves out a section whose fields are missing."""
    from jaxflopt._review import figures

    first = result.results[0] if isinstance(result, TradeOff) else result
    fields: dict[str, Any] = {
        "head": tables.head(first._provenance, first._parts if first is result else ()),
        "conditions": tables.conditions(first._provenance),
        "figures": figures.of(result),
        "versions": tables.made_with(),
    }
    if isinstance(result, DesignResult):
        result.specs[0]._on_demand.prices(may_simulate=True)
        fields |= {
            "colour": _COLOURS.get(verdicts.of_design(result), ""),
            "advice": advice.on_failure(result),
            "under_conditions": tables.under_conditions(result),
            "has_hard": any(spec.hard for spec in result.specs),
            "head": fields["head"] + tables.objective(result),
        }
        if not all(spec._is_fit for spec in result.specs):  # whose worst point says little
            fields["chart"] = figures.sensitivities(result)
            fields["matter"] = tables.parts_that_matter(result)
    if not isinstance(result, TradeOff):
        fields["definitions"] = tables.definitions(result)
        fields["messages"] = [own.message for own in (result, sampled) if own]
        fields["parts"] = data_sheet.parts_table(result, in_full=True)
        fields |= {
            "waveforms": figures.waveforms(result),
            "most_conditions": figures.MOST_CONDITIONS,
        }
    sheet = sheet_of(result)
    blamed, blamed_sheet = result, sheet
    if sampled:
        of_yield = sheet_of(sampled)
        fields |= {"sampled": of_yield, "histogram": figures.histogram(sampled)}
        if "spreads" in of_yield.tables:  # a yield has more builds to show than a design's check
            blamed, blamed_sheet = sampled, of_yield
    if sampled and not isinstance(result, TradeOff):
        fields["other_tolerances"] = tables.other_tolerances(sampled, result)
    if "spreads" in blamed_sheet.tables and not isinstance(blamed, TradeOff):
        fields["spread"] = blamed_sheet.tables["spreads"].without(data_sheet.HISTOGRAM)
        fields["spreads"] = figures.spreads(blamed)
    if facts := sheet.tables.get("facts"):  # the message says in words how the search ended
        fields["facts"] = facts._replace(rows=[row for row in facts.rows if row[0] != "search"])
    return fields | {"sheet": sheet}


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
    if os.path.isdir(path):
        raise IsADirectoryError(f"{os.fspath(path)!r} is a folder; name a file")
    if not os.path.isdir(Path(path).parent):
        raise FileNotFoundError(
            errno.ENOENT, f"there is no folder {Path(path).parent}", os.fspath(path)
        )
    files.check_can_replace(path)
