"""Draws the README's picture: ``python docs/readme_picture.py``."""

from pathlib import Path

from matplotlib import pyplot

import colomoto_sbcn as sbcn


def main() -> None:
    rules = {"Kinase": "1", "Bypass": "!Kinase", "Growth": "Kinase | Bypass"}
    problem = sbcn.Problem(
        sbcn.load(rules, inhibit=["Kinase"]),
        initial=["Kinase", "Growth"],
        cost={"Growth": 10, "Kinase_off": 1},
        updating="asynchronous",
        rates={"Bypass": [0.05, 1]},
    )
    treatments = {
        "untreated": (None, "#808080"),
        "a constant dose": (["Kinase_off"], "#D55E00"),
        "the controller": (sbcn.solve(problem), "#0072B2"),
    }
    figure, axes = pyplot.subplots(figsize=(6.4, 2.1), layout="constrained")
    for label, (treatment, colour) in treatments.items():
        course = sbcn.evaluate(problem, treatment).plot(["Growth"], duration=60)
        axes.plot(*course.axes[0].lines[0].get_data(), color=colour, label=label)
    axes.set(xlabel="time", ylabel="share of cells\nthat grow", xlim=(0, 60), ylim=(0, 1.05))
    axes.spines[["right", "top"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
