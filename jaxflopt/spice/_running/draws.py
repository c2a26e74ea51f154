"""A netlist's own random draws, such as ``agauss(1k, 30, 3)``.

ngspice draws anew in each run, and cannot be told what to draw. So each call is replaced, by its
mean or by a number of ours. Within a subcircuit that number differs from instance to instance, so
it is a new parameter, which the X lines hand down.

A ``.param`` that holds a draw has one value in each build, wherever it is used. Each call of a
``.func`` that holds one is a draw of its own.
"""

import collections
import functools
import math
import re
from collections.abc import Callable, Container, Iterator, Mapping
from typing import NamedTuple

from jaxflopt.spice._reading import expressions
from jaxflopt.spice._reading.expressions import arguments
from jaxflopt.spice._reading.netlist import Variant
from jaxflopt.spice._reading.scopes import Assignment, Function, Scope, assignments, is_param
from jaxflopt.spice._reading.source import Card, Edit
from jaxflopt.spice._running.instances import Instance, Unknown

Edits = dict[Card, list[Edit]]
Shape = Callable[[float], float]  # from a standard normal number to the random factor of a call

_STANDS_IN = "jf_draw"  # for a call, in an expression that is examined


def _normal(normal: float) -> float:
    return normal


def _uniform(normal: float) -> float:
    return math.erf(normal / math.sqrt(2))


def _either_end(normal: float) -> float:
    return math.copysign(normal != 0, normal)


# By name and count of arguments: the value, in terms of those and of a random factor. The last
# three are LTspice's. With three arguments, limit is PSpice's clamp, and no draw.
_KINDS: dict[tuple[str, int], tuple[str, Shape]] = {
    ("agauss", 3): ("({0})+({1})/({2})*{factor}", _normal),
    ("gauss", 3): ("({0})*(1+({1})/({2})*{factor})", _normal),
    ("aunif", 2): ("({0})+({1})*{factor}", _uniform),
    ("unif", 2): ("({0})*(1+({1})*{factor})", _uniform),
    ("limit", 2): ("({0})+({1})*{factor}", _either_end),
    ("mc", 2): ("({0})*(1+({1})*{factor})", _uniform),
    ("gauss", 1): ("({0})*{factor}", _normal),
    ("flat", 1): ("({0})*{factor}", _uniform),
}
_NAMES = {name for name, _ in _KINDS}


class _Call(NamedTuple):
    name: str
    inside: list[str]
    start: int
    end: int


class _Site(NamedTuple):
    """A call in a card, which holds one or more draws."""

    card: Card
    call: _Call
    pieces: list[str]  # of the text that replaces it, between which go the random factors
    draws: list[tuple[str, Shape]]  # each with its name in its scope


def _calls(text: str, own_functions: Container[str], holding: frozenset[str]) -> Iterator[_Call]:
    """The outermost draws, and calls of the functions that are ``holding`` some. Any other function
    that the netlist defines is left alone, even if it has the name of a draw."""
    lower, done = text.lower(), 0
    if not any(name in lower for name in _NAMES | holding):
        return
    for match in _pattern(holding).finditer(lower):
        inside, end = arguments(text, match.end() - 1)
        is_draw = (match[1], len(inside)) in _KINDS and match[1] not in own_functions
        is_model = bool(inside) and "=" in inside[0]  # as in .model clamp limit(gain=1, ...)
        if match.start() >= done and (match[1] in holding or (is_draw and not is_model)):
            yield _Call(match[1], inside, match.start(), done := end)


@functools.lru_cache(64)
def _pattern(holding: frozenset[str]) -> re.Pattern[str]:
    return re.compile(rf"(?<![\w.])({'|'.join(sorted(_NAMES | holding))})\s*\(")


def _replaced(text: str, calls: Iterator[_Call], by: Callable[[_Call], str]) -> str:
    parts, done = [], 0
    for call in calls:
        parts += [text[done : call.start], f"({by(call)})"]
        done = call.end
    return "".join([*parts, text[done:]])


def at_their_means(text: str, own_functions: Container[str]) -> str:
    def mean(call: _Call) -> str:
        return at_their_means(call.inside[0], own_functions).strip() if call.inside[1:] else "0"

    return _replaced(text, _calls(text, own_functions, frozenset()), mean)


