"""The controller as text for people, and as JSON for programs."""

from collections.abc import Callable
from typing import Any

from ..control import wording
from ..control.result import Result
from ..control.steps import Step
from ..errors import LimitError, listing, shorten

_MOST_SPELLS = 20
_MOST_NAMES = 12
_LONGEST_RULE = 400
_MOST_STATES_FOR_A_LAW = 1 << 20
_MOST_JSON_LEVELS = 20_000_000


def report(result: Result, cover: str = "runs") -> str:
    facts = wording.result_facts(result) + wording.baseline_facts(result)
    facts += wording.ruleless_facts(result.problem.network, _MOST_NAMES)
    width = max(len(label) for label, _ in facts) + 1
    lines = [f"{label + ':':<{width}} {text}" for label, text in facts]
    sections = [
        lines,
        schedule_lines(result),
        law_lines(result, cover),
        [wording.SYNCHRONOUS],
    ]
    return "\n\n".join("\n".join(section) for section in sections)


def schedule_lines(result: Result) -> list[str]:
    """Which inputs to apply when."""
    try:
        run = result.trajectory
    except LimitError as error:
        return [f"The run is not shown: {error}"]
    network = result.problem.network

    def on_at(time: int) -> str:
        return listing(wording.active(network, Step(run, time).state), _MOST_NAMES) or "no node"

    def spells(first: int, last: int) -> list[str]:
        found = run.spells(first, last)
        lines = [
            f"  {f'step {a}' if a == b else f'steps {a}-{b}':<13} "
            + wording.treatment(network, choice.spelled_out(network.inputs))
            for a, b, choice in found[:_MOST_SPELLS]
        ]
        return lines + [f"  ... and {len(found) - _MOST_SPELLS:,} more changes"] * (
            len(lines) < len(found)
        )

    length = len(run) - run.cycle_start
    return [
        f"Start, with {on_at(0)} on.",
        f"The way in, {_steps(run.cycle_start)}:"
        if run.cycle_start
        else "It is already on the cycle.",
        *spells(0, run.cycle_start),
        f"The cycle, {_steps(length)} repeated for ever, entered with {on_at(run.cycle_start)} on:",
        *spells(run.cycle_start, len(run)),
    ]


def law_lines(result: Result, cover: str = "runs") -> list[str]:
    if _law_is_slow(result, cover):
        return ["The law covers too many states to show here: call law(), or save the closed loop."]
    try:
        return [shorten(line, _LONGEST_RULE) for line in str(result.law(cover)).split("\n")]
    except LimitError as error:
        return [f"The law is not shown: {error}"]


def _law_is_slow(result: Result, cover: str) -> bool:
    many_starts = result.problem.initial_count > _MOST_STATES_FOR_A_LAW
    return many_starts and cover not in result.laws


def _steps(count: int) -> str:
    return f"{count:,} step{'s' * (count != 1)}"


def as_json(result: Result, cover: str = "runs") -> dict[str, Any]:
    """The controller's attributes, with fractions as strings. What is too large is None."""

    def steps(phase: str) -> list[dict[str, Any]] | None:
        size = len(result.trajectory) * len(result.problem.network.max_levels)
        if size > _MOST_JSON_LEVELS:
            return None
        return [
            {"state": step.state, "inputs": step.inputs, "mode": step.mode, "cost": str(step.cost)}
            for step in getattr(result.trajectory, phase)()
        ]

    def law() -> dict[str, Any] | None:
        if _law_is_slow(result, cover):
            return None
        found = result.law(cover)
        return {"rules": dict(found.rules), "sensors": found.sensors, "cover": found.cover}

    def baselines() -> dict[str, Any]:
        found, action = result.baselines, result.baselines.best_constant_action
        return {
            "no_treatment": None if found.no_treatment is None else str(found.no_treatment),
            "best_constant": None if found.best_constant is None else str(found.best_constant),
            "best_constant_action": action and {"inputs": action.inputs, "mode": action.mode},
        }

    return wording.headline(result) | {
        "transient": _unless_too_large(lambda: steps("transient")),
        "cycle": _unless_too_large(lambda: steps("cycle")),
        "law": _unless_too_large(law),
        "baselines": _unless_too_large(baselines),
    }


def _unless_too_large(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except LimitError:
        return None
