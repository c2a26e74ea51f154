"""A TOML file of parts, specs and conditions for a netlist."""

import difflib
import itertools
import math
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from jaxflopt._cli import quantities
from jaxflopt._cli.files import NETLIST_SUFFIXES, Mistake, read_bytes
from jaxflopt._core.encodings import decoded, tidied
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.statement.tolerance import DISTRIBUTIONS, Tolerance
from jaxflopt._problem import by_name
from jaxflopt._problem.by_name import closest, nearest
from jaxflopt.spice import Circuit

_SETTINGS = ("tol", "max_evals", "max_nodes", "until_met", "explore", "max_time", "sigma")
_TOP = ("netlist", "parts", "specs", "conditions", "objective", "workers", "timeout", *_SETTINGS)
_OF_TOLERANCE = ("tolerance", "lot", "distribution")
_OF_PART = (
    "bounds",
    "fixed",
    "start",
    "values",
    "step",
    "abs_tolerance",
    "choices",
    *_OF_TOLERANCE,
)
_OF_SPEC = ("of", "lower", "upper", "band", "at", "weight", "hard", "unit", "bench", "conditions")
_SYNONYMS = {"min": "lower", "max": "upper", "tol": "tolerance", "tolerances": "tolerance"}
_SYNONYMS |= {"gauss": "normal", "gaussian": "normal", "flat": "uniform"}
_READERS = {
    "timeout": quantities.seconds,
    "max_time": quantities.seconds,
    "tol": quantities.number,
    "sigma": quantities.number,
    "max_evals": quantities.count,
    "max_nodes": quantities.count,
    "workers": quantities.count,
}
_BACKSLASH = "a backslash between double quotes begins a special character; write / in its place"
_MOST_COMBINATIONS = 1000  # of one condition; each is a run at every check


class Sizing(NamedTuple):
    circuit: Circuit
    names: dict[str, Any]  # as a problem file would define them


def read(path: str, netlist: str | None, workers: int | None) -> Sizing:
    text = tidied(decoded(read_bytes(path, "file"))[0])
    try:
        return _sizing(Path(path), tomllib.loads(text), netlist, workers)
    except tomllib.TOMLDecodeError as error:
        hint = 'a value such as "10k" and a name such as "W*" need plain quotes'
        if "\\" in _line_of(error, text):
            hint = _BACKSLASH
        raise Mistake(f"{path} is not valid TOML: {error}. Note that {hint}") from None
    except (ValueError, TypeError, OSError) as error:
        raise Mistake(f"{path}: {error}") from None


def _line_of(error: Exception, text: str) -> str:
    """The line that the error names, less any comment. It is empty if the error names none."""
    named = re.search(r"at line (\d+)", str(error))
    return text.split("\n")[int(named[1]) - 1].partition("#")[0] if named else ""


def _sizing(path: Path, given: dict[str, Any], netlist: str | None, workers: int | None) -> Sizing:
    top = _table(given, "the file", _TOP)
    top |= {name: read(top[name], name) for name, read in _READERS.items() if name in top}
    workers, timeout = workers or top.get("workers", 1), top.get("timeout")
    circuit = Circuit(netlist or _netlists(path, top), workers=workers, timeout=timeout)
    if not top.get("specs"):
        raise ValueError("it has no [specs]; add one such as gain = { lower = 75 }")
    names = {name: top[name] for name in _SETTINGS if name in top}
    for name in ("until_met", "explore"):
        if not isinstance(names.get(name, False), bool):
            raise TypeError(f"{name} must be true or false, not {names[name]!r}")
    groups = _conditions(top.get("conditions", {}))
    specs = _table(top["specs"], "[specs]")
    names["specs"] = [_spec(circuit, groups, *pair) for pair in specs.items()]
    names |= _parts(circuit, _table(top.get("parts", {}), "[parts]"))
    if "objective" in top:
        names["objective"] = circuit[top["objective"]]
    if groups:
        names["conditions"] = {
            name: own for group in groups.values() for name, own in group.items()
        }
    return Sizing(circuit, names)


def _netlists(path: Path, top: dict[str, Any]) -> list[Path]:
    if "netlist" in top:
        names = top["netlist"] if isinstance(top["netlist"], list) else [top["netlist"]]
        for name in (own for own in map(str, names) if re.search(r"[\0-\x1f]", own)):
            raise ValueError(f"netlist is {name!r}, since {_BACKSLASH}")
        return [path.parent / str(name).replace("\\", "/") for name in names]
    beside = [own for own in map(path.with_suffix, NETLIST_SUFFIXES) if own.exists()]
    if len(beside) != 1:
        raise ValueError('it names no netlist; begin it with a line such as netlist = "amp.cir"')
    return beside


