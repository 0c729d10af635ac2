"""Work out which parameters a ``.upp`` file changes, and gather the `Updates` of a model.

UPMaBoSS reads the ``.cfg`` anew at each step, so what that derives from an updated parameter
changes too.
"""

import math
from collections.abc import Collection, Mapping
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter

from ...errors import ModelError, joined
from ...model.formulas import COUNT, Share
from ...model.numbers import LARGEST_RATE, read_time
from ...model.updates import Assignment, Updates, without_unread_parameters
from ..files import check_known, unexpected
from .cases import value_without_nodes
from .cfg import SLOWEST, Definition, Settings
from .tokens import Token
from .upp import Statements, read_share
from .values import Formulas, Value, Varying, varying


class Coupling:
    """Holds the value of each parameter under the updates: a number, or one that varies."""

    def __init__(self, upp: Statements, settings: Settings, nodes: Collection[str]) -> None:
        self._upp, self._settings, self._nodes = upp, settings, nodes
        self._updated = {name: self._definition(name, own) for name, own in upp.parameters.items()}
        self._values: dict[Definition, Value] = {}
        self._changing: dict[str, tuple[Definition, Value]] = {}
        for definition in self._in_order():
            self._values[definition] = self._worked_out(definition)

    def value_of(self, name: str) -> Value:
        """Return the value of a parameter that the settings have."""
        return self._values[self._in_force(self._settings.parameters[name])]

    def updates(self, rates: Mapping[tuple[str, int], Varying], forced: Collection[str]) -> Updates:
        """Return the updates of a model with these varying rates, and these mutated nodes."""
        upp, formulas = self._upp, Formulas()
        of_rates = {
            key: formulas.of(value, f'{upp.source}: "{key[0]}"') for key, value in rates.items()
        }
        redraws = {}
        for node, postfix in upp.redraws.items():
            place = f"{upp.source}, line {postfix[0].line}"
            chance = self._evaluated(postfix, upp.source, self._reads(postfix), {})
            if node not in forced:  # a mutation would undo the draw at once
                redraws[node] = Assignment(formulas.of(chance, place), place)
        parameters = {
            name: Assignment(formulas.of(value, definition.place), definition.place)
            for name, (definition, value) in self._changing.items()
        }
        max_time, time_tick = _times(self._settings)
        updates = Updates(
            source=upp.source,
            steps=upp.steps,
            max_time=max_time,
            time_tick=time_tick,
            division=upp.division,
            death=upp.death,
            parameters=parameters,
            first_values={name: own.value for name, (own, _) in self._changing.items()},
            rates=of_rates,
            redraws=redraws,
        )
        return without_unread_parameters(updates)

    def _definition(self, name: str, postfix: list[Token]) -> Definition:
        """Return the definition that an update gives to a parameter of the settings."""
        source, line = self._upp.source, postfix[0].line
        first = self._known(name, line).value
        return Definition(name, first, source, line, postfix, self._reads(postfix))

    def _reads(self, postfix: list[Token]) -> dict[str, Definition]:
        return {t.text: self._known(t.text, t.line) for t in postfix if t.kind == "parameter"}

    def _known(self, name: str, line: int) -> Definition:
        parameters = self._settings.parameters
        check_known("parameter", name, parameters, f"{self._upp.source}, line {line}")
        return parameters[name]

    def _in_force(self, definition: Definition) -> Definition:
        return self._updated.get(definition.name, definition)

    def _in_order(self) -> list[Definition]:
        """Return the definitions, each after those that it reads."""
        before: dict[Definition, list[Definition]] = {}
        pending = [*map(self._in_force, self._settings.parameters.values())][::-1]
        while pending:
            own = pending.pop()
            if own not in before:
                reads = map(self._in_force, own.reads.values())
                before[own] = [other for other in reads if other is not own]
                pending += before[own]
        try:
            return list(TopologicalSorter(before).static_order())
        except CycleError as error:
            circle: list[Definition] = error.args[1][1:]
            place = next(own.place for own in circle if own.name in self._updated)
            raise ModelError(
                f"{place}: {joined(own.name for own in circle)} read each other in a circle"
            ) from None

    def _worked_out(self, own: Definition) -> Value:
        """Return a definition's value, and note its formula if that changes."""
        if not own.postfix:
            return own.value
        named = varying(own.name, own.value)
        value = self._evaluated(own.postfix, own.source, own.reads, {own: own.value})
        if own.name in self._updated:
            if value == own.value:
                return own.value
            value = self._evaluated(own.postfix, own.source, own.reads, {own: named})
        elif not isinstance(value, Varying):
            return own.value
        elif self._settings.parameters[own.name] is not own:
            return value  # a later statement has taken its name
        self._changing[own.name] = own, value
        return named

    def _evaluated(
        self,
        postfix: list[Token],
        source: str,
        reads: Mapping[str, Definition],
        former: Mapping[Definition, Value],
    ) -> Value:
        """Evaluate a formula. `former` has the value that its own parameter had before."""

        def look_up(token: Token) -> Value:
            place = f"{source}, line {token.line}"
            if token.kind != "parameter":
                return varying(_of_population(token, self._nodes, place), math.nan)
            definition = self._in_force(reads[token.text])
            return former[definition] if definition in former else self._values[definition]

        return value_without_nodes(postfix, look_up, source)


def _of_population(token: Token, nodes: Collection[str], place: str) -> str | Share:
    """Return the share or the count that a token of a formula names."""
    if token.kind == "share":
        return read_share(token.text, nodes, place)
    if token.text == COUNT:
        return COUNT
    if token.text == "#rand":
        raise ModelError(
            f"{place}: #rand is not supported: it is one draw for the whole dish, so no two runs "
            "would agree. Write a number, and vary it over the members of a cohort."
        )
    raise unexpected(place, "a number, a parameter or a share such as p[(A) = (1)]", token.text)


def _times(settings: Settings) -> tuple[Fraction, Fraction]:
    """Return ``max_time`` and ``time_tick``."""
    times = []
    for name, (value, place) in settings.times.items():
        if not SLOWEST < value <= LARGEST_RATE:
            raise ModelError(f"{place}: {name} must be from 1e-15 to 1e15, not {value:g}")
        times.append(Fraction(read_time(value, f"{place}: {name}")))
    max_time, time_tick = times
    if time_tick > max_time:
        place = settings.times["time_tick"][1] or settings.times["max_time"][1]
        raise ModelError(
            f"{place}: time_tick is {float(time_tick):g}, but must not be above max_time, which "
            f"is {float(max_time):g}"
        )
    return max_time, time_tick
