"""Write the part of a report that says what a treatment does to the members of a cohort."""

from collections import Counter
from contextlib import suppress

from ..analysis.cohort import GAINS, HARMED, STANDARD_ERRORS, UNCHANGED, UNCLEAR, CohortResult
from ..errors import LimitError, shorten
from . import wording
from .sheet import Table

_MOST_MEMBERS = 12
_EFFECTS = {
    GAINS: "gain",
    HARMED: "harmed",
    UNCHANGED: "unchanged",
    UNCLEAR: f"within {STANDARD_ERRORS} standard errors of no change",
}


def member_name(result: CohortResult, member: int) -> str:
    """Return a member's name, short and on one line."""
    name = shorten(result.members.names[member], 40)
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def effects_text(result: CohortResult) -> str:
    """Count the members that gain, and those that are harmed."""
    counts = Counter(row.effect for row in result.rows)
    shown = (effect for effect in _EFFECTS if counts[effect] or effect in (GAINS, HARMED))
    return ", ".join(f"{counts[effect]:,} {_EFFECTS[effect]}" for effect in shown)


def cohort_parts(result: CohortResult, is_worst: bool) -> tuple[list[tuple[str, str]], list[Table]]:
    """Return the facts and the tables about the members.

    If the report's own cost `is_worst`, the mean is given in place of a second figure for that.
    """
    count = len(result.members)
    try:
        rows = result.rows
    except LimitError as error:
        return [("Members", f"{count:,}, not evaluated one by one: {error.cause}")], []
    facts = [("Members", f"{count:,}: {effects_text(result)}")]
    with suppress(LimitError):
        member, cost, doubt = result.worst
        figure = f", at {wording.estimated(cost, doubt)}" * (not is_worst)
        facts.append(("Worst member", member_name(result, member) + figure))
    if is_worst:
        mean = result.mean
        facts.append(("Mean cost", wording.estimated(mean.cost, mean.standard_error)))
    if broken := sum(row.violation > 0 for row in rows):
        facts.append(("A constraint is broken", f"in {broken:,} member(s)"))
    harmed = sorted(
        (m for m in range(count) if rows[m].effect == HARMED), key=lambda m: rows[m].gain
    )
    costliest = sorted(range(count), key=lambda member: -rows[member].cost)
    order = list(dict.fromkeys([*harmed[: _MOST_MEMBERS // 2], *costliest]))[:_MOST_MEMBERS]
    lines = [
        (
            member_name(result, member),
            *(f"{float(figure):.4g}" for figure in (row.cost, row.untreated, row.gain)),
            f"+/- {row.gain_error:.2g}" if row.gain_error else "",
            row.effect,
        )
        for member in order
        for row in [rows[member]]
    ]
    which = "The members"
    if count > _MOST_MEMBERS:
        which += " that " + "are harmed most, and those that " * bool(harmed) + "still cost most"
    headings = "Member", "Cost", "Untreated", "Gain", "", ""
    return facts, [Table(f"{which}:", lines, headings)]
