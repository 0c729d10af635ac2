"""The run as a table."""

import pandas as pd

from .result import Result
from .steps import Step

# Names that the table and its CSV form use for columns of their own.
_OWN_COLUMNS = frozenset(
    {"step", "phase", "mode", "cost", "average_cost", "lower_bound", "gap", "optimal", "updating"}
    | {"transient_optimal"}
)


def run_table(result: Result) -> pd.DataFrame:
    network, run = result.problem.network, result.trajectory
    steps = [Step(run, time) for time in range(len(run))]

    def headings(variables: tuple[str, ...]) -> list[str]:
        labels = (network.labels[name] for name in variables)
        return [f"{label} (level)" if label in _OWN_COLUMNS else label for label in labels]

    schedule = pd.DataFrame(
        {
            "phase": ["transient"] * run.cycle_start + ["cycle"] * (len(run) - run.cycle_start),
            "cost": [step.cost for step in steps],
            "mode": [step.mode for step in steps],
        }
    )
    inputs = pd.DataFrame(
        [[*step.inputs.values()] for step in steps], columns=headings(network.inputs)
    )
    nodes = pd.DataFrame(run.levels(), columns=headings(network.nodes))
    table = pd.concat([schedule, inputs, nodes], axis=1).rename_axis("step")
    table.attrs["note"] = "synchronous updating"
    return table
