"""The lines of a report that say which inputs to apply when, on a single run."""

from ..control import wording
from ..control.objective_result import ObjectiveResult
from ..control.result import Result
from ..control.steps import Trajectory
from ..errors import LimitError, joined
from ..model.problem import ControlProblem

_MOST_SPELLS = 20
_MOST_NAMES = 12


def run_lines(result: Result | ObjectiveResult) -> list[str]:
    try:
        run = result.trajectory
    except LimitError as error:
        return [f"The run is not shown: {error}"]
    problem, period = result.problem, len(run) - run.cycle_start

    def on_at(time: int) -> str:
        on = wording.active(problem.network, run.state_after(time - 1))
        return joined(on, _MOST_NAMES) or "no node"

    lines = ["The run, with the adversary's best replies:"] * problem.is_game
    lines.append(f"{'The worst start' if problem.distribution else 'Start'}, with {on_at(0)} on.")
    if isinstance(result, ObjectiveResult) and run.ends:
        paid = f", at a terminal cost of {result.terminal_cost}" * bool(problem.end_terms)
        return [
            *lines,
            f"The course, {_steps(len(run))}:" if len(run) else "It is already at the target.",
            *_spell_lines(problem, run, 0, len(run)),
            f"It ends with {on_at(len(run))} on{paid}.",
        ]
    return [
        *lines,
        f"The way in, {_steps(run.cycle_start)}:"
        if run.cycle_start
        else "It is already on the cycle.",
        *_spell_lines(problem, run, 0, run.cycle_start),
        f"The cycle, {_steps(period)} repeated for ever, entered with {on_at(run.cycle_start)} on:",
        *_spell_lines(problem, run, run.cycle_start, len(run)),
    ]


def _spell_lines(problem: ControlProblem, run: Trajectory, first: int, last: int) -> list[str]:
    """In a game each step has its own reply."""
    spells = (
        [(t, t, run.choice(t)) for t in range(first, last)]
        if problem.is_game
        else run.spells(first, last)
    )
    lines = [
        f"  {f'step {a}' if a == b else f'steps {a}-{b}':<13} "
        + wording.treatment(problem.network, problem.action_of(choice))
        + (_reply(problem, run, a) if problem.is_game else "")
        for a, b, choice in spells[:_MOST_SPELLS]
    ]
    more = len(spells) - len(lines)
    return lines + [f"  ... and {more:,} more changes"] * bool(more)


def _reply(problem: ControlProblem, run: Trajectory, time: int) -> str:
    network, after = problem.network, run.state_after(time)
    drawn = dict.fromkeys([*network.random_nodes, *problem.dynamics.disturbances])
    picks = [f"mode {run.choice(time).mode}"] * bool(problem.dynamics.switching)
    picks += [f"{network.labels[node]} to {after[node]}" for node in drawn]
    return f"; reply: {joined(picks, _MOST_NAMES)}" * bool(picks)


def _steps(count: int) -> str:
    return f"{count:,} step{'s' * (count != 1)}"
