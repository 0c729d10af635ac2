"""Legends fit their figure, keep every dose, and tell the members of a cohort apart."""

import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

import colomoto_sbcn as sbcn
from colomoto_sbcn.display.figures import legend_below, new_figure


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def tumour(division=0.06, death=0.05):
    rules = {"Signal": "1", "Apoptosis": "Cisplatin"}
    return sbcn.Problem(
        sbcn.load(rules, inputs=["Cisplatin"], drugs={"Trametinib": {"Signal": 0}}),
        initial=["Signal"],
        updating="asynchronous",
        division={"Signal": division},
        death={"Apoptosis": death},
        horizon=48,
        interval=24,
        pharmacology={
            "Trametinib": {"ec50": 10, "unit": "nM"},
            "Cisplatin": {"ec50": 3, "unit": "uM"},
        },
    )


def texts_of(legend):
    return [text.get_text() for text in legend.get_texts()]


def assert_fits(figure):
    figure.draw_without_rendering()
    for legend in figure.legends:
        box = legend.get_window_extent()
        assert 0 < box.x0 < box.x1 < figure.bbox.width


def test_the_plan_of_a_cohort_with_cells_to_spare():
    dish = sbcn.Cohort({"sensitive": tumour(), "resistant": tumour(death=0.01)})
    doses = {"Trametinib": [10], "Cisplatin": [1, 10]}
    figure = sbcn.plan(dish, doses=doses, spare=tumour(0.006, 0.01), min_viability=0.75).plot()
    assert_fits(figure)
    assert "Constant: Cisplatin (1 uM) + Trametinib (10 nM)" in texts_of(figure.legends[0])
    spared = figure.axes[-1]
    assert spared.get_ylabel().startswith("Spared")
    assert "1" in [label.get_text() for label in spared.get_yticklabels()]
    assert spared.get_position().x1 < 0.98


@pytest.mark.parametrize("name", ["Drug", "W" * 100])
def test_long_labels_are_broken_between_doses(name):
    label = " + ".join(f"{name}{number} ({number}.25 nM)" for number in range(4))
    with new_figure(6.4, 3) as figure:
        legend_below(figure, [Line2D([], [])] * 3, [label] * 3, most_columns=3)
    assert_fits(figure)
    assert all(f"{n} ({n}.25 nM)" in texts_of(figure.legends[0])[0] for n in range(4))


def measured(members):
    rows = [
        {"member": name, "Cisplatin": dose, "time": time, "cells": 2 + number, "Signal": 0.9}
        for number, name in enumerate(members)
        for dose in (0, 3)
        for time in (24, 48)
    ]
    return sbcn.compare(sbcn.Cohort(dict.fromkeys(filter(None, members), tumour())), rows)


def test_each_member_has_one_colour_in_all_panels():
    figure = measured(["RT112", "T24", None]).plot()
    assert_fits(figure)
    legend = figure.legends[-1]
    assert texts_of(legend) == ["RT112", "T24", "all members"]
    colours = [to_hex(patch.get_facecolor()) for patch in legend.get_patches()]
    assert len(set(colours)) == 3
    points = [
        (to_hex(line.get_color()), count)
        for axes in figure.axes
        for line in axes.lines
        if axes.get_title().lower().startswith("cells") and line.get_linestyle() == "None"
        for count in line.get_ydata()
    ]
    assert len(points) > 12
    assert set(points) == set(zip(colours, (2, 3, 4), strict=True))


def test_too_many_members_share_a_colour():
    points, *_ = measured(list("abcdefghi")).plot().axes
    assert len([line for line in points.lines if line.get_linestyle() == "None"]) == 1


def test_a_short_log_axis_has_plain_labels():
    rows = {"time": [2, 72], "cells": [2, 50]}
    figure = sbcn.compare(tumour(), rows).plot()
    figure.draw_without_rendering()
    points = figure.axes[0]
    assert points.get_xscale() == "log"
    for axis in (points.xaxis, points.yaxis):
        labels = {label.get_text() for label in axis.get_ticklabels(which="both")}
        assert {"3", "10", "30"} <= labels
        assert not any("$" in label for label in labels)
