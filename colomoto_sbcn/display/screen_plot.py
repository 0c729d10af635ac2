"""Plot a screen: what single targets gain, and the synergy of pairs.

Single targets that tie are also compared by transient cost. A pair's synergy is what it gains over
its better member, both at their best use and when they are constantly on.
"""

import math
import textwrap
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from ..analysis.screen_rows import Excess, Row, gain_over
from ..errors import ProblemError, count_of, joined, shorten
from ..explicit.solution import Cost, difference, rounded
from .figures import BLUE, GREY, ORANGE, elided, new_figure

Outcomes = Mapping[tuple[str, ...], Row]

_MOST_BARS = 40
_FEWEST_BARS = 3
_MOST_LABELLED = 8
_INCHES_A_CELL = 0.36
_UNPROVED, _MORE_STARTS = "?", "+"
_MEANINGS = {_UNPROVED: "not proved", _MORE_STARTS: "serves more starts than either member"}


class _Bar(NamedTuple):
    """Holds what is drawn for a single target."""

    label: str
    row: Row
    cost: Cost
    gain: Cost | None
    """The gain, or None where the untreated cost is of other starts or is not known."""

    @property
    def standing(self) -> tuple[int | None, Cost]:
        """Return the key by which targets rank and tie: the infeasible starts, then the cost."""
        return self.row.infeasible_states, rounded(self.cost, self.row.unit)

    @property
    def transient(self) -> float:
        """Return the transient cost, or infinity if there is none."""
        return math.inf if self.row.transient_cost is None else float(self.row.transient_cost)


def plot_screen(
    outcomes: Outcomes,
    labels: Mapping[str, str],
    top: int,
    excesses: Mapping[tuple[str, ...], Excess] | None = None,
) -> Figure:
    """Draw the gains of about `top` single targets, with panels for any ties and pairs.

    The pairs of a panel of drugs are drawn by their `excesses`.
    """
    untreated = outcomes[()]
    singles = {labels[targets[0]]: row for targets, row in outcomes.items() if len(targets) == 1}
    bars = [
        _Bar(label, row, row.cost, gain_over(untreated, row))
        for label, row in singles.items()
        if row.cost is not None
    ]
    if not singles:
        raise ProblemError("the table has no single targets to plot")
    bars.sort(key=lambda bar: (bar.standing, bar.transient))
    shown, pairs = _worth_showing(bars, top), synergies(outcomes)
    standings = [bar.standing for bar in shown if bar.gain != 0 and bar.transient < math.inf]
    has_ties = len(set(standings)) < len(standings)
    drugs = _drugs_to_map(excesses or {}, labels, top)
    side = max(4.6, 1.4 + _INCHES_A_CELL * len(drugs)) if pairs or drugs else 0
    widths = [width for width in (3.6, 2.2 if has_ties else 0, side) if width]
    height = max(1.9 + 0.21 * len(shown), side + 0.2)
    with new_figure(sum(widths) + 1.3, height) as figure:
        panels = figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
        _draw_gains(panels[0], shown, untreated)
        if has_ties:
            _draw_transients(panels[1], shown)
        if excesses and drugs:
            _draw_excess(figure, panels[-1], excesses, {name: labels[name] for name in drugs})
        elif pairs:
            draw_synergy(figure, panels[-1], pairs, labels, top)
        notes = _notes(bars, shown, singles)
        figure.supxlabel(textwrap.fill(notes, int(17 * figure.get_figwidth())), fontsize=8)
    return figure


def _worth_showing(bars: list[_Bar], top: int) -> list[_Bar]:
    """Pick the `top` best bars, and those that tie with the last of them.

    Targets without a gain may fill the room that is left, the unproved ones first.
    """
    hits = [bar for bar in bars if bar.gain != 0]
    last = hits[:top][-1].standing if hits else None
    shown = hits[:top] + [bar for bar in hits[top:_MOST_BARS] if bar.standing == last]
    rest = sorted((bar for bar in bars if bar.gain == 0), key=lambda bar: bar.row.is_proved)
    room = (
        top
        if len(bars) <= top
        else max(_FEWEST_BARS, len(shown) + sum(not b.row.is_proved for b in rest))
    )
    return shown + rest[: max(0, min(room, top) - len(shown))]


