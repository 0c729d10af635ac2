"""Write the part of a report that says what a treatment does to the members of a cohort."""

from collections import Counter
from contextlib import suppress

from ..errors import LimitError, agreeing, count_of, shorten
from ..evaluation.outcome import GAINS, HARMED, STANDARD_ERRORS, UNCHANGED, UNCLEAR, Outcome
from . import wording
from .growth_report import count_text, shows_count, viability_text
from .sheet import Table

_MOST_MEMBERS = 12
_EFFECTS = {
    GAINS: "gain",
    HARMED: "harmed",
    UNCHANGED: "unchanged",
    UNCLEAR: f"within {STANDARD_ERRORS} standard errors of no change",
}


def member_name(result: Outcome, member: int) -> str:
    """Return a member's name, short and on one line."""
    name = shorten(result.members.names[member], 40)
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def effects_text(result: Outcome) -> str:
    """Count the members that gain, and those that are harmed."""
    counts = Counter(row.effect for row in result.rows)
    shown = (effect for effect in _EFFECTS if counts[effect] or effect in (GAINS, HARMED))
    words = _EFFECTS | {GAINS: agreeing(counts[GAINS], "gains", "gain")}
    return ", ".join(f"{counts[effect]:,} {words[effect]}" for effect in shown)


def cohort_parts(result: Outcome) -> tuple[list[tuple[str, str]], list[Table]]:
    """Return the facts and the tables about the members, of which a single problem has none."""
    count = len(result.members)
    if not result.members.is_cohort:
        return [], []
    try:
        rows = result.rows
    except LimitError as error:
        return [("Members", f"{count:,}, not evaluated one by one: {error.cause}")], []
    facts = [("Members", f"{count:,}: {effects_text(result)}")]
    with suppress(LimitError):
        worst = result.worst
        name = member_name(result, worst.member)
        if not result.members.goes_by_highest:  # else its cost heads the report
            name += f", at {wording.estimated(worst.cost, worst.standard_error)}"
        facts.append(("Worst member", name))
    if result.members.by_worst and not result.problem.is_growth_rate:
        mean = result.mean.value
        facts.append(("Mean cost", wording.estimated(mean.cost, mean.standard_error)))
    broken = sum(row.violation > 0 for row in rows)
    if broken:
        facts.append(("A constraint is broken", f"in {count_of(broken, 'member')}"))
    with suppress(LimitError):
        if result.problem.counts_cells and shows_count(result.problem):
            return facts, [_counts_table(result)]
    return facts, [_members_table(result)]


def _counts_table(result: Outcome) -> Table:
    table, lines = result.member_table(), []
    for member in sorted(range(len(table)), key=lambda m: -table[m]["share"])[:_MOST_MEMBERS]:
        row, viability = table[member], viability_text(*result.viability_of_each[member])
        cells = count_text(row["cells"], result.readouts_of_each[member].cells_error)
        shares = map(wording.percent, (row["weight"], row["share"]))
        lines.append((member_name(result, member), *shares, cells, viability))
    kind, kinds = ("Dish", "separate dishes") if result.problem.updates else ("Member", "members")
    title = f"The {kinds}:" if len(table) <= _MOST_MEMBERS else f"The largest {kinds} at the end:"
    return Table(title, lines, (kind, "Share at 0", "Share at the end", "Its cells", "Viability"))


def _members_table(result: Outcome) -> Table:
    rows, everyone = result.rows, range(len(result.members))
    harmed = sorted((m for m in everyone if rows[m].effect == HARMED), key=lambda m: rows[m].gain)
    costliest = sorted(everyone, key=lambda member: -rows[member].cost)
    lines = []
    for member in list(dict.fromkeys([*harmed[: _MOST_MEMBERS // 2], *costliest]))[:_MOST_MEMBERS]:
        row = rows[member]
        figures = (f"{float(figure):.4g}" for figure in (row.cost, row.untreated, row.gain))
        error = f"+/- {row.gain_error:.2g}" if row.gain_error else ""
        lines.append((member_name(result, member), *figures, error, row.effect))
    title = "The members:"
    if len(rows) > _MOST_MEMBERS and harmed:
        title = "The members that are harmed most, and those that still cost most:"
    elif len(rows) > _MOST_MEMBERS:
        title = "The members that still cost most:"
    return Table(title, lines, ("Member", "Cost", "Untreated", "Gain", "", ""))
