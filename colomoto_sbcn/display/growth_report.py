"""Write the part of a report that counts the living cells."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from ..errors import LimitError, joined, shorten
from ..evaluation.outcome import Outcome, pooled
from ..model.culture import LIKE_DEATH, LIKE_DIVISION
from ..model.problem import ControlProblem
from . import wording

_MOST_SPARED_NAMED = 6
_CLEAR_RISE = 1e-6


def shows_count(problem: ControlProblem) -> bool:
    """Tell whether the count is worth showing. Under a ``.upp`` it may be 1 throughout."""
    updates = problem.updates
    if updates and not (updates.death or updates.division):
        return problem.cost_is_count
    return problem.grows


def count_rows(columns: Mapping[str, Outcome | None]) -> list[tuple[str, ...]]:
    """Return the rows of a table with the count and the viability under some treatments."""
    [first, *_] = filter(None, columns.values())

    def row(label: str, text_of: Callable[[Outcome], str]) -> tuple[str, ...]:
        texts = []
        for outcome in columns.values():
            try:
                with (outcome or first).within(first.budget().share(1 / 2)):
                    texts.append(text_of(outcome) if outcome else "")
            except LimitError:
                texts.append("not worked out")
        return label, *texts

    return [
        row("Living cells", lambda own: count_text(own.readouts.cells, own.readouts.cells_error)),
        row("Viability", lambda own: viability_text(*own.viability)),
    ]


def count_text(cells: float, error: float) -> str:
    """Format a count, with its standard error unless that is 0."""
    return wording.estimated(cells, error) if error else f"{cells:.4g}"


def viability_text(viability: float, error: float) -> str:
    """Format a viability as a percentage."""
    return f"{'about ' * bool(error)}{wording.percent(viability)}"


def trend_facts(outcome: Outcome) -> list[tuple[str, str]]:
    """Say whether the cells are growing again when the dish is read."""
    if not (outcome.problem.counts_cells and shows_count(outcome.problem)):
        return []
    with suppress(LimitError):
        course = pooled(outcome.members, outcome.growth_curves)
        cells, lowest = course.cells, int(course.cells.argmin())
        text = "the count is still falling"
        if not cells[-1]:
            text = "no cell is left"
        elif cells[-1] > cells[-2] * (1 + _CLEAR_RISE) and cells[lowest] < cells[0]:
            when = wording.moment_text(outcome.problem, float(f"{course.times[lowest]:.3g}"))
            text = f"the cells are growing again, from a low of {cells[lowest]:.3g} near {when}"
        elif cells[-1] > cells[-2] * (1 + _CLEAR_RISE):
            text = "the cells are growing, and have never been fewer than at the start"
        elif cells[-1] >= cells[-2] * (1 - _CLEAR_RISE):
            text = "the count is steady"
        return [("When the dish is read", text)]
    return []


def spared_facts(spared: Outcome | None, least: float) -> list[tuple[str, str]]:
    """Give the viability of the cells to spare, with the lowest members first."""
    if spared is None:
        return []
    text = "not worked out"
    with suppress(LimitError):
        names = [f" in {shorten(name, 40)}" for name in spared.members.names] or [""]
        each = sorted(zip(spared.viability_of_each, names, strict=True))
        text = joined((viability_text(*own) + name for own, name in each), _MOST_SPARED_NAMED)
    return [
        ("Viability of the spared cells", f"{text} (at least {wording.percent(least)} is asked)")
    ]


def growth_notes(problem: ControlProblem) -> list[str]:
    """Say what a count is, or point to growth if the cost seems to stand for it."""
    if problem.grows and not shows_count(problem):
        return []
    if problem.counts_cells:
        return ["Counts are expected values, for each cell that lives at time 0."]
    if problem.grows:
        return ["The growth rate is the limit of log(cells) over time, plus any mean price."]
    labels = (problem.network.labels[node] for node in problem.cost_nodes())
    nodes = [label for label in labels if LIKE_DEATH.search(label) or LIKE_DIVISION.search(label)]
    if not nodes:
        return []
    return [
        f"These cells neither divide nor die, though the cost reads {joined(nodes, 3)}. To count "
        "the living, give the problem division and death."
    ]
