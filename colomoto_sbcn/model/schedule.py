"""Hold a schedule, which doses all cells alike by the clock, and read one as users write it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..advice import setting
from ..errors import LimitError, ProblemError, errors_at, shorten, unknown
from .arguments import as_float, is_listing, items_of
from .network import Network, as_names, input_named
from .numbers import (
    Time,
    plain_number,
    read_probability,
    read_time,
    read_weight,
    shown,
    whole_if_so,
)
from .objective import check_steps
from .pharmacology import MOST_CONCENTRATION
from .problem import ControlProblem

MAX_PHASES = 10_000

Dose = int | Fraction
"""A level, a share of the cells between 0 and 1, or a concentration."""


class _On(int):
    """Marks the dose of an input that is only said to be on, which is no concentration."""


ON = _On(1)


class Dosing(NamedTuple):
    """Holds what a dish is given at one time."""

    doses: tuple[tuple[str, Dose], ...] = ()
    """The inputs that are not 0, in the order of their names."""
    mode: str | None = None
    """None stands for the first mode."""
    residues: tuple[tuple[str, float], ...] = ()
    """In a protocol, the concentrations that earlier doses have left above these ones."""

    @property
    def total(self) -> Dose:
        """Return the sum of the doses."""
        return sum(dose for _, dose in self.doses)

    def as_written(self) -> dict[str, int | float]:
        """Return the doses as users write them, with ``"@mode"`` for a mode."""
        mode = {} if self.mode is None else {f"@{self.mode}": 1}
        return {name: plain_number(dose) for name, dose in self.doses} | mode


NOTHING = Dosing()


def dosing_of(doses: Mapping[str, Dose], mode: str | None = None) -> Dosing:
    """Return the dosing with these doses, of which some may be 0."""
    return Dosing(tuple(sorted((name, dose) for name, dose in doses.items() if dose)), mode)


class Phase(NamedTuple):
    """Holds one dosing, and the time for which it is given."""

    duration: Time
    dosing: Dosing


@dataclass(frozen=True)
class Timetable:
    """Holds the phases of a schedule, of which no two neighbours are equal."""

    phases: tuple[Phase, ...]
    repeats: bool = False
    """Whether it starts again after its last phase. If not, nothing is given from then on."""
    units: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The inputs whose doses are known to be concentrations, each with a unit that may be empty."""
    percentages: frozenset[str] = field(default=frozenset(), compare=False)
    """The inputs whose doses a file gave with "%", which are no concentrations."""

    @property
    def duration(self) -> Time:
        """Return the time of all phases together."""
        return whole_if_so(sum(phase.duration for phase in self.phases))

    def timed(self) -> Iterator[tuple[Time, Time, Dosing]]:
        """Yield the start, the end and the dosing of each phase."""
        start: Time = 0
        for duration, dosing in self.phases:
            yield start, (start := whole_if_so(start + duration)), dosing

    def renamed(self, names: Mapping[str, str]) -> "Timetable":
        """Return the timetable with other names for some inputs, which lose their units."""
        phases = []
        for duration, dosing in self.phases:
            own = {names.get(name, name): dose for name, dose in dosing.doses}
            phases.append(Phase(duration, dosing_of(own, dosing.mode)))
        units = {name: unit for name, unit in self.units.items() if name not in names}
        percentages = frozenset(names.get(name, name) for name in self.percentages)
        return Timetable(tuple(phases), self.repeats, units, percentages)

    @property
    def changes(self) -> int:
        """Count the times at which one phase gives way to the next."""
        return max(0, len(self.phases) - 1)

    @property
    def drugs(self) -> list[str]:
        """Return the inputs that are ever given, in the order of their first use."""
        return list(dict.fromkeys(name for _, dosing in self.phases for name, _ in dosing.doses))

    @property
    def total_dose(self) -> Dose:
        """Return the sum over all inputs of dose times time."""
        return sum(duration * dosing.total for duration, dosing in self.phases)