def _table(given: Any, where: str, known: tuple[str, ...] = ()) -> dict[str, Any]:
    """If its keys are ``known``, they ignore case."""
    if not isinstance(given, dict):
        raise TypeError(f"{where} must be a table of names and values, not {given!r:.80}")
    if not known:
        return given
    table = {key.lower(): value for key, value in given.items()}
    for key in table.keys() - set(known):
        if known is not _TOP and key in _TOP and key not in _SYNONYMS:
            raise ValueError(f"{key} must come before the first table of the file, not in {where}")
        raise ValueError(
            f"{where} has no setting {key!r}; {nearest(_SYNONYMS.get(key, key), known)}"
        )
    if len(table) < len(given):
        raise ValueError(f"{where} has a setting twice, in different case")
    return table


def _spec(circuit: Circuit, groups: dict[str, Any], name: str, given: Any) -> Spec:
    if name.lower() in _TOP and not isinstance(given, dict):
        raise ValueError(f"{name} must come before the first table of the file, not in [specs]")
    own = _table(given, where := f"the spec {name!r}", _OF_SPEC)
    of, bench, unit = own.pop("of", name), own.pop("bench", None), own.pop("unit", None)
    others = {"hard": own.pop("hard", False), "ylabel": unit and f"{name} ({unit})"}
    if (names := own.pop("conditions", None)) is not None:
        names = names if isinstance(names, list) else [names]
        others["conditions"] = [one for key in map(str, names) for one in groups.get(key, [key])]
    for key, value in own.items():
        is_limit = key in ("lower", "upper")
        others[key] = quantities.number(value, f"{key} of {where}", unit if is_limit else None)
    try:
        return Spec(circuit[of if bench is None else f"{bench}: {of}"], name=name, **others)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where}: {error}") from None


def _flattened(parts: dict[str, Any]) -> dict[str, Any]:
    """TOML reads an unquoted ``M1.W`` as a table within a table."""
    found: dict[str, Any] = {}
    for name, own in parts.items():
        is_nested = isinstance(own, dict) and own and not any(map(_is_setting, own))
        found |= (
            _flattened({f"{name}.{key}": item for key, item in own.items()})
            if is_nested
            else {name: own}
        )
    return found


def _is_setting(key: str) -> bool:
    """Of a part, even if it is misspelt."""
    return bool(difflib.get_close_matches(key.lower(), [*_OF_PART, "min", "max", "tol"], 1, 0.8))


def _parts(circuit: Circuit, given: dict[str, Any]) -> dict[str, Any]:
    """Each setting of a part comes from its own name, or else from the closest pattern."""
    if not (given := _flattened(given)):
        raise ValueError('it has no [parts]; add one with its bounds, such as R1 = ["1k", "100k"]')
    tables = _by_key(given)
    # A part whose value is an expression is not sized, but it may have a tolerance.
    following = {
        key: circuit._expressions(key) if own and own.keys() <= {"fixed", *_OF_TOLERANCE} else []
        for key, own in tables.items()
    }
    given = {key: own for key, own in tables.items() if not following[key]}
    if not given:  # a design has at least one part, so here it is one that stays as it is
        name, value = next(iter(circuit.values().items()))
        given[name] = tables[name] = {"bounds": [value, value]}
    x0 = circuit.values(*given)
    by_slot = {circuit._slot_of(name).name.lower(): name for name in x0}
    members = {
        key: [by_slot[circuit._slot_of(name).name.lower()] for name in circuit.values(key)]
        for key in given
    } | {key: own for key, own in following.items() if own}

    def setting(name: str) -> dict[str, Any]:
        keys = [key for key in members if name in tables[key]]
        parts = dict.fromkeys(part for key in keys for part in members[key])
        offers = {part: {k: tables[k][name] for k in keys if part in members[k]} for part in parts}
        return {part: closest(own, part, name) for part, own in offers.items()}

    keywords = {
        "bounds": "bounds",
        "values": "values",
        "steps": "step",
        "tolerances": "tolerance",
        "abs_tolerances": "abs_tolerance",
        "choices": "choices",
    }
    found = {keyword: own for keyword, name in keywords.items() if (own := setting(name))}
    x0 |= setting("start")
    for part in (part for part, is_fixed in setting("fixed").items() if is_fixed):
        found.setdefault("bounds", {})[part] = [x0[part], x0[part]]
        for keyword in found.keys() & {"values", "steps"}:  # as from a pattern for all resistors
            found[keyword].pop(part, None)
    found = {keyword: own for keyword, own in found.items() if own}
    return found | _tolerances(found, setting("lot"), setting("distribution")) | {"x0": x0}


