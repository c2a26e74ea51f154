"""What a circuit uses: which subcircuits and models have instances, and which parameters are read.

Where a word might be a parameter, it counts as one. So what is found to be unused really is.
"""

import functools
import re
from collections.abc import Iterable, Iterator

from jaxflopt.spice._reading.resolved import Origin, Resolved
from jaxflopt.spice._reading.scopes import Scope, nodes
from jaxflopt.spice._reading.source import Card

Param = tuple[Scope, str]

# A name that is not being given a value, and is not a node or a source in v(...) or i(...).
_READ = re.compile(r"\b[vi]\([^(){}]*\)|(?<![\w.])([a-z_]\w*+)(?!\s*=(?!=))")
_OF_NODES = (".save", ".print", ".plot", ".global", ".probe", ".title")


class Usage:
    def __init__(self, circuit: Resolved, top: Scope) -> None:
        self._circuit, self._top = circuit, top

    @functools.cached_property
    def scopes(self) -> dict[Scope, list[Card]]:
        """Each with the X lines that call it."""
        found: dict[Scope, list[Card]] = {self._top: []}
        for scope in (pending := [self._top]):
            for card in scope.instances:
                for inner in scope.called_by(card):
                    pending += [inner] * (inner not in found)
                    found.setdefault(inner, []).append(card)
        return found

    @functools.cached_property
    def models(self) -> dict[Card, tuple[Scope, str]]:
        """The cards of those that a device names, or that another model is derived from."""
        found: dict[Card, tuple[Scope, str]] = {}
        pending = [(scope, card) for scope in self.scopes for card in scope.instances]
        for scope, card in pending:
            for owner, name in scope.models_of(card) if card.word[0] != "x" else ():
                fresh = [own for own in owner.models[name] if own not in found]
                found |= dict.fromkeys(fresh, (owner, name))
                pending += [(owner, own) for own in fresh if "ako:" in own.line[:200]]
        return found

    def is_sole_model(self, card: Card) -> bool:
        """Whether it is in use, and is no bin."""
        return card in self.models and self.models[card][1] == card.name

    def is_read(self, scope: Scope, name: str) -> bool:
        """A library is searched only if nothing else reads it."""
        return (scope, name) in self._read_near or (scope, name) in self._read_anywhere

    @functools.cached_property
    def read_outside_libraries(self) -> set[str]:
        """Of the top level."""
        return {name for scope, name in self._read_near if scope is self._top}

    def readers(self, scope: Scope, name: str) -> list[Card]:
        """The devices of a scope that read one of its parameters."""
        return [card for card in scope.instances if (scope, name) in self.read_by([(scope, card)])]

    def read_by(self, cards: Iterable[tuple[Scope, Card]]) -> set[Param]:
        """Directly, or through other parameters and functions."""
        found: set[Param] = set()
        pending = [(scope, name) for scope, card in cards for name in _names(_values(card))]
        for user, name in (pending := list(dict.fromkeys(pending))):
            for scope in self._definers(user, name):
                if (scope, name) not in found:
                    found.add((scope, name))
                    texts = [own.value.lower() for own in scope.params.get(name, [])]
                    texts += [scope.functions[name].body] if name in scope.functions else []
                    names = {own for text in texts for own in _names(text)}
                    pending += [(scope, own) for own in names]
                    if name in names:  # in w={w}, the second is that of a caller
                        pending += [(caller, name) for caller in self.scopes]
        return found

    @functools.cached_property
    def _read_near(self) -> set[Param]:
        origins = self._circuit.origins
        return self.read_by(pair for pair in self._cards() if origins[pair[1]] < Origin.LIBRARY)

    @functools.cached_property
    def _read_anywhere(self) -> set[Param]:
        return self.read_by(self._cards())

    def _cards(self) -> Iterator[tuple[Scope, Card]]:
        for scope in self.scopes:
            for card in scope.cards:
                is_definition = card.word.startswith((".func", ".para"))
                if card in self.models or not (is_definition or card.word == ".model"):
                    yield scope, card

    def _definers(self, user: Scope, name: str) -> list[Scope]:
        """A subcircuit sees its own parameters, and otherwise those of any that calls it."""

        def defines(scope: Scope) -> bool:
            return name in scope.params or name in scope.functions

        return [user] if defines(user) else [*filter(defines, self.scopes if user.parent else ())]


def _values(card: Card) -> str:
    """The part of a card's text in which a parameter may stand."""
    if card.word[0].isalpha():
        return nodes(card)[1]
    skipped = 2 if card.word == ".dc" else 1  # the source that it sweeps is none
    rest = "".join(re.split(r"[ (]", card.line, maxsplit=skipped)[skipped:])
    return "" if card.word in _OF_NODES else rest


def _names(text: str) -> set[str]:
    return set(_READ.findall(text)) - {""}
