"""The controller as text for people, and as JSON for programs."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from ..control import wording
from ..control.result import AnyResult, ChanceResult, Result
from ..control.rough_runs import Rough
from ..control.steps import Step
from ..errors import LimitError, listing, shorten

_MOST_SPELLS = 20
_MOST_NAMES = 12
_LONGEST_RULE = 400
_MOST_STATES_FOR_A_LAW = 1 << 20
_MOST_VISITED_FOR_A_LAW = 1 << 14
_MOST_FATES = 8
_MOST_JSON_LEVELS = 20_000_000


def report(result: AnyResult, cover: str = "runs") -> str:
    facts = main_facts(result) + wording.ruleless_facts(result.problem.network, _MOST_NAMES)
    width = max(len(label) for label, _ in facts) + 1
    lines = [f"{label + ':':<{width}} {text}" for label, text in facts]
    sections = [
        lines,
        course_lines(result),
        law_lines(result, cover),
        [wording.updating_note(result.problem)],
    ]
    return "\n\n".join("\n".join(section) for section in sections)


def main_facts(result: AnyResult) -> list[tuple[str, str]]:
    facts = wording.result_facts(result) + wording.baseline_facts(result)
    if result.problem.dynamics.is_asynchronous:
        return facts
    return [*facts, ("If asynchronous", _timing_line(result))]


def _timing_line(result: AnyResult) -> str:
    try:
        timing = None if _law_is_slow(result, "runs") else result.timing
    except LimitError:
        timing = None
    if timing is None:
        return "not worked out here: call evaluate() on the asynchronous problem"

    def figure(rough: Rough) -> str:
        if timing.is_exact:
            return wording.number(rough.cost)
        doubts = [f"+/- {rough.error:.1g}"] * (rough.error > 1e-9) + ["not settled"] * (
            not rough.is_settled
        )
        return f"about {rough.cost:.3g}" + f" ({', '.join(doubts)})" * bool(doubts)

    law = f"this law costs {figure(timing.law)}"
    if timing.law.violation:
        law += f" and breaks a constraint in {_percent(timing.law.violation)} of runs"
    if timing.constant is None:
        return law + (
            "; each constant treatment breaks a constraint" if timing.has_constants else ""
        )
    action = wording.treatment(result.problem.network, result.problem.action_of(timing.constant[1]))
    return f"{law}; the best constant treatment {figure(timing.constant[0])}, with {action}"


def _percent(share: float) -> str:
    return "over 99.9%" if 0.9995 <= share < 1 else f"{100 * share:.3g}%"


def course_lines(result: AnyResult) -> list[str]:
    return _long_run_lines(result) if isinstance(result, ChanceResult) else _schedule_lines(result)


def _long_run_lines(result: ChanceResult) -> list[str]:
    labels, phenotype = result.problem.network.labels, result.solution.phenotype

    def levels(activity: Mapping[str, float]) -> str:
        return listing(
            (f"{labels[node]} {mean:.3g}" for node, mean in activity.items()), _MOST_NAMES
        )

    observed = {node: phenotype.activity[node] for node in phenotype.fates[0].activity}
    used = [
        f"{labels.get(name, name)} {_percent(on)}" for name, on in phenotype.time_on.items() if on
    ]
    fates = [
        f"  {_percent(fate.probability):>10}  cost {wording.number(fate.average_cost)}"
        + f", with {levels(fate.activity)}" * bool(observed)
        for fate in phenotype.fates[:_MOST_FATES]
    ]
    if rest := phenotype.fates[_MOST_FATES:]:
        fates.append(
            f"  {_percent(sum(fate.probability for fate in rest)):>10}  {len(rest):,} others"
        )
    return [
        "In the long run:",
        *([f"  Mean levels: {levels(observed)}"] * bool(observed)),
        f"  Time on:     {listing(used, 2 * _MOST_NAMES) or 'no input'}",
        "The chance of each fate:",
        *fates,
    ]


def _schedule_lines(result: Result) -> list[str]:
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


def law_lines(result: AnyResult, cover: str = "runs") -> list[str]:
    if _law_is_slow(result, cover):
        return ["The law covers too many states to show here: call law(), or save the closed loop."]
    try:
        return [shorten(line, _LONGEST_RULE) for line in str(result.law(cover)).split("\n")]
    except LimitError as error:
        return [f"The law is not shown: {error}"]


def _law_is_slow(result: AnyResult, cover: str) -> bool:
    if cover in result.laws:
        return False
    if isinstance(result, ChanceResult):
        covered = result.solution.is_visited | (cover != "runs")
        return int(covered.sum()) > _MOST_VISITED_FOR_A_LAW
    return result.problem.initial_count > _MOST_STATES_FOR_A_LAW


def _steps(count: int) -> str:
    return f"{count:,} step{'s' * (count != 1)}"


def as_json(result: AnyResult, cover: str = "runs") -> dict[str, Any]:
    """The controller's attributes, with fractions as strings. What is too large is None."""

    def steps(phase: str) -> list[dict[str, Any]] | None:
        if isinstance(result, ChanceResult):
            return None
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
            "no_treatment": wording.as_data(found.no_treatment),
            "best_constant": wording.as_data(found.best_constant),
            "best_constant_action": action and {"inputs": action.inputs, "mode": action.mode},
        }

    data = wording.headline(result) | {
        "transient": _unless_too_large(lambda: steps("transient")),
        "cycle": _unless_too_large(lambda: steps("cycle")),
        "law": _unless_too_large(law),
        "baselines": _unless_too_large(baselines),
    }
    if isinstance(result, ChanceResult):
        activity, time_on, fates = result.solution.phenotype
        data |= {"activity": activity, "time_on": time_on, "fates": [*map(asdict, fates)]}
    return data


def _unless_too_large(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except LimitError:
        return None
