"""Tell what each column of a table of measurements holds, from a plain or a MIDAS heading."""

import re
from collections import defaultdict
from contextlib import nullcontext
from enum import Enum, auto
from typing import NamedTuple

from ..errors import ProblemError, joined, shorten, unknown
from ..logic.circuit import Circuit
from ..logic.parser import quote
from ..model.cohort import Members
from ..model.culture import CELLS
from ..model.measurements import Quantity, Readout
from ..model.network import Network, activator, inhibitor
from ..model.schedule import concentration_unit, shared_unit, units_agree
from ..model.stating import level_named_by, parse, parser_for
from .schedule_file import REMARKS


class Role(Enum):
    """Names what a column holds."""

    DOSE = auto()
    TIME = auto()
    MEMBER = auto()
    SCHEDULE = auto()
    MODE = auto()
    READOUT = auto()
    CELL_LINE = auto()
    """In a MIDAS file, 1 in the rows of one line of cells."""
    REMARK = auto()


class Column(NamedTuple):
    """Holds what a heading says."""

    role: Role
    name: str = ""
    """The id of an input, the name of a cell line, or the one readout that a time is of."""
    unit: str = ""
    readout: Readout | None = None
    top: int = 1
    """The highest level of a readout."""


PERCENT = "%"
MIDAS = re.compile(r"(?P<kind>TR|DA|DV|ID) *: *(?P<name>.+)", re.I | re.S)

_ROLES = {"time": Role.TIME, "member": Role.MEMBER, "schedule": Role.SCHEDULE, "mode": Role.MODE}
_MEMBER = re.compile(r"member|patient|cell[ _.-]?line", re.I)
_QUANTITIES = {"cells": Quantity.CELLS, "viability": Quantity.VIABILITY, "cost": Quantity.COST}
_WITH_UNIT = re.compile(r"(?P<name>.*\S) ?[(\[](?P<unit>[^()\[\]]+)[)\]]")
_IN_PERCENT = re.compile(r"(?P<name>.*?\S) ?(?:%|\(%\)|\[%\])|% ?(?P<later>.+)")
_TREATMENT = re.compile(
    r"(?P<name>.+?)(?: *: *(?P<kind>cell ?line|stimuli|cytokines?|inhibitors?))?", re.I | re.S
)
_NO_TREATMENT = re.compile(r"NO-?(?:INHIB|CYTO|LIG)", re.I)
_TIME_UNITS = (("s", "sec", "second"), ("min", "minute"), ("h", "hr", "hour"), ("d", "day"))
_LONGEST_HEADING = 1_000


