"""The values of parameters in one instance of a subcircuit, as ngspice would work them out."""

from collections.abc import Callable, Container, Mapping

from jaxflopt.spice._reading import expressions
from jaxflopt.spice._reading.scopes import Assignment, Scope


class Unknown(Exception):
    """A value that we cannot be sure of."""


class Instance:
    def __init__(
        self,
        scope: Scope,
        caller: "Instance | None",
        given: Mapping[str, Assignment],
        text_of: Callable[[Assignment], str],
        altered: Container[str],
    ) -> None:
        """``given`` are the parameters on its X line. Commands change the ``altered`` ones."""
        self.scope, self._caller, self._given = scope, caller, given
        self._text_of, self._altered = text_of, altered
        self.depth: int = caller.depth + 1 if caller else 0
        self._values: dict[str, float | None] = {}

    def evaluated(self, text: str, value_of: Callable[[str], float] | None = None) -> float:
        if (tree := expressions.parsed(text)) is None:
            raise Unknown

        def of_term(term: str) -> float:
            name, bracket, _ = term.partition("(")
            if bracket:
                inside = expressions.arguments(term, len(name))[0]
                return self._called(name.strip(), [self.evaluated(own, value_of) for own in inside])
            return (value_of or self.value)(term)

        try:
            return float(expressions.evaluated(tree, of_term))
        except RecursionError:
            raise Unknown from None

    def value(self, name: str) -> float:
        """A subcircuit sees its own parameters, and then those of whatever has called it."""
        if name not in self._values:
            self._values[name] = None  # in case it is defined by itself
            self._values[name] = self._worked_out(name)
        if (value := self._values[name]) is None:
            raise Unknown
        return value

    def _worked_out(self, name: str) -> float:
        if name not in self.scope.params:
            return self._of_caller(name)
        definitions = self.scope.params[name]
        is_doubtful = len(definitions) > 1 and any(
            own.card in self.scope.doubtful or self._caller for own in definitions
        )
        if name in self._altered or (is_doubtful and name not in self._given):
            raise Unknown

        def of_other(other: str) -> float:
            if other == name:
                return self._of_caller(name)
            is_shared = name in self._given and other in self.scope.params
            return self._of_either(other) if is_shared else self.value(other)

        return self.evaluated(self._text_of(self._given.get(name, definitions[-1])), of_other)

    def _of_caller(self, name: str) -> float:
        if self._caller is None:
            raise Unknown
        return self._caller.value(name)

    def _of_either(self, name: str) -> float:
        """On an X line, a name that both sides have may mean either, by the order of the line."""
        own, outer = self.value(name), self._caller
        while outer and name not in outer.scope.params:
            outer = outer._caller
        if outer and outer.value(name) != own:
            raise Unknown
        return own

    def _called(self, name: str, values: list[float]) -> float:
        scope = next((own for own in self.scope.outwards() if name in own.functions), None)
        if scope is None or len(values) != len((function := scope.functions[name]).arguments):
            raise Unknown
        given = dict(zip(function.arguments, values, strict=True))
        return self.evaluated(function.body, lambda n: given[n] if n in given else self.value(n))