def timetable_of(phases: Iterable[tuple[Time, Dosing]], repeats: bool = False) -> Timetable:
    """Return the timetable of these phases, without empty ones and with equal neighbours merged."""
    alike = groupby((phase for phase in phases if phase[0]), lambda phase: phase[1])
    merged = (Phase(whole_if_so(sum(time for time, _ in same)), dosing) for dosing, same in alike)
    return Timetable(tuple(merged), repeats)


def in_cycles(timetable: Timetable, count: object) -> Timetable:
    """Return the phases so many times in a row, as a user's ``repeat`` asks. 0 leaves them once."""
    cycles = as_float(count)
    if not (0 <= cycles < math.inf and cycles == int(cycles)):
        raise ProblemError(
            f"repeat must be True, False or a whole number of cycles, not {shown(count)}"
        )
    if max(1, len(timetable.phases)) * cycles > MAX_PHASES:
        raise LimitError(
            f"{cycles:,.0f} cycles have more than the limit of {MAX_PHASES:,} phases",
            remedy="Let the schedule repeat for ever, and end it by the horizon.",
        )
    phases = timetable_of(timetable.phases * max(1, int(cycles))).phases
    return replace(timetable, phases=phases, repeats=False)


def held_for_ever(dosing: Dosing) -> Timetable:
    """Return the timetable of a constant treatment."""
    return Timetable((Phase(1, dosing),), repeats=True)


def read_timetable(written: object, repeats: bool) -> Timetable:
    """Read a list of phases, each a duration with a list of inputs or a dict of doses."""
    example = '[(5, ["A_off"]), (10, {"B_on": 0.5})]'
    if (
        not is_listing(written)
        or isinstance(written, str | bytes | Mapping)
        or hasattr(written, "columns")
    ):
        raise ProblemError(f"a schedule is a list of phases, as in {example}")
    phases = []
    for number, phase in enumerate(items_of(written, "the schedule", MAX_PHASES), start=1):  # type: ignore[arg-type]
        with errors_at(f"phase {number}"):
            if not (isinstance(phase, list | tuple) and len(phase) == 2):
                raise ProblemError(f"give a duration and what is on, as in {example}")
            phases.append(
                (read_time(phase[0], "the duration", may_be_zero=True), read_dosing(phase[1]))
            )
    if repeats and not any(duration for duration, _ in phases):
        raise ProblemError("a schedule that repeats needs a phase that lasts")
    return timetable_of(phases, repeats)


def read_dosing(written: object) -> Dosing:
    """Read a list of the inputs that are on, or a dict of doses. ``"@name"`` picks a mode."""
    if not isinstance(written, Mapping):
        written = dict.fromkeys(as_names(written, "what is on", ProblemError), ON)
    doses: dict[str, Dose] = {}
    for name, value in written.items():
        if not (isinstance(name, str) and name):
            raise ProblemError(f"an input is named by text, not by {shorten(repr(name))}")
        if name == "@mode" and isinstance(value, str):
            name, value = f"@{value}", 1
        doses[str(name)] = read_dose(value, name)
    modes = {name[1:]: doses.pop(name) for name in list(doses) if name.startswith("@")}
    chosen = [mode for mode, dose in modes.items() if dose]
    if sum(modes.values()) > 1 or any(dose not in (0, 1) for dose in modes.values()):
        raise ProblemError(f'all cells run one mode: give just one, as "@{shorten(chosen[0])}": 1')
    return dosing_of(doses, chosen[0] if chosen else None)


def read_dose(value: object, name: str) -> Dose:
    """Read a share of the cells, a level or a concentration. Only a problem can tell which."""
    place = f'"{shorten(name)}"'
    if value is ON or isinstance(value, bool | np.bool_):
        return ON if value else 0
    try:
        dose = read_weight(value, place)
    except ProblemError:
        raise ProblemError(f"{place}: the dose must be a number, not {shown(value)}") from None
    if 0 < dose < 1:
        return read_probability(value, place)
    if not 0 <= dose <= MOST_CONCENTRATION:
        raise _no_such_dose(place, value)
    return whole_if_so(dose)


