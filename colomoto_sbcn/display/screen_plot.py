"""The best single targets of a screen, and the synergy of its pairs."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import ProblemError, shorten
from .figures import BLUE, GREY, new_figure

Costs = Mapping[tuple[str, ...], Fraction | None]


def plot_screen(costs: Costs, labels: Mapping[str, str], top: int) -> Figure:
    singles = {targets[0]: c for targets, c in costs.items() if len(targets) == 1 and c is not None}
    if not singles:
        raise ProblemError("the table has no solved single targets to plot")
    synergy: dict[tuple[str, ...], float] = {
        targets: float(min(singles[name] for name in targets) - cost)
        for targets, cost in costs.items()
        if len(targets) == 2 and cost is not None and singles.keys() >= set(targets)
    }
    best = sorted(singles, key=singles.__getitem__)[:top]
    with new_figure(11 if synergy else 5.5, 2.2 + 0.22 * len(best)) as figure:
        panels = figure.subplots(1, 2 if synergy else 1, squeeze=False)[0]
        bars = panels[0].barh(range(len(best)), [float(singles[name]) for name in best], color=BLUE)
        panels[0].bar_label(bars, [str(singles[name]) for name in best], padding=3)
        panels[0].set_yticks(range(len(best)), [shorten(labels[name], 28) for name in best])
        if (untreated := costs.get(())) is not None:
            panels[0].axvline(float(untreated), color=GREY, linestyle="--", zorder=0)
        panels[0].invert_yaxis()
        panels[0].margins(x=0.12)
        panels[0].set(title="Best single targets", xlabel="average cost (dashed: no candidate)")
        if synergy:
            _draw_synergy(figure, panels[1], synergy, labels, top)
    return figure


def _draw_synergy(
    figure: Figure,
    axes: Axes,
    synergy: Mapping[tuple[str, ...], float],
    labels: Mapping[str, str],
    top: int,
) -> None:
    pairs = sorted(synergy, key=synergy.__getitem__, reverse=True)
    names = list(dict.fromkeys(name for pair in pairs for name in pair))[:top]
    values = [[synergy.get((a, b), synergy.get((b, a), np.nan)) for b in names] for a in names]
    image = axes.imshow(values, cmap="YlOrRd", vmin=0, vmax=synergy[pairs[0]] or 1)
    shown = [shorten(labels[name], 22) for name in names]
    axes.set_xticks(range(len(names)), shown, rotation=90)
    axes.set_yticks(range(len(names)), shown)
    axes.set_title("Synergy of pairs")
    figure.colorbar(image, ax=axes, label="gain over the better member alone", shrink=0.8)
