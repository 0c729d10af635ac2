"""Tabulate a controller's run, or the mean of many simulated runs."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from ..analysis.result import Result
from ..analysis.trajectory import Step
from ..model.network import Network

# Names that the table and its CSV form use for columns of their own.
_OWN_COLUMNS = frozenset(
    {"step", "phase", "mode", "cost", "average_cost", "lower_bound", "gap", "optimal", "updating"}
    | {"transient_optimal"}
)
_OBJECTIVE_COLUMNS = frozenset({"total_cost", "objective"})
_COURSE_COLUMNS = frozenset({"time", "upper_bound", "standard_error", "simulated_runs"})


def run_table(result: Result) -> pd.DataFrame:
    """Return the run with one row a step, or for a stochastic problem the mean of many runs."""
    if result.problem.is_stochastic:
        return _course_table(result)
    network, run = result.problem.network, result.trajectory
    steps = [Step(run, time) for time in range(len(run))]

    course = pd.DataFrame(
        {
            "phase": ["transient"] * run.cycle_start + ["cycle"] * (len(run) - run.cycle_start),
            "cost": [step.cost for step in steps],
            "mode": [step.mode for step in steps],
        }
    )
    doses, levels = [[*step.inputs.values()] for step in steps], run.levels()
    if run.ends:
        end = pd.DataFrame(
            {"phase": ["end"], "cost": [run.terminal_cost(result.problem)], "mode": [None]}
        )
        course = pd.concat([course, end] if steps else [end], ignore_index=True)
        doses.append([0] * len(network.inputs))
        levels = np.vstack([levels, [*run.state_after(len(run) - 1).values()]])
    taken = _OWN_COLUMNS | (_OBJECTIVE_COLUMNS if result.problem.is_total_or_game else frozenset())
    inputs = pd.DataFrame(doses, columns=_headings(network, network.inputs, taken))
    nodes = pd.DataFrame(levels, columns=_headings(network, network.nodes, taken))
    table = pd.concat([course, inputs, nodes], axis=1).rename_axis("step")
    table.attrs["note"] = "synchronous updating"
    return table


def _course_table(result: Result) -> pd.DataFrame:
    """Return the means over simulated runs, with one row for each time."""
    problem, network = result.shown_problem, result.problem.network
    course = result.time_course()
    names = (*network.inputs, *network.nodes)
    table = pd.DataFrame(
        np.column_stack([course.costs, *(course.levels[name] for name in names)]),
        pd.Index(course.times, name="time"),
        ["cost", *_headings(network, names, _OWN_COLUMNS | _OBJECTIVE_COLUMNS | _COURSE_COLUMNS)],
    )
    table["simulated_runs"] = course.runs
    table.attrs["note"] = f"{problem.dynamics.updating} updating"
    return table


def _headings(network: Network, variables: Iterable[str], taken: Collection[str]) -> list[str]:
    """Return the variables' labels, with a suffix on those that another column has `taken`."""
    labels = (network.labels[name] for name in variables)
    return [f"{label} (level)" if label in taken else label for label in labels]