def _no_such_dose(place: str, value: object) -> ProblemError:
    return ProblemError(
        f"{place}: a dose is the share of the cells in which the drug acts, from 0 to 1, not "
        f"{shown(value)}. An input with levels takes a whole number, and one with an ec50 in "
        "pharmacology a concentration up to 1e15."
    )


def checked_dose(problem: ControlProblem, name: str, dose: Dose) -> Dose:
    """Return `dose`, or refuse one that the input with this id cannot take."""
    top, place = problem.network.max_levels[name], f'"{problem.network.labels[name]}"'
    own = problem.pharmacology.get(name)
    if own and own.ec50 and isinstance(dose, _On):
        raise no_concentration(problem, name)
    if own and (own.ec50 or not own.max_effect or dose <= 1):
        return whole_if_so(dose)
    if top > 1 and not (dose <= top and dose == int(dose)):
        raise ProblemError(f"{place} takes a whole level from 0 to {top}, not {plain_number(dose)}")
    if dose > top:
        raise _no_such_dose(place, plain_number(dose))
    if 0 < dose < 1 and problem.grows:
        raise ProblemError(
            f"{place}: a dose of {plain_number(dose)} is a share of the cells, and with growth the "
            "others would pass on their resistance. Give 0 or 1, give the drug for less time, or "
            "give it an ec50 in pharmacology."
        )
    return whole_if_so(dose)


def no_concentration(problem: ControlProblem, name: str) -> ProblemError:
    """Return the error for an input with an ec50 that is only said to be on."""
    label, ec50 = problem.network.labels[name], problem.pharmacology[name].ec50
    return ProblemError(
        f'"{label}" has an ec50, so it needs a concentration, as in '
        f'{{"{label}": {float(ec50 or 1):g}}}'
    )


def fitted_dosing(problem: ControlProblem, dosing: Dosing) -> Dosing:
    """Check a dosing against the problem's network, and return it with ids in place of names."""
    network, doses = problem.network, dict[str, Dose]()
    for written, dose in dosing.doses:
        if (name := input_named(network, written)) in doses:
            raise ProblemError(f'"{written}" is given twice')
        doses[name] = checked_dose(problem, name, dose)
    if clash := network.clash_among(doses):
        raise ProblemError(clash)
    if dosing.mode is not None and dosing.mode not in network.modes:
        raise ProblemError(unknown("mode", dosing.mode, network.modes))
    if dosing.mode is not None and problem.dynamics.switching:
        raise ProblemError(f'"@{dosing.mode}": with switching, chance draws the mode')
    return dosing_of(doses, None if dosing.mode == network.modes[0] else dosing.mode)


def concentration_unit(problem: ControlProblem, name: str) -> str | None:
    """Return the unit of the input with this id, or None unless its doses are concentrations."""
    drug = problem.pharmacology.get(name)
    if drug and (drug.ec50 or (drug.unit and _is_inert(problem, name))):
        return drug.unit or ""
    return None


def _is_inert(problem: ControlProblem, name: str) -> bool:
    """Tell whether a drug does nothing, as in a resistant clone, and so takes any kind of dose."""
    return name in problem.pharmacology and not problem.pharmacology[name].max_effect


def shared_unit(problems: Iterable[ControlProblem], name: str) -> str | None:
    """Return `concentration_unit` for a cohort. It is empty if the members name several units."""
    units = set()
    for problem in problems:
        unit = concentration_unit(problem, name)
        if unit is not None:
            units.add(unit)
        elif not _is_inert(problem, name):
            return None
    named = sorted(units - {""})
    if named and all(units_agree(named[0], unit) for unit in named):
        return named[0]
    return "" if units else None


