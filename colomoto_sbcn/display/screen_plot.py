"""The best single targets of a screen, and the synergy of its pairs."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import ProblemError, listing, shorten
from .figures import BLUE, GREY, new_figure


class PlottedRow(NamedTuple):
    """What the plot needs of a row."""

    cost: Fraction | float | None
    is_proved: bool
    """Optimal, or infeasible."""
    infeasible_states: int | None
    standard_error: float = 0.0


class _Synergy(NamedTuple):
    gain: float
    """NaN where there is none to give."""
    mark: str


_UNPROVED, _MORE_STARTS = "?", "+"
_MEANINGS = {_UNPROVED: "not proved", _MORE_STARTS: "serves more starts than either member"}


def plot_screen(
    outcomes: Mapping[tuple[str, ...], PlottedRow], labels: Mapping[str, str], top: int
) -> Figure:
    singles = {targets[0]: row for targets, row in outcomes.items() if len(targets) == 1}
    solved = [name for name, row in singles.items() if row.cost is not None]
    if not solved:
        raise ProblemError("the table has no solved single targets to plot")
    synergy: dict[tuple[str, ...], _Synergy] = {
        targets: _synergy(row, [singles[name] for name in targets])
        for targets, row in outcomes.items()
        if len(targets) == 2 and singles.keys() >= set(targets)
    }
    solved.sort(key=lambda name: (singles[name].infeasible_states, singles[name].cost))
    best = [(labels[name], singles[name]) for name in solved[:top]]
    with new_figure(11 if synergy else 5.5, 2.4 + 0.22 * len(best)) as figure:
        panels = figure.subplots(1, 2 if synergy else 1, squeeze=False)[0]
        unknown = [
            labels[n] for n, row in singles.items() if row.cost is None and not row.is_proved
        ]
        _draw_singles(panels[0], best, outcomes.get(()), unknown)
        if synergy:
            _draw_synergy(figure, panels[1], synergy, labels, top)
    return figure


def _synergy(pair: PlottedRow, members: list[PlottedRow]) -> _Synergy:
    mark = "" if all(row.is_proved for row in (pair, *members)) else _UNPROVED
    if pair.cost is None:
        return _Synergy(np.nan, mark)
    peers = [row.cost for row in members if row.infeasible_states == pair.infeasible_states]
    if costs := [cost for cost in peers if cost is not None]:
        return _Synergy(float(min(costs) - pair.cost), mark)
    return _Synergy(np.nan, mark or _MORE_STARTS)


def _draw_singles(
    axes: Axes, best: list[tuple[str, PlottedRow]], untreated: PlottedRow | None, unknown: list[str]
) -> None:
    rows = [row for _, row in best]
    bars = axes.barh(range(len(rows)), [float(row.cost or 0) for row in rows], color=BLUE)
    for bar, row in zip(bars, rows, strict=True):
        if not row.is_proved:
            bar.set(facecolor="white", edgecolor=BLUE, hatch="///")
    axes.bar_label(bars, [_cost_label(row) for row in rows], padding=3)
    axes.set_yticks(range(len(rows)), [shorten(label, 28) for label, _ in best])
    note = "average cost"
    if untreated and untreated.cost is not None:
        axes.axvline(float(untreated.cost), color=GREY, linestyle="--", zorder=0)
        note += f"\ndashed, no candidate: {_cost_label(untreated)}"
    if unknown:
        note += f"\nno answer, and not proved infeasible: {shorten(listing(unknown, 3), 50)}"
    axes.invert_yaxis()
    has_remarks = any(row.infeasible_states or not row.is_proved for row in rows)
    axes.margins(x=0.6 if has_remarks else 0.12)
    axes.set(title="Best single targets", xlabel=note)


def _cost_label(row: PlottedRow) -> str:
    cost = f"{row.cost:.4g}" if isinstance(row.cost, float) else str(row.cost)
    if row.standard_error:
        cost = f"{cost} ± {row.standard_error:.1g}, simulated"
    elif not row.is_proved:
        cost = f"≤ {cost}, not proved"
    return (
        f"{cost}, {row.infeasible_states:,} start(s) infeasible" if row.infeasible_states else cost
    )


def _draw_synergy(
    figure: Figure,
    axes: Axes,
    synergy: Mapping[tuple[str, ...], _Synergy],
    labels: Mapping[str, str],
    top: int,
) -> None:
    def interest(pair: tuple[str, ...]) -> tuple[bool, float, bool]:
        gain, mark = synergy[pair]
        return mark == _MORE_STARTS, gain if gain > 0 else 0, bool(mark)

    pairs = sorted(synergy, key=interest, reverse=True)
    names = list(dict.fromkeys(name for pair in pairs for name in pair))[:top]
    blank = _Synergy(np.nan, "")
    cells = [[synergy.get((a, b), synergy.get((b, a), blank)) for b in names] for a in names]
    highest = max(interest(pair)[1] for pair in pairs) or 1
    gains = [[cell.gain for cell in row] for row in cells]
    image = axes.imshow(gains, cmap="YlOrRd", vmin=0, vmax=highest)
    for y, x in product(range(len(names)), repeat=2):
        if mark := cells[y][x].mark:
            colour = "white" if gains[y][x] > highest / 2 else "black"
            axes.text(x, y, mark, ha="center", va="center", color=colour)
    shown = [shorten(labels[name], 22) for name in names]
    axes.set_xticks(range(len(names)), shown, rotation=90)
    axes.set_yticks(range(len(names)), shown)
    marks = sorted({cell.mark for row in cells for cell in row} - {""})
    axes.set(title="Synergy of pairs", xlabel="\n".join(f"{m} {_MEANINGS[m]}" for m in marks))
    figure.colorbar(image, ax=axes, label="gain over the better member alone", shrink=0.8)
