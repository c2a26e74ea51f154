"""The tables that a review has, and a printout does not."""

import datetime
import platform
from collections.abc import Sequence

import numpy as np

from jaxflopt._core import versions
from jaxflopt._design.results.data_sheet import limit_text, number, parts_table, per
from jaxflopt._design.results.provenance import Provenance
from jaxflopt._design.results.result import DesignResult, Part, SpecResult, SpecYield, YieldResult
from jaxflopt._design.results.sheet import Marked, Table
from jaxflopt._design.statement.variables import flat
from jaxflopt._problem.by_name import listed

_ON_TOLERANCES = ("part", "tolerance", "varies with")  # columns
_NEGLIGIBLE = 1e-3  # of the largest sensitivity: less than that may be a simulator's noise
_NAMED = 3  # parts that matter most to each spec
_MOST_COLUMNS = 8  # of conditions, which fill a printed page; more are set as rows


def head(provenance: Provenance, parts: Sequence[Part]) -> list[tuple[str, str]]:
    """What was simulated, by what, and when."""
    sources, rows = provenance.sources, []
    for source in sources:
        rows.append(("Netlist", source.file + f" ({source.title})" * bool(source.title)))
    if includes := list(dict.fromkeys(name for own in sources for name in own.includes)):
        rows.append(("Includes", listed(includes, most=5)))
    if sources and any(provenance.written_values[part.name] != part.value for part in parts):
        rows.append(("Values", "as listed under Parts, in place of those in the netlist"))
    if sources:
        rows.append(("Simulator", listed(list(dict.fromkeys(own.program for own in sources)))))
    return [*rows, ("Date", datetime.date.today().isoformat())]


def objective(result: DesignResult) -> list[tuple[str, str]]:
    if result.objective is None:
        return []
    name = result._provenance.objective or result._objective_name
    return [("Minimised", f"{name} = {number(result.objective)}")]


def made_with() -> str:
    names = ("jaxflopt", "jax", "jaxlib", "numpy", "scipy", "matplotlib")
    return ", ".join([*map(versions.named, names), f"Python {platform.python_version()}"])


def conditions(provenance: Provenance) -> Table | None:
    """A row for each, with the values that it sets."""
    if not (given := provenance.conditions):
        return None
    keys = list(next(iter(given.values())))
    units = {"temp": " (°C)"} if provenance.sources else {}
    rows = [(name, *values.values()) for name, values in given.items()]
    return Table(("condition", *(key + units.get(key, "") for key in keys)), list(rows))


def definitions(result: DesignResult | YieldResult) -> Table:
    def weight(spec: SpecResult | SpecYield) -> str:
        weights = np.unique(spec._curves.weight[spec._curves.weight > 0])
        unit = spec._curves.ylabel.unit
        return "varies" if len(weights) > 1 else f"{weights[0]:.4g}" + per(unit)

    return Table.of(
        {
            "spec": [spec.name for spec in result.specs],
            "weight": [*map(weight, result.specs)],
            "measured as": result._provenance.definitions,
        }
    )


def other_tolerances(sampled: YieldResult, result: DesignResult | YieldResult) -> Table | None:
    """Those of a yield, if they are not those that the page lists with the parts."""
    ours, theirs = (
        parts_table(own, in_full=True).only(*_ON_TOLERANCES) for own in (sampled, result)
    )
    return None if ours == theirs else ours


def under_conditions(result: DesignResult) -> Table | None:
    """The worst response of every spec under every condition."""
    if not (names := list(result._provenance.conditions)):
        return None
    rows = [("spec", "limit", *names)]
    for spec in result.specs:
        limit = "largest residual" if spec._is_fit else limit_text(spec._curves, *spec._limits)
        rows.append((spec.name, limit, *(_under(spec, name) for name in names)))
    if len(names) > max(_MOST_COLUMNS, len(result.specs)):
        rows = list(zip(("condition", *rows[0][1:]), *rows[1:], strict=True))
    return Table(rows[0], rows[1:])


def _under(spec: SpecResult, condition: str) -> str:
    if (under := spec._under.get(condition)) is None:
        return "not asked"
    if spec._is_fit:
        curves, place = spec._curves, spec._curves.conditions.index(condition)
        ends = np.array([curves.spread.least[place], curves.spread.greatest[place]])
        return curves.quantity(np.fmax.reduce(np.abs(ends - curves.target), axis=None), 3)
    text = spec._curves.quantity(under.response, 4)
    if spec._is_undecided:
        return text
    # A word as well as a colour, for a page that is printed in black.
    return Marked.of(text + " FAIL" * under.is_missed, not under.is_missed)


def parts_that_matter(result: DesignResult) -> Table:
    def row(spec: SpecResult) -> tuple[str, ...]:
        changes = np.nan_to_num(flat(spec.sensitivities))
        least = _NEGLIGIBLE * np.abs(changes).max()
        order = [
            k
            for k in np.argsort(-np.abs(changes), kind="stable")[:_NAMED]
            if abs(changes[k]) > least
        ]
        texts = [
            f"{result._parts[k].name}: "
            + "+" * int(changes[k] > 0)
            + spec._curves.quantity(changes[k], 3)
            for k in order
        ]
        return spec.name, *texts, *[""] * (_NAMED - len(texts))

    columns = map(list, zip(*map(row, result.specs), strict=True))
    return Table.of(
        dict(zip(("spec", "part with the most effect", "second", "third"), columns, strict=True))
    )