def _by_key(given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The settings of each name or pattern. An entry such as ``"Rin, Rfb"`` has several."""
    tables: dict[str, dict[str, Any]] = {}
    for entry, own in given.items():
        table = _part(entry, own)
        if "lot" in table:  # whose parts vary together
            table["lot"] = table["lot"], entry
        for key in by_name.members(entry):
            for name in table.keys() & tables.setdefault(key, {}).keys():
                raise ValueError(f"[parts] gives {name} twice for {key!r}")
            tables[key] |= table
    return tables


def _tolerances(
    found: dict[str, Any], lots: dict[str, Any], distributions: dict[str, Any]
) -> dict[str, Any]:
    """The ``tolerances`` and ``choices``, each a ``Tolerance`` if a plain number will not do."""

    def made(part: str, own: Any) -> Any:
        (lot, entry), distribution = lots.get(part, (0, None)), distributions.get(part)
        if not (lot or distribution or isinstance(own, list)):
            return own
        try:
            return Tolerance(own, lot=lot, distribution=distribution, _entry=entry)
        except (TypeError, ValueError) as error:
            raise ValueError(f"the part {part!r}: {error}") from None

    given, choices = (
        dict.fromkeys(lots, 0.0) | found.get("tolerances", {}),
        found.get("choices", {}),
    )
    for part in distributions.keys() - {*given, *choices}:
        raise ValueError(f"the part {part!r} has a distribution, but no tolerance")
    on_sale = {
        part: [made(part, own) for own in (listed if isinstance(listed, list) else [listed])]
        for part, listed in choices.items()
    }
    both = {
        "tolerances": {part: made(part, own) for part, own in given.items()},
        "choices": on_sale,
    }
    return {name: own for name, own in both.items() if own}


def _part(name: str, given: Any) -> dict[str, Any]:
    where = f"the part {name!r}"
    if not isinstance(given, list | dict):
        raise TypeError(
            f'{where} needs its bounds, as in ["1k", "100k"], or a table; not {given!r}'
        )
    own = _table({"bounds": given} if isinstance(given, list) else given, where, _OF_PART)
    words = {"values": own["values"]} if isinstance(own.get("values"), str) else {}
    if "fixed" in own:
        words["fixed"] = own["fixed"]
        if not isinstance(own["fixed"], bool):
            raise TypeError(f"fixed of {where} must be true or false, not {own['fixed']!r:.80}")
    if "distribution" in own:
        words["distribution"] = _distribution(own["distribution"], where)
    return {
        key: quantities.number(own[key], f"{key} of {where}") for key in own if key not in words
    } | words


def _distribution(given: Any, where: str) -> str:
    name = str(given).strip().lower()
    if (name := _SYNONYMS.get(name, name)) not in DISTRIBUTIONS:
        raise ValueError(
            f'distribution of {where} must be "uniform" or "normal", not {given!r:.80}'
        )
    return name


def _conditions(given: Any) -> dict[str, dict[str, dict[str, Any]]]:
    """For each entry, its conditions by name. One with lists stands for every combination."""
    found: dict[str, dict[str, dict[str, Any]]] = {}
    for name, table in _table(given, "[conditions]").items():
        where = f"the condition {name!r}"
        own = _flattened(_table(table, where))
        lists = {key: value for key, value in own.items() if isinstance(value, list)}
        if not 0 < math.prod(map(len, lists.values())) <= _MOST_COMBINATIONS:
            raise ValueError(
                f"the lists of {where} must give 1 to {_MOST_COMBINATIONS} combinations"
            )
        found[name] = {}
        for values in itertools.product(*lists.values()):
            chosen = dict(zip(lists, values, strict=True))
            shown = ", ".join(f"{key}={value}" for key, value in chosen.items())
            found[name][f"{name} ({shown})" if shown else name] = {
                key: _of_condition(key, value, f"{key} of {where}")
                for key, value in (own | chosen).items()
            }
    return found


def _of_condition(key: str, given: Any, where: str) -> Any:
    if isinstance(given, list | dict):
        raise TypeError(f"{where} must be a value or a list of values, but it holds {given!r:.80}")
    if key.lower() == "lib":
        return str(given)
    return (quantities.celsius if key.lower() == "temp" else quantities.number)(given, where)