class Draws:
    """Those of one circuit. A name is the path of an instance, and then that of a parameter."""

    def __init__(self, variant: Variant) -> None:
        self._top, self._usage = variant.top, variant.usage
        self._functions = {n: f for own in self._usage.scopes for n, f in own.functions.items()}
        self._holding = frozenset[str]()  # the functions that hold a draw
        while more := {n for n, f in self._functions.items() if self._in(f.body)} - self._holding:
            self._holding |= more
        self._sites = {scope: self._sites_of(scope) for scope in self._usage.scopes}
        self._shapes: dict[Scope, dict[str, Shape]] = {}
        self.shapes = self._within(self._top)

    def _in(self, text: str) -> list[_Call]:
        return list(_calls(text, self._functions, self._holding))

    def _sites_of(self, scope: Scope) -> list[_Site]:
        """The bins of a model share their draws, since an instance has only one of them."""
        models = {card: name for card, (own, name) in self._usage.models.items() if own is scope}
        cards = [*filter(None, [scope.header]), *filter(is_param, scope.cards), *scope.instances]
        sites, counts = [], collections.Counter[tuple[Card, str]]()
        for card in [*cards, *models]:
            for call in self._in(card.text):
                head = card.text[: call.start]
                key = "".join(re.findall(r"(\w+)\s*=(?!=)[^=]*$", head[-1000:]))
                if card.word[0].isalpha():
                    key = ".".join(filter(None, [card.text.split()[0], key]))
                elif card in models and (scope is self._top or len({*models.values()}) > 1):
                    key = f"{models[card]}.{key}"
                elif card not in models and not self._usage.is_read(scope, key.lower()):
                    continue
                shapes: list[Shape] = []
                text = self._expanded(call, shapes)
                is_enclosed = head.count("{") > head.count("}") or head.count("'") % 2
                text = f"({text})" if is_enclosed or is_param(card) else f"{{{text}}}"
                first, counts[card, key] = counts[card, key], counts[card, key] + len(shapes)
                names = [key + f"#{k + 1}" * (k > 0) for k in range(first, counts[card, key])]
                sites.append(
                    _Site(card, call, text.split("\0"), [*zip(names, shapes, strict=True)])
                )
        return sites

    def _expanded(self, call: _Call, shapes: list[Shape], depth: int = 0) -> str:
        """With a NUL for each random factor, whose shapes are added in that order."""
        if call.name in self._holding:
            text = _inlined(self._functions[call.name], call.inside) if depth < 20 else "0"
        else:
            form, shape = _KINDS[call.name, len(call.inside)]
            text = form.format(*call.inside, factor="\0")
        found = _replaced(
            text, iter(self._in(text)), lambda c: self._expanded(c, shapes, depth + 1)
        )
        shapes += [] if call.name in self._holding else [shape]
        return found

    def _callees(self, scope: Scope) -> Iterator[tuple[str, Card, Scope]]:
        for card in scope.instances:
            yield from ((card.text.split()[0], card, own) for own in scope.called_by(card)[:1])

    def _within(self, scope: Scope) -> dict[str, Shape]:
        """All the draws of one instance of it."""
        if scope not in self._shapes:
            self._shapes[scope] = {}  # in case it calls itself
            found = {name: shape for site in self._sites[scope] for name, shape in site.draws}
            for instance, _, callee in self._callees(scope):
                found |= {f"{instance}.{n}": own for n, own in self._within(callee).items()}
            self._shapes[scope] = found
        return self._shapes[scope]

    # Which of them count.

    def in_use(self, changed: Container[str] = ()) -> dict[str, str]:
        """Each with its device. A library switches draws off by a factor of 0, unless that comes
        from a ``.param`` that is ``changed``."""
        found: dict[str, str] = {}

        def visit(instance: Instance, path: str) -> None:
            sites = self._firsts(instance.scope)
            devices = {own.card for own in sites.values() if own.card.word[0].isalpha()}
            # A subcircuit that only wraps one device stands for that.
            is_device = (
                path and len(devices) <= 1 and len(sites) == len(self._shapes[instance.scope])
            )
            for name, site in sites.items():
                if not _is_switched_off(site, instance):
                    own = site.card.text.split()[0] if site.card in devices else name
                    found[path + name] = path[:-1] if is_device else path + own
            for name, card, callee in self._callees(instance.scope):
                given = {own.name.lower(): own for own in assignments(card)}
                if self._shapes[callee] and instance.depth < len(self._sites):
                    visit(Instance(callee, instance, given, _lower, changed), f"{path}{name}.")

        visit(Instance(self._top, None, {}, _lower, changed), "")
        return found

    def _firsts(self, scope: Scope) -> dict[str, _Site]:
        found: dict[str, _Site] = {}
        for site in self._sites[scope]:
            found |= {name: site for name, _ in site.draws if name not in found}
        return found

    def shared(self) -> list[str]:
        """The ``.param``s that hold a draw, and that several devices read."""
        return [
            name
            for scope, sites in self._sites.items()
            for name in {name for site in sites if is_param(site.card) for name, _ in site.draws}
            if len(self._usage.readers(scope, name.lower())) > 1
        ]

    # One build.

    def edits(self, normals: Mapping[str, float]) -> Edits:
        """A draw that is not among those standard normal numbers is at its mean."""
        factors = {n: f"({float(own(normals.get(n, 0.0)))!r})" for n, own in self.shapes.items()}
        return self._of_subcircuits | self._edits(self._top, factors)

    @functools.cached_property
    def _parameters(self) -> dict[Scope, dict[str, str]]:
        """Each subcircuit has names of its own, since on an X line both sides are in view."""
        return {
            scope: {name: f"jfd{number}_{k}" for k, name in enumerate(shapes)}
            for number, (scope, shapes) in enumerate(self._shapes.items())
        }

    @functools.cached_property
    def _of_subcircuits(self) -> Edits:
        found: Edits = {}
        for scope, parameters in self._parameters.items():
            if scope.header and parameters:
                found |= self._edits(scope, parameters)
                declared = _added(scope.header, dict.fromkeys(parameters.values(), "0"))
                found.setdefault(scope.header, []).append(declared)
        return found

    def _edits(self, scope: Scope, factors: Mapping[str, str]) -> Edits:
        found: Edits = {}
        for card, call, pieces, draws in self._sites[scope]:
            texts = [*(factors[name] for name, _ in draws), ""]
            text = "".join(a + b for a, b in zip(pieces, texts, strict=True))
            found.setdefault(card, []).append(
                (card.start + call.start, card.start + call.end, text)
            )
        for instance, card, callee in self._callees(scope):
            handed = self._parameters[callee].items()
            if given := {own: f"{{{factors.get(f'{instance}.{n}', 0)}}}" for n, own in handed}:
                found.setdefault(card, []).append(_added(card, given))
        return found