class Headings:
    """Reads headings for a problem or a cohort, in any letter case if that leaves no doubt."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._lacks_members = False
        self._network = members.first.network
        self._networks = list({p.network.nodes: p.network for p in members.problems}.values())
        self._owners = {name: own for own in reversed(self._networks) for name in own.names}
        self._folded = defaultdict[str, dict[str, str]](dict)
        for name, own in self._owners.items():
            self._folded[name.casefold()][own.names.find(name)] = name

    def is_known(self, heading: str) -> bool:
        """Tell whether a cell reads as a heading. One in the form of MIDAS does, even if wrong."""
        try:
            return bool(MIDAS.fullmatch(heading) or self.column(heading))
        except ProblemError:
            return False

    def column(self, heading: str) -> Column:
        """Return what a heading says, or refuse it."""
        if len(heading) > _LONGEST_HEADING:
            raise ProblemError(f"the heading is longer than {_LONGEST_HEADING:,} characters")
        midas = MIDAS.fullmatch(heading)
        if midas and heading not in self._owners and not midas["name"].isdecimal():
            return self._midas(midas["kind"].upper(), midas["name"])
        return self._plain(heading)

    def shadows(self, heading: str) -> bool:
        """Tell whether a heading is the name of a node or an input, and also a word of tables."""
        is_word = heading.lower() in (*_ROLES, *_QUANTITIES) or bool(_MEMBER.fullmatch(heading))
        return heading in self._owners and is_word

    def note_all(self, headings: list[str]) -> None:
        """Take note of a table's headings, for the advice on one that is unknown."""
        self._lacks_members = self._members.is_cohort and not any(map(self.names_members, headings))

    def names_members(self, heading: str) -> bool:
        """Tell whether a heading is that of the members' names, or of a MIDAS cell line."""
        try:
            return self.column(heading).role in (Role.MEMBER, Role.CELL_LINE)
        except ProblemError:
            return False

    def _plain(self, heading: str) -> Column:
        found = self._named(heading)
        if found:
            return found
        percent = _IN_PERCENT.fullmatch(heading)
        if percent:
            found = self._plain((percent["name"] or percent["later"]).strip(PERCENT))
            if found.role in (Role.DOSE, Role.READOUT) and not found.unit:
                return found._replace(unit=PERCENT)
        parts = _WITH_UNIT.fullmatch(heading)
        found = self._named(parts["name"]) if parts else None
        if parts and found and found.role in (Role.DOSE, Role.TIME):
            return found._replace(unit=parts["unit"].strip())
        return self._expression(heading)

    def _named(self, heading: str) -> Column | None:
        word = heading.lower()
        if heading not in self._owners:
            if word in _ROLES:
                return Column(_ROLES[word])
            if word in _QUANTITIES:
                return Column(Role.READOUT, readout=Readout(word, _QUANTITIES[word]))
        name = self._spelling(heading)
        if name is None and _MEMBER.fullmatch(heading):
            return Column(Role.MEMBER)
        if name is None:
            return Column(Role.REMARK) if word.removesuffix("s") in REMARKS else None
        network = self._owners[name]
        variable = network.names.find(name)
        if variable in network.inputs:
            return Column(Role.DOSE, variable)
        top = network.max_levels[variable]
        key = f"level({quote(variable)})" if top > 1 else quote(variable)
        if key == CELLS:  # without quotes, that is the count
            key = f'"{key}"'
        return Column(Role.READOUT, readout=Readout(name, Quantity.LEVEL, key), top=top)

    def _spelling(self, written: str) -> str | None:
        """Return the name of a node or an input as the model spells it."""
        if written in self._owners:
            return written
        names = list(self._folded.get(written.casefold(), {}).values())
        if len(names) > 1:
            raise ProblemError(f"it may be any of {joined(names)}: mind the letter case")
        return names[0] if names else None

    def _expression(self, heading: str) -> Column:
        level = level_named_by(heading, self._owners)
        if level is not None:
            found = self._named(level)
            if found and found.readout and found.readout.key:
                return found._replace(readout=found.readout._replace(heading=heading))
        if not re.search(r"[!&|^~<>=:\"']|\b(?:and|or|not|xor)\b", heading, re.I):
            raise ProblemError(self._unknown(level or heading))
        faults = []
        for network in self._networks:
            try:
                check_key(network, heading)
            except ProblemError as fault:
                faults.append(fault)
            else:
                return Column(Role.READOUT, readout=Readout(heading, Quantity.LEVEL, heading))
        raise faults[0]

    def _unknown(self, heading: str) -> str:
        advice = self._network.unknown_input(heading)
        if '". Add "' in advice:
            return advice
        known = [*self._network.inputs, *self._owners, *_ROLES, *_QUANTITIES]
        first = 'if it names the members of the cohort, head it "member". Otherwise, '
        return (
            f"{first if self._lacks_members else ''}"
            f"{unknown('input or node', heading, dict.fromkeys(known))} A column is headed by an "
            f"input, a node, an expression, or one of {joined([*_ROLES, *_QUANTITIES])}. To keep "
            'one for your own use, put "ID:" before its heading.'
        )

    def _midas(self, kind: str, name: str) -> Column:
        if kind == "ID":
            return Column(Role.REMARK)
        if kind == "TR":
            return self._treatment(name)
        if kind == "DA" and name.upper() == "ALL":
            return Column(Role.TIME)
        found = self._plain(name)
        if found.readout is None:
            raise ProblemError(f'"{shorten(name)}" is no node, so it cannot have been measured')
        return found if kind == "DV" else Column(Role.TIME, found.readout.heading)

    def _treatment(self, written: str) -> Column:
        """Read ``x`` as a stimulus and ``xi`` as an inhibitor, unless the model allows both."""
        parts = _TREATMENT.fullmatch(written)
        assert parts
        name, kind = parts["name"], (parts["kind"] or "").lower().replace(" ", "")
        if kind == "cellline":
            return Column(Role.CELL_LINE, name)
        stem = name[:-1] if name[-1] in "iI" else ""
        drugs = {*self._network.setup.drugs, *map(inhibitor, self._network.nodes)}
        stimuli = self._inputs([name]) or self._inputs([activator(name)])
        inhibitors = self._inputs([inhibitor(stem)]) or sorted(drugs & {*self._inputs([stem])})
        if kind.startswith("inhibitor"):
            found = self._inputs([inhibitor(name)]) + inhibitors
            found = found or [own for own in stimuli if own in drugs]
        elif kind:
            found = stimuli
        elif inhibitors and not stimuli and name in self._owners:
            found = [name, *inhibitors]
        else:
            found = stimuli + inhibitors
        if len(found) > 1:
            raise ProblemError(
                f'it may be "{found[0]}" or "{found[1]}". Head the column with the name of the '
                'input alone, without "TR:".'
            )
        if found:
            return Column(Role.DOSE, found[0])
        if _NO_TREATMENT.fullmatch(name):
            return Column(Role.REMARK)
        raise ProblemError(self._no_treatment(name, stem, kind))

    def _inputs(self, names: list[str]) -> list[str]:
        """Return the ids of those of the names that are inputs."""
        found = map(self._named, names)
        return [column.name for column in found if column and column.role is Role.DOSE]

    def _no_treatment(self, name: str, stem: str, kind: str) -> str:
        node, target = self._spelling(name), self._spelling(stem)
        if node and not kind.startswith("inhibitor"):
            return f'"{node}" is no input. Add it to inputs, or to activate.'
        return self._network.unknown_input(
            inhibitor(node or target or "") if node or target else name
        )

    def check_unit(self, column: Column) -> None:
        """Refuse a unit in a heading that is not the problem's."""
        if column.role is Role.TIME and column.unit:
            own = self._members.first.culture.time_unit
            if own and _time_unit(own) != _time_unit(column.unit):
                raise _other_unit(column.unit, own)
        if column.role is Role.DOSE and column.unit not in ("", PERCENT):
            self._check_concentration(column)

    def _check_concentration(self, column: Column) -> None:
        """Refuse a concentration that is not in each member's unit, and name the first at fault."""
        problems = self._members.problems
        units = [concentration_unit(problem, column.name) for problem in problems]
        with_ec50 = [own for own, unit in zip(problems, units, strict=True) if unit is not None]
        for member, (problem, unit) in enumerate(zip(problems, units, strict=True)):
            # Beside one that has an ec50, a member that the drug does not act on needs none.
            if shared_unit([*with_ec50[:1], problem], column.name) is None:
                fault = ProblemError(
                    f"it is in {shorten(column.unit)}, but the problem has no ec50 for it. Add one "
                    "to pharmacology, or give doses from 0 to 1 without a unit."
                )
            elif unit and not units_agree(unit, column.unit):
                fault = _other_unit(column.unit, unit)
            else:
                continue
            with self._members.errors_of(member) if len(set(units)) > 1 else nullcontext():
                raise fault


def check_key(network: Network, key: str) -> None:
    """Refuse the key of a level unless it reads nodes of this network, and nothing else."""
    level = level_named_by(key, network.names)
    if level is not None:
        network.names.find(level, ProblemError)
        return
    circuit = Circuit()
    read = set(circuit.support([parse(parser_for(network, circuit), "the expression", key)]))
    if not read:
        raise ProblemError("the expression is the same in every state, so it measures nothing")
    if controls := sorted(read - set(network.bits)):
        raise ProblemError(
            f'what is measured is a state, so it cannot read the input or mode "{controls[0][0]}"'
        )


def _time_unit(written: str) -> str:
    unit = written.lower().rstrip(".")
    for spellings in _TIME_UNITS:
        if unit in spellings or unit.removesuffix("s") in spellings:
            return spellings[0]
    return unit.removesuffix("s")


def _other_unit(written: str, own: str) -> ProblemError:
    return ProblemError(
        f"it is in {shorten(written)}, but the problem has it in {own}. Nothing is converted, so "
        f"give it in {own}."
    )