def _draw_gains(axes: Axes, bars: list[_Bar], untreated: Row) -> None:
    drawn = axes.barh(range(len(bars)), [float(bar.gain or 0) for bar in bars], color=BLUE)
    for place, (patch, bar) in enumerate(zip(drawn, bars, strict=True)):
        if not bar.row.is_proved:
            patch.set(facecolor="white", edgecolor=BLUE, hatch="///")
        if not bar.row.is_proved and bar.gain is not None and _is_bounded(bar.row):
            assert bar.row.lower_bound is not None
            most = float(bar.gain + bar.cost - bar.row.lower_bound)
            axes.plot(
                [float(bar.gain), most],
                [place + 0.3] * 2,
                color=BLUE,
                marker="|",
                markevery=[1],
                linewidth=0.8,
            )
    axes.bar_label(drawn, [_gain_label(bar) for bar in bars], padding=3, fontsize=8)
    _set_rows(axes, [elided(bar.label, 34) for bar in bars])
    has_remarks = any(bar.gain is None or not bar.row.is_proved for bar in bars)
    axes.margins(x=0.7 if has_remarks else 0.15)
    if not any(bar.gain for bar in bars):
        axes.set_xlim(0, max(1, axes.get_xlim()[1]))
    base = "none is known" if untreated.cost is None else f"{float(untreated.cost):.4g}"
    base += " and not proved" * (not untreated.is_proved)
    axes.set(title="Single targets", xlabel=f"gain in cost (with no candidate: {base})")


def _is_bounded(row: Row) -> bool:
    return row.lower_bound is not None and row.lower_bound > -math.inf


def _gain_label(bar: _Bar) -> str:
    row = bar.row
    text = f"cost {float(bar.cost):.4g}" if bar.gain is None else f"{float(bar.gain):.3g}"
    if row.standard_error:
        text += f" ± {row.standard_error:.1g}, simulated"
    elif not row.is_proved:
        text += ", not proved"
    if row.infeasible_states:
        text += f", {count_of(row.infeasible_states, 'start')} infeasible"
    return text


def _draw_transients(axes: Axes, bars: list[_Bar]) -> None:
    """Draw the transient costs in one band for each tie, as they compare only at equal cost."""
    costs = [
        bar.transient if bar.gain != 0 and bar.transient < math.inf else math.nan for bar in bars
    ]
    drawn = axes.barh(range(len(bars)), costs, color=ORANGE)
    axes.bar_label(drawn, [f"{cost:.3g}" for cost in costs], padding=3, fontsize=8)
    for place in range(1, len(bars)):
        if bars[place].standing != bars[place - 1].standing:
            axes.axhline(place - 0.5, color=GREY, linewidth=0.6)
    _set_rows(axes, [""] * len(bars))
    axes.margins(x=0.25)
    axes.set(title="The way in", xlabel="transient cost (less is better)")