def _inlined(function: Function, inside: list[str]) -> str:
    given = dict(zip(function.arguments, inside, strict=False))
    body = function.body.translate(str.maketrans("{}'\"", "()  "))
    return re.sub(r"(?<![\w.])\w+", lambda m: f"({given[m[0]]})" if m[0] in given else m[0], body)


def _added(card: Card, values: Mapping[str, str]) -> Edit:
    """Parameters, before any that the card has."""
    place = card.start + next((own.start for own in assignments(card)), len(card.text.rstrip()))
    return place, place, "".join(f" {name}={value}" for name, value in values.items()) + " "


def _lower(assignment: Assignment) -> str:
    return assignment.value.lower()


def _is_switched_off(site: _Site, instance: Instance) -> bool:
    """Whether the call is multiplied by a switch of 0, within the braces or quotes that hold it."""
    text, call = site.card.text.lower(), site.call
    before = re.search(r"[{']([^{}']*)$", text[: call.start][-1000:])
    after = re.match(r"([^{}']*)[}']", text[call.end :])
    tree = expressions.parsed(f"{before[1]} {_STANDS_IN} {after[1]}") if before and after else None

    def is_zero(factor: expressions.Tree) -> bool:
        if isinstance(factor, tuple):
            return factor[0] == "*" and any(map(is_zero, factor[1:]))
        try:
            return (instance.value(factor) if isinstance(factor, str) else factor) == 0
        except Unknown:
            return False

    while isinstance(tree, tuple):
        operands = list(tree[1:])
        inner = next((own for own in operands if _STANDS_IN in expressions.terms(own)), None)
        if tree[0] == "*" and any(is_zero(own) for own in operands if own is not inner):
            return True
        tree = inner
    return False