def with_units(problems: Sequence[ControlProblem], timetable: Timetable) -> Timetable:
    """Return a timetable that fits the problems, with the units of its concentrations."""
    units = {name: shared_unit(problems, name) for name in timetable.drugs}
    return replace(timetable, units={n: unit for n, unit in units.items() if unit is not None})


def units_agree(first: str, second: str) -> bool:
    """Tell whether two units are spellings of one, as uM and µM are. An empty one fits any."""
    plain = str.maketrans("\u03bc[]", "u()", " ")
    spellings = {unit.casefold().translate(plain) for unit in (first, second)}
    return len(spellings - {""}) < 2


def _with_whole_names(network: Network, timetable: Timetable) -> Timetable:
    """Give back to its name what was read as a unit, if an input is called such as "Ca [ER]"."""
    whole = {name: f"{name} [{unit}]" for name, unit in timetable.units.items()}
    whole = {name: own for name, own in whole.items() if own in network.names}
    return timetable.renamed(whole) if whole else timetable


def _check_units(problem: ControlProblem, timetable: Timetable) -> None:
    """Refuse doses that the problem would take for something other than was meant."""
    for name in timetable.drugs:
        if name not in problem.network.names:
            continue  # its phase is named when that is fitted
        drug = problem.network.names.find(name)
        own = concentration_unit(problem, drug)
        unit, place = timetable.units.get(name), f'the schedule gives "{shorten(name)}"'
        if own is not None and name in timetable.percentages:
            raise ProblemError(
                f"{place} as a percentage, but it has an ec50. Give a concentration."
            )
        if unit is not None and own is None and not _is_inert(problem, drug):
            how = f"in {shorten(unit)}" if unit else "as a concentration"
            raise ProblemError(
                f"{place} {how}, but the problem has no ec50 for it. Add one to pharmacology, or "
                "give doses from 0 to 1 without a unit."
            )
        if unit and own and not units_agree(unit, own):
            raise ProblemError(
                f"{place} in {shorten(unit)}, but the problem has it in {shorten(own)}. Nothing "
                f"is converted, so give the doses in {shorten(own)}."
            )


def fitted_timetable(problem: ControlProblem, timetable: Timetable) -> Timetable:
    """Check a timetable against a problem, and return it with ids in place of names."""
    timetable = _with_whole_names(problem.network, timetable)
    _check_units(problem, timetable)
    phases = []
    for start, end, dosing in timetable.timed():
        with errors_at(f"the schedule, from time {float(start):g}"):
            check_steps(end - start, "a duration", problem.dynamics)
            phases.append((end - start, fitted_dosing(problem, dosing)))
    return timetable_of(phases, timetable.repeats)


def require_schedules(problem: ControlProblem, what: str) -> None:
    """Refuse a problem for which a treatment by the clock has no meaning."""
    if problem.objective.worst_case:
        raise ProblemError(f"{what} cannot be used with worst_case: leave that out")
    if problem.objective.stops_at_target:
        raise target_refusal(problem, what)


def target_refusal(problem: ControlProblem, what: str) -> ProblemError:
    """Return the error that advises a terminal cost in place of the problem's target."""
    missed = shorten(f"!({problem.objective.target})")
    return ProblemError(
        f"{what} cannot be used with target, as a dish is read at a set time. Give a horizon, and "
        f"charge for the cells that miss it: {setting('terminal_cost', {missed: 1})}."
    )


def is_by_doses(problem: ControlProblem, treatment: object) -> bool:
    """Tell whether a treatment is a dict with a number that is no level, and so must be a dose."""
    names = problem.network.names
    for name, value in treatment.items() if isinstance(treatment, Mapping) else ():
        is_graded = name in names and names.find(name) in problem.pharmacology
        if math.isfinite(as_float(value)) and (is_graded or as_float(value) % 1):
            return True
    return False