def _set_rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(max(len(labels), _FEWEST_BARS) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines[["right", "top"]].set_visible(False)


def _notes(bars: list[_Bar], shown: list[_Bar], singles: Mapping[str, Row]) -> str:
    """Return the caption, which counts the targets that are left out and explains the hatching."""
    labels = {bar.label for bar in shown}
    rest = [bar for bar in bars if bar.label not in labels]
    hits = [bar for bar in rest if bar.gain != 0]
    unanswered = {label: row.is_proved for label, row in singles.items() if row.cost is None}
    counts = {
        "tie with the last": sum(bar.standing == shown[-1].standing for bar in hits),
        "gain less": sum(bar.standing != shown[-1].standing for bar in hits),
        "gain nothing": sum(bar.gain == 0 and bar.row.is_proved for bar in rest),
        "show no gain, not proved": sum(bar.gain == 0 and not bar.row.is_proved for bar in rest),
        "are infeasible": sum(unanswered.values()),
    }
    parts = [f"{count:,} that {what}" for what, count in counts.items() if count]
    notes = [f"Not shown: {', '.join(parts)}."] * bool(parts)
    if unknown := [label for label, is_proved in unanswered.items() if not is_proved]:
        notes.append(f"No answer, and not proved infeasible: {shorten(joined(unknown, 3), 60)}.")
    if any(not bar.row.is_proved for bar in shown):
        has_line = any(_is_bounded(bar.row) and not bar.row.is_proved for bar in shown)
        line = "; the line reaches the most that can be gained" * has_line
        notes.append(f"Hatched: not proved{line}.")
    return " ".join(notes)


class Synergy(NamedTuple):
    """Holds what a pair gains over its better member, or NaN where there is no figure."""

    at_best: float = math.nan
    """The gain under optimal control."""
    constant: float = math.nan
    """The gain when the targets are constantly on, prices aside."""
    mark: str = ""
    errors: tuple[float, float] = (0.0, 0.0)
    """The standard errors of the two gains, where they are those of simulated schedules."""

    @property
    def interest(self) -> tuple[bool, float, float, bool]:
        """Return a key that is greater for the pairs that most deserve to be shown."""
        best, constant = (0 if math.isnan(gain) else abs(gain) for gain in self[:2])
        return self.mark == _MORE_STARTS, best, constant, bool(self.mark)


def synergies(outcomes: Outcomes) -> dict[tuple[str, ...], Synergy]:
    """Return the synergy of each pair whose members both have a row."""
    return {
        targets: _synergy(row, [outcomes[name,] for name in targets])
        for targets, row in outcomes.items()
        if len(targets) == 2 and all((name,) in outcomes for name in targets)
    }


def _synergy(pair: Row, members: list[Row]) -> Synergy:
    mark = "" if all(row.is_proved for row in (pair, *members)) else _UNPROVED
    if pair.cost is None:
        return Synergy(mark=mark)
    peers = [row for row in members if row.infeasible_states == pair.infeasible_states]
    costs = [row.cost for row in peers if row.cost is not None]
    held = [row.held_cost for row in peers if row.held_cost is not None]
    if not costs:
        return Synergy(mark=mark or _MORE_STARTS)
    when_held: Cost = math.nan
    if held and pair.held_cost is not None:
        when_held = difference(min(held), pair.held_cost, pair.unit)
    found = Synergy(float(difference(min(costs), pair.cost, pair.unit)), float(when_held), mark)
    unproved = [row for row in (pair, *members) if not row.is_proved]
    if not unproved or not all(row.schedule and row.is_simulated for row in unproved):
        return found
    # Either member may be the better one, so the larger of their errors counts.
    error = math.hypot(pair.standard_error, max(row.standard_error for row in peers))
    held_error = math.hypot(pair.held_error or 0, max(row.held_error or 0 for row in peers))
    return found._replace(mark="", errors=(error, held_error)) if error else found


def draw_synergy(
    figure: Figure,
    axes: Axes,
    synergy: Mapping[tuple[str, ...], Synergy],
    labels: Mapping[str, str],
    top: int,
) -> None:
    """Draw the synergies among up to `top` targets as a matrix.

    The gains under optimal control are below the diagonal, and those of constant use above it.
    """
    pairs = sorted(synergy, key=lambda pair: synergy[pair].interest, reverse=True)
    best_pair = next(iter(synergy))  # its members lead the ranking, with or without synergy
    every_name = list(dict.fromkeys(name for pair in [best_pair, *pairs] for name in pair))
    names = every_name[: max(top, 2)]
    cells = [[synergy.get((a, b)) or synergy.get((b, a), Synergy()) for b in names] for a in names]
    gains = [
        [cell.at_best if x < y else cell.constant for x, cell in enumerate(row)]
        for y, row in enumerate(cells)
    ]
    image, most = _draw_matrix(axes, gains, [labels[name] for name in names])
    for y, x in product(range(len(names)), repeat=2):
        is_labelled = len(names) <= _MOST_LABELLED and abs(gains[y][x]) > most / 200
        lines = [f"{gains[y][x]:.2g}{cells[y][x].mark}" if is_labelled else cells[y][x].mark]
        error = cells[y][x].errors[0 if x < y else 1]
        if error and not math.isnan(gains[y][x]):
            lines.append(f"±{error:.1g}")
        if text := "\n".join(filter(None, lines)):
            colour = "white" if abs(gains[y][x]) > most / 2 else "black"
            size = 4.5 if error and len(names) > _MOST_LABELLED else 7
            axes.text(x, y, text, ha="center", va="center", color=colour, fontsize=size)
    marks = sorted({cell.mark for row in cells for cell in row} - {""})
    legend = ["below the diagonal: at their best use", "above: both held on, prices aside"]
    legend.append("grey: no figure to compare")
    if any(any(cell.errors) for row in cells for cell in row):
        legend.append("±: the standard error of a simulated gain")
    some = f" ({len(names)} of {len(every_name):,} targets)" * (len(names) < len(every_name))
    axes.set_title(f"Synergy of pairs{some}")
    axes.set_xlabel("\n".join([*legend, *(f"{m} {_MEANINGS[m]}" for m in marks)]), fontsize=8)
    figure.colorbar(image, ax=axes, label="gain over the better member alone", shrink=0.7)


def _draw_matrix(
    axes: Axes, gains: list[list[float]], labels: list[str]
) -> tuple[AxesImage, float]:
    """Colour a square of gains, and return its image and the gain at the end of its scale."""
    # One scale for both signs, or a trace of antagonism would be as dark as the best synergy.
    most = max((abs(g) for row in gains for g in row if math.isfinite(g)), default=0) or 1
    colours = colormaps["RdBu_r"].with_extremes(bad="#C8C8C8")
    image = axes.imshow(np.clip(gains, -most, most), cmap=colours, norm=Normalize(-most, most))
    shown = [elided(label, 26) for label in labels]
    axes.set_xticks(range(len(shown)), shown, rotation=90, fontsize=8)
    axes.set_yticks(range(len(shown)), shown, fontsize=8)
    return image, most


def _drugs_to_map(
    excesses: Mapping[tuple[str, ...], Excess], labels: Mapping[str, str], top: int
) -> list[str]:
    """Pick up to `top` drugs from the pairs with the largest excess, in the panel's order."""
    pairs = sorted(excesses, key=lambda pair: -abs(np.nan_to_num(excesses[pair].excess)))
    picked = list(dict.fromkeys(name for pair in pairs for name in pair))[: max(top, 2)]
    return [name for name in labels if name in picked]


def _draw_excess(
    figure: Figure,
    axes: Axes,
    excesses: Mapping[tuple[str, ...], Excess],
    labels: Mapping[str, str],
) -> None:
    """Draw the excess of each pair of the drugs in `labels`, with its error if it is simulated."""
    names = list(labels)
    cells = [[excesses.get((a, b)) or excesses.get((b, a), Excess()) for b in names] for a in names]
    gains = [[cell.excess for cell in row] for row in cells]
    image, most = _draw_matrix(axes, gains, list(labels.values()))
    legend = "both held on; red: synergy, blue: antagonism, grey: no figure"
    has_errors = False
    for y, x in product(range(len(names)), repeat=2):
        excess, error, is_simulated = cells[y][x]
        is_visible = abs(excess) > most / 200
        text = f"{excess:.2g}" if is_visible else "0"
        if is_simulated and error > 0:
            text += f"\n±{error:.1g}"
            has_errors = True
        elif not is_visible:
            continue
        colour = "white" if abs(excess) > most / 2 else "black"
        size = 8 if len(names) <= _MOST_LABELLED else 5.5
        axes.text(x, y, text, ha="center", va="center", color=colour, fontsize=size)
    title = "Excess over the highest single agent"
    count = len({name for pair in excesses for name in pair})
    if len(names) < count:
        title += f" ({len(names)} of {count:,} drugs)"
    if has_errors:
        legend += "\n±: the standard error of a simulated excess"
    axes.set_title(title)
    axes.set_xlabel(legend, fontsize=8)
    figure.colorbar(image, ax=axes, label="hsa_excess", shrink=0.7)
