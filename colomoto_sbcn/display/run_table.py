"""Tabulate a controller's run, or the means of the cells over time."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from ..analysis.result import Result
from ..evaluation.outcome import Outcome
from ..evaluation.times import read_times
from ..evaluation.trajectory import Step
from ..explicit.solution import Readings
from ..model.network import Network
from ..model.problem import ControlProblem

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
        means = result.course()
        return _table_of(result.problem, means).assign(simulated_runs=means.runs)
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


def course_table(result: Outcome, times: object) -> pd.DataFrame:
    """Return the mean cost, doses and levels at the times that a user asks for."""
    asked = None if times is None else read_times(result.problem, times)
    table = _table_of(result.problem, result.course(asked))
    return table.loc[asked] if asked else table


def _table_of(problem: ControlProblem, course: Readings) -> pd.DataFrame:
    network, taken = problem.network, _OWN_COLUMNS | _OBJECTIVE_COLUMNS | _COURSE_COLUMNS
    names = [name for name in (*network.inputs, *network.as_loaded.nodes) if name in course.levels]
    own = {"cost": course.costs} | ({"cells": course.cells} if problem.grows else {})
    table = pd.DataFrame(
        np.column_stack([*own.values(), *(course.levels[name] for name in names)]),
        pd.Index(course.times, name="time"),
        [*own, *_headings(network, names, taken | own.keys())],
    )
    table.attrs["note"] = f"{problem.dynamics.updating} updating"
    table.attrs["standard_error"] = {network.labels[n]: course.errors.get(n, 0.0) for n in names}
    if problem.grows:
        table.attrs["standard_error"]["cells"] = course.cells_error
    table.attrs["simulated_runs"] = course.runs
    return table


def _headings(network: Network, variables: Iterable[str], taken: Collection[str]) -> list[str]:
    """Return the variables' labels, with a suffix on those that another column has `taken`."""
    labels = (network.labels[name] for name in variables)
    return [f"{label} (level)" if label in taken else label for label in labels]
