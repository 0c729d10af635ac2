"""What pairs gain over their better member: at their best use, and when both are held on."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from ..solver.chance.solution import rounded
from .figures import elided
from .screen_rows import Outcomes, PlottedRow

_UNPROVED, _MORE_STARTS = "?", "+"
_MEANINGS = {_UNPROVED: "not proved", _MORE_STARTS: "serves more starts than either member"}


class Synergy(NamedTuple):
    """NaN where there is none to give."""

    at_best: float = math.nan
    held: float = math.nan
    mark: str = ""

    @property
    def interest(self) -> tuple[bool, float, float, bool]:
        best, held = (0 if math.isnan(gain) else abs(gain) for gain in self[:2])
        return self.mark == _MORE_STARTS, best, held, bool(self.mark)


def synergies(outcomes: Outcomes) -> dict[tuple[str, ...], Synergy]:
    return {
        targets: _synergy(row, [outcomes[name,] for name in targets])
        for targets, row in outcomes.items()
        if len(targets) == 2 and all((name,) in outcomes for name in targets)
    }


def _synergy(pair: PlottedRow, members: list[PlottedRow]) -> Synergy:
    mark = "" if all(row.is_proved for row in (pair, *members)) else _UNPROVED
    if pair.cost is None:
        return Synergy(mark=mark)
    peers = [row for row in members if row.infeasible_states == pair.infeasible_states]
    costs = [row.cost for row in peers if row.cost is not None]
    held = [row.held_cost for row in peers if row.held_cost is not None]
    if not costs:
        return Synergy(mark=mark or _MORE_STARTS)
    when_held = min(held) - pair.held_cost if held and pair.held_cost is not None else math.nan
    return Synergy(float(rounded(min(costs) - pair.cost)), float(rounded(when_held)), mark)


def draw_synergy(
    figure: Figure,
    axes: Axes,
    synergy: Mapping[tuple[str, ...], Synergy],
    labels: Mapping[str, str],
    top: int,
) -> None:
    pairs = sorted(synergy, key=lambda pair: synergy[pair].interest, reverse=True)
    best_pair = next(iter(synergy))  # its members lead the ranking, with or without synergy
    every_name = list(dict.fromkeys(name for pair in [best_pair, *pairs] for name in pair))
    names = every_name[: max(top, 2)]
    cells = [[synergy.get((a, b)) or synergy.get((b, a), Synergy()) for b in names] for a in names]
    gains = [
        [cell.at_best if x < y else cell.held for x, cell in enumerate(row)]
        for y, row in enumerate(cells)
    ]
    known = [0.0, *(gain for row in gains for gain in row if not math.isnan(gain))]
    low, high = min(known), max(known)
    scale = TwoSlopeNorm(0, low or -high or -1, high or -low or 1)
    colours = colormaps["RdBu"].with_extremes(bad="#C8C8C8")
    image = axes.imshow(gains, cmap=colours, norm=scale)
    for y, x in product(range(len(names)), repeat=2):
        if mark := cells[y][x].mark:
            colour = "white" if abs(scale(gains[y][x]) - 0.5) > 0.25 else "black"
            axes.text(x, y, mark, ha="center", va="center", color=colour)
    shown = [elided(labels[name], 26) for name in names]
    axes.set_xticks(range(len(names)), shown, rotation=90, fontsize=8)
    axes.set_yticks(range(len(names)), shown, fontsize=8)
    marks = sorted({cell.mark for row in cells for cell in row} - {""})
    legend = ["below the diagonal: at their best use", "above: both held on, prices aside"]
    legend.append("grey: no figure to compare")
    some = f" ({len(names)} of {len(every_name):,} targets)" * (len(names) < len(every_name))
    axes.set_title(f"Synergy of pairs{some}")
    axes.set_xlabel("\n".join([*legend, *(f"{m} {_MEANINGS[m]}" for m in marks)]), fontsize=8)
    figure.colorbar(image, ax=axes, label="gain over the better member alone", shrink=0.7)
