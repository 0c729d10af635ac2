"""The controller as text for people, and as JSON for programs."""

from collections.abc import Callable
from typing import Any

from ..controller import Controller
from ..errors import LimitError, listing, shorten
from ..steps import Step
from . import wording

_MOST_SPELLS = 20
_MOST_NAMES = 12
_LONGEST_RULE = 400
_MOST_STATES_FOR_A_LAW = 1 << 20
_MOST_JSON_LEVELS = 20_000_000


def report(controller: Controller, cover: str = "runs") -> str:
    facts = wording.result_facts(controller) + wording.baseline_facts(controller)
    facts += wording.ruleless_facts(controller.problem.network, _MOST_NAMES)
    width = max(len(label) for label, _ in facts) + 1
    lines = [f"{label + ':':<{width}} {text}" for label, text in facts]
    sections = [
        lines,
        schedule_lines(controller),
        law_lines(controller, cover),
        [wording.SYNCHRONOUS],
    ]
    return "\n\n".join("\n".join(section) for section in sections)


def schedule_lines(controller: Controller) -> list[str]:
    """Which inputs to apply when."""
    try:
        run = controller._trajectory
    except LimitError as error:
        return [f"The run is not shown: {error}"]
    network = controller.problem.network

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


def law_lines(controller: Controller, cover: str = "runs") -> list[str]:
    if _law_is_slow(controller, cover):
        return ["The law covers too many states to show here: call law(), or save the closed loop."]
    try:
        return [shorten(line, _LONGEST_RULE) for line in str(controller.law(cover)).split("\n")]
    except LimitError as error:
        return [f"The law is not shown: {error}"]


def _law_is_slow(controller: Controller, cover: str) -> bool:
    many_starts = controller.problem._initial_count > _MOST_STATES_FOR_A_LAW
    return many_starts and cover not in controller._laws


def _steps(count: int) -> str:
    return f"{count:,} step{'s' * (count != 1)}"


def as_json(controller: Controller, cover: str = "runs") -> dict[str, Any]:
    """The controller's attributes, with fractions as strings. What is too large is None."""

    def steps(phase: str) -> list[dict[str, Any]] | None:
        size = len(controller._trajectory) * len(controller.problem.network.max_levels)
        if size > _MOST_JSON_LEVELS:
            return None
        return [
            {"state": step.state, "inputs": step.inputs, "mode": step.mode, "cost": str(step.cost)}
            for step in getattr(controller, phase)
        ]

    def law() -> dict[str, Any] | None:
        if _law_is_slow(controller, cover):
            return None
        found = controller.law(cover)
        return {"rules": dict(found.rules), "sensors": found.sensors, "cover": found.cover}

    def baselines() -> dict[str, Any]:
        found, action = controller.baselines, controller.baselines.best_constant_action
        return {
            "no_treatment": None if found.no_treatment is None else str(found.no_treatment),
            "best_constant": None if found.best_constant is None else str(found.best_constant),
            "best_constant_action": action and {"inputs": action.inputs, "mode": action.mode},
        }

    return headline(controller) | {
        "transient": _unless_too_large(lambda: steps("transient")),
        "cycle": _unless_too_large(lambda: steps("cycle")),
        "law": _unless_too_large(law),
        "baselines": _unless_too_large(baselines),
    }


def headline(controller: Controller) -> dict[str, Any]:
    return {
        "average_cost": str(controller.average_cost),
        "lower_bound": str(controller.lower_bound),
        "gap": str(controller.gap),
        "optimal": controller.optimal,
        "transient_cost": str(controller.transient_cost),
        "transient_optimal": controller.transient_optimal,
        "average_costs": {str(cost): count for cost, count in controller.average_costs.items()},
        "infeasible_states": controller.infeasible_states,
        "method": controller.method,
        "updating": "synchronous",
    }


def _unless_too_large(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except LimitError:
        return None
